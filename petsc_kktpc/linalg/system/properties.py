"""What a few products tell of a saddle-point system."""

import weakref
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from ...runtime.matrix import Matrix, Rows, read_rows
from ...runtime.parallel import Communicator, fetch
from ..cost.fill import Fill, without_fill
from ..cost.level_structure import LevelStructure, find_level_structure
from .smoothness import SMOOTH, smooth_vector, smooth_vector_of
from .spectrum import Mult, Spectrum, spectrum

if TYPE_CHECKING:
    from .system import System

ROUNDING = 1e-9  # an unsymmetry that is no more than this, relative to the block
NO_ENERGY = 1e-11  # of the diagonal: what assembly leaves where terms cancel
STIFF = 0.15  # below this share, multigrid beats the diagonal even on a well-conditioned H
LIKE_MASS = 20  # the condition number of the scaled H up to which its diagonal stands in for it
LITTLE_ENERGY = 0.3  # of the diagonal: a row's sum up to which a constant counts as smooth there
GOOD_PART = 0.1  # of the rows, in which constants must be smooth for multigrid to have a hold
SLIGHTLY_SKEW = 1e-3  # Lanczos's method bears this much
TOO_SKEW = 0.3  # for a polynomial in H to smooth anything
# Constants have energy in the interior if rows with a surplus outnumber the others by this share.
# They then decay over so many roots of the diagonal's ratio to the surplus.
INTERIOR, DECAY = 0.6, 0.25
DENSE, DENSE_RATIO = 200, 10  # entries, and also so many times the mean, make a row dense
PINNING = 1e3  # an entry of C that is so many times the rest of S's diagonal is a penalty
FEW_UNKNOWNS = 200  # as many velocities as one pressure of quadratic tetrahedra acts on
LOPSIDED = 8  # binary orders, which is more than convection and chance add to a row
# What is measured once for each pattern.
STRUCTURAL = {"system", "_comm", "free", "dense", "dense_count", "graph", "fill", "_of_pattern"}
STRUCTURAL |= {"constant_is_free", "constant_is_weak", "lopsidedness", "is_constrained"}

T = TypeVar("T")


def is_like_laplacian(comm: Communicator, row_sums: np.ndarray, diagonal: np.ndarray) -> bool:
    """Whether constants have little energy in a good part of the rows, as multigrid assumes."""
    shares = row_sums / diagonal
    negative = shares <= -SMOOTH
    small, negatives, count = comm.sum(
        [(~negative & (shares < LITTLE_ENERGY)).sum(), negative.sum(), shares.size]
    )
    return bool(small > max(GOOD_PART * count, 2 * negatives))


def condition(comm: Communicator, mult: Mult, diagonal: np.ndarray, start: np.ndarray) -> float:
    """A lower bound on the condition number of a matrix scaled by its diagonal.

    Unknowns at which `start` is zero must be uncoupled, and are left out.
    """
    used = (start != 0).astype(float)
    energy, size = comm.sum([used @ mult(used), used @ diagonal])
    return _condition(energy, size, lambda: spectrum(comm, mult, diagonal, start))


def _condition(energy: float, size: float, measure: Callable[[], Spectrum]) -> float:
    """From the energy of a constant, and the diagonal's sum."""
    if not size:
        return 1.0
    if energy < SMOOTH * size:
        return size / energy if energy > NO_ENERGY * size else np.inf
    least, greatest, _ = measure()
    return greatest / min(least, energy / size) if least > 0 else np.inf


class Properties:
    """Each is measured when first used, and collectively. D is the diagonal of H."""

    def __init__(self, system: "System") -> None:
        self.system, self._comm = weakref.proxy(system), system.comm
        self.free = ~system.fixed[system.primal]
        self._of_pattern: dict[str, Any] = {}

    def drop_copies(self) -> None:
        """Of A, which are made again if they are needed."""
        vars(self).pop("a_rows", None)
        if "_squares" in vars(self):
            vars(self).pop("_squares").destroy()

    def forget_values(self) -> None:
        self.drop_copies()
        for name in vars(self).keys() - STRUCTURAL:
            delattr(self, name)

    def remembered(self, measure: Callable[["System"], T]) -> T:
        """Another module's measurement, taken once for each matrix."""
        if measure.__name__ not in vars(self):
            setattr(self, measure.__name__, measure(self.system))
        return getattr(self, measure.__name__)

    def of_pattern(self, measure: Callable[["System"], T]) -> T:
        """The same, taken once for each pattern."""
        if measure.__name__ not in self._of_pattern:
            self._of_pattern[measure.__name__] = measure(self.system)
        return self._of_pattern[measure.__name__]

    @cached_property
    def dense(self) -> np.ndarray:
        """A mask of K's dense rows."""
        system, lengths = self.system, np.diff(self.system.K.rows.indptr)
        mean = system.K.nonzeros / system.K.shape[0]
        return lengths > max(DENSE, DENSE_RATIO * mean)

    @cached_property
    def dense_count(self) -> int:
        return self._comm.count(self.dense.sum())

    @cached_property
    def graph(self) -> LevelStructure:
        system = self.system
        active = ~(self.dense | system.fixed) & (np.diff(system.K.rows.indptr) > 0)
        found = find_level_structure(self._comm, system.K.rows, active, ~system.is_primal)
        return found._replace(
            separator=found.separator + self.dense_count,
            marked_separator=found.marked_separator + self.dense_count,
        )

    @cached_property
    def fill(self) -> Fill:
        """Of a factor of K."""
        system, K = self.system, self.system.K
        least, rows = without_fill(K.shape[0], K.nonzeros), lambda: system.rows
        return Fill(self._comm, least, K.nonzeros, rows, lambda: self.graph, not system.is_lent)

    @cached_property
    def a_rows(self) -> Rows:
        return read_rows(self.system.A.mat, comm=self._comm)

    @cached_property
    def _squares(self) -> Matrix:
        rows = read_rows(self.system.A.mat, comm=self._comm)
        np.square(rows.values, out=rows.values)
        return Matrix(self._comm, rows, self.system.local_n)

    def schur_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of A diag(weights) Aᵀ."""
        return self._squares.mult(weights)

    @cached_property
    def c(self) -> np.ndarray:
        """C's diagonal."""
        return np.abs(self.system.diagonal[self.system.dual])

    @cached_property
    def h_is_diagonal(self) -> bool:
        x = 2 + self.system.noise(primal=True)
        return not self._comm.any((self.system.h_mult(x) != self.system.h_diagonal * x).any())

    @cached_property
    def zeros_in_h(self) -> int:
        return self._comm.count((self.system.h_diagonal == 0).sum())

    @cached_property
    def d(self) -> np.ndarray:
        """D, made positive. In place of a zero stands what makes that unknown count for as much
        in S as all the others do."""
        d = np.abs(self.system.h_diagonal)
        if self.zeros_in_h:
            others = self.schur_diagonal(np.where(d > 0, 1 / np.where(d > 0, d, 1.0), 0.0)) + self.c
            stand_in = self._squares.mult_transpose(1 / np.where(others > 0, others, 1.0))
            d = np.where(d > 0, d, np.where(stand_in > 0, stand_in, 1.0))
        return d

    @cached_property
    def s(self) -> np.ndarray:
        """The diagonal of A D⁻¹ Aᵀ + C, with 1 for an empty row."""
        s = self.schur_diagonal(1 / self.d) + self.c
        return np.where(s > 0, s, 1.0)

    @cached_property
    def scales(self) -> np.ndarray:
        """They give H and S unit diagonals."""
        system, scales = self.system, np.empty(self.system.size)
        scales[system.primal], scales[system.dual] = self.d, self.s
        return 1 / np.sqrt(scales)

    @property
    def host_diagonal(self) -> np.ndarray:
        """That of H and S, for the unknowns in the host's units."""
        units = self.system.units
        return (self.scales if units is None else self.scales * units) ** -2

    @cached_property
    def fingerprint(self) -> np.ndarray:
        """The scaled matrix's product with a fixed random vector."""
        return self.scales * self.system.K.mult(self.scales * self.system.noise())

    @cached_property
    def is_constrained(self) -> np.ndarray:
        """A mask of the primal unknowns that a multiplier acts on, as on no temperature."""
        system = self.system
        return system.is_primal & (system.K.mult(system.noise() * ~system.is_primal) != 0)

    @cached_property
    def lopsidedness(self) -> tuple[np.ndarray, ...]:
        """Marks of the fields whose equations and unknowns are scaled apart, as no diagonal shows.

        In steps of LOPSIDED binary orders: how far the scaled rows and columns exceed 1, and each
        primal unknown's entries in Aᵀ over those in A.
        """
        system, scales, probe = self.system, self.scales, self.system.noise()
        products = system.K.mult, system.K.mult_transpose
        probes = scales * probe, scales * np.roll(probe, 1)
        sizes = (scales * np.hypot(*map(product, probes)) for product in products)
        marks = [np.maximum(np.frexp(size)[1], 0) // LOPSIDED for size in sizes]
        upper, lower = (product(probes[0] * ~system.is_primal) for product in products)
        both = self.is_constrained & (lower != 0)
        ratios = np.divide(upper, lower, out=np.ones(system.size), where=both)
        steps = (np.frexp(ratios)[1] + LOPSIDED // 2) // LOPSIDED
        return *marks, steps - int(self._comm.min(steps.min(initial=0)))

    def drift_from(self, fingerprint: np.ndarray) -> float:
        """The scaled matrix's relative distance from an earlier one, in the Frobenius norm."""
        difference = self.fingerprint - fingerprint
        moved, size = self._comm.sum([difference @ difference, fingerprint @ fingerprint])
        return float(moved / size) ** 0.5 if size else 1.0

    def _h_mult(self, x: np.ndarray) -> np.ndarray:
        """With D on the diagonal."""
        return self.system.h_mult(x) + (self.d - self.system.h_diagonal) * x

    @cached_property
    def _h_spectrum(self) -> Spectrum:
        start, is_skew = self.system.noise(primal=True) * self.free, self.system.skewness
        return spectrum(self._comm, self._h_mult, self.d, start, is_skew > SLIGHTLY_SKEW)

    @cached_property
    def h_condition(self) -> float:
        sums = self.h_row_sums + self.d - self.system.h_diagonal
        energy, size = self._comm.sum([sums[self.free].sum(), self.d[self.free].sum()])
        return _condition(energy, size, lambda: self._h_spectrum)

    def h_smooth_vector(self) -> np.ndarray | None:
        """None if it is the constant, or if H has none."""
        if self.system.skewness > TOO_SKEW:
            return None
        return smooth_vector(
            self._comm, self._h_mult, self.d, self.free, self.h_row_sums, lambda: self._h_spectrum
        )

    @cached_property
    def h_row_sums(self) -> np.ndarray:
        """Over the free columns."""
        return self.system.h_mult(self.free.astype(float))

    @property
    def _h_row_sums(self) -> np.ndarray:
        return self.h_row_sums[self.free]

    @cached_property
    def h_is_like_laplacian(self) -> bool:
        return is_like_laplacian(self._comm, self._h_row_sums, self.d[self.free])

    @cached_property
    def h_is_like_mass(self) -> bool:
        """Whether its diagonal can stand in for it. Near that limit, multigrid is faster if the
        smooth vectors are the cause."""
        energy, size = self._comm.sum([self._h_row_sums.sum(), self.d[self.free].sum()])
        stiff = energy < STIFF * size and self.h_is_like_laplacian
        return not stiff and self.h_condition < LIKE_MASS

    @cached_property
    def h_floats(self) -> bool:
        """Whether constants have no energy at all, as in a body that nothing holds."""
        return not self._comm.any((np.abs(self._h_row_sums) > NO_ENERGY * self.d[self.free]).any())

    @cached_property
    def convection(self) -> float:
        """A Péclet number on the longest scale that H's symmetric part leaves free.

        That is the whole graph, unless constants have energy away from the walls too, as in a
        time step.
        """
        if not self.system.skewness > ROUNDING:
            return 0.0
        shares, length = self._h_row_sums / self.d[self.free], float(self.graph.depth)
        surplus, total, count = self._comm.sum(
            [np.sign(shares[np.abs(shares) > ROUNDING]).sum(), shares.sum(), shares.size]
        )
        if surplus > INTERIOR * count and total > 0:
            length = min(length, DECAY * (count / total) ** 0.5)
        return self.system.skewness * length

    def schur_mult(self, y: np.ndarray) -> np.ndarray:
        """(A D⁻¹ Aᵀ + C) y."""
        system = self.system
        return system.A.mult(self.sparse_weights * system.At.mult(y)) + system.C.mult(y)

    @cached_property
    def sparse_weights(self) -> np.ndarray:
        """D⁻¹, without the dense columns of A."""
        return ~self.dense[self.system.primal] / self.d

    @cached_property
    def s_condition(self) -> float:
        return condition(self._comm, self.schur_mult, self.s, self.system.noise(primal=False))

    @cached_property
    def _s_row_sums(self) -> np.ndarray:
        system, (forces, by_c) = self.system, self._of_multipliers(self.ordinary_rows)
        sums = system.K.mult(system.joined(self.sparse_weights * forces, 0.0))[system.dual] + by_c
        return sums[self.ordinary_rows]

    def _of_multipliers(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Aᵀ y and C y, for which no block is copied."""
        system = self.system
        image = system.K.mult(system.joined(0.0, y))
        signs = np.where(system.diagonal[system.dual] > 0, 1.0, -1.0)
        return image[system.primal], signs * image[system.dual]

    @cached_property
    def ordinary_rows(self) -> np.ndarray:
        """A mask of the constraints that are neither dense nor fixed."""
        return ~(self.dense | self.system.fixed)[self.system.dual]

    @cached_property
    def s_is_like_laplacian(self) -> bool:
        comm, rows = self._comm, self.ordinary_rows
        if is_like_laplacian(comm, self._s_row_sums, self.s[rows]):
            return True
        noise = self.system.noise(primal=False) * rows
        return smooth_vector_of(comm, self.schur_mult, self.s, noise) is not None

    @cached_property
    def constant_is_free(self) -> bool:
        """Whether a constant multiplier does nothing, like the pressure of an enclosed flow."""
        sums, diagonal = self._comm.sum(
            [np.abs(self._s_row_sums).sum(), self.s[self.ordinary_rows].sum()]
        )
        return bool(sums < NO_ENERGY * diagonal)

    @cached_property
    def level_rows(self) -> np.ndarray:
        """A mask of the ordinary constraints, without those whose multiplier a penalty pins."""
        return self.ordinary_rows & (self.s - self.c > self.s / PINNING)

    @cached_property
    def constant_is_weak(self) -> bool:
        """Whether a constant multiplier is held by no more than a few unknowns, or a tiny C."""
        forces, sums = self._of_multipliers(constant := self.level_rows.astype(float))
        forces = forces**2 / self.d
        by_forces, squares, by_c, diagonal = self._comm.sum(
            [forces.sum(), forces @ forces, constant @ sums, constant @ self.s]
        )
        is_local = by_forces**2 < FEW_UNKNOWNS * squares or by_forces < by_c
        return bool(is_local and ROUNDING**2 * diagonal < by_forces + by_c < SMOOTH * diagonal)

    @cached_property
    def constrained_share(self) -> float:
        """The share of the free primal unknowns that appear in a constraint that is not dense."""
        weights = self._squares.mult_transpose(self.ordinary_rows.astype(float))
        used, free = self._comm.sum([(weights[self.free] > 0).sum(), self.free.sum()])
        return float(used / max(free, 1))

    def without(self, rows: Rows, row_mask: np.ndarray, column_mask: np.ndarray) -> Rows:
        """The entries that lie in none of those rows and columns."""
        return rows.where(~(rows.spread(row_mask) | fetch(self._comm, column_mask, rows.columns)))
