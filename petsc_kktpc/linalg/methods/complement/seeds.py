"""Ways to invert a formed Schur complement M. Each knows its price before anything is formed."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.linalg import blas, lapack

from ....errors import FactorizationError, FactorMemoryError
from ....runtime import native
from ....runtime.context import FACTOR, PRIMAL, SCHUR, Context
from ....runtime.kernels import FEW_ENTRIES, add_gram, library
from ....runtime.matrix import Matrix, Rows
from ...cost.factoring import FactorSize, factor_work
from ...cost.machine import seconds
from ...cost.work import Work
from ...solvers.first_rank import expected_backend
from ...solvers.inner_solver import InnerSolver
from ...solvers.multigrid import multigrid, multigrid_work
from .sides import Complement

# Streamed, for each product of two entries of a row of B: in C, in PETSc, and in SciPy.
PAIR, SPARSE_PAIR, SLOW_PAIR = 1.3, 5, 25
DENSE_ENTRY = 7  # streamed, to clear and fill an entry of a dense matrix
BAND_ROW, BAND_ENTRY, BAND_SOLVE = 80, 10, (70, 2)  # streamed: in LAPACK's factorisation, and solve
USUAL_CYCLES, FOURTH_ORDER_CYCLES = 25, 80  # for each matrix
CHUNK = 2**20  # entries of B that are made dense at a time


def pair_count(M: Complement) -> float:
    """The products that forming one triangle of Bᵀ W B takes."""
    lengths = np.diff(M.B.rows.indptr).astype(float)
    return float(M.comm.sum(lengths @ (lengths + 1) / 2))


def _by_pairs(M: Complement) -> Work:
    """Of `add_gram`."""
    with M.comm.together():  # the warning may have been made an error
        is_slow = M.B.nonzeros > FEW_ENTRIES and library() is None
    return Work(streamed=(SLOW_PAIR if M.comm.any(is_slow) else PAIR) * pair_count(M))


class Seed(ABC):
    name: str
    setup_seconds: float
    solve_seconds: float
    bytes: float  # on each rank
    is_exact, usual_solves = True, 3  # for each matrix

    def __init__(self, M: Complement, context: Context) -> None:
        self._M, self._context = M, context

    def _price(self, setup: Work, solve: Work, size: float) -> None:
        self.setup_seconds, self.solve_seconds, self.bytes = seconds(setup), seconds(solve), size

    @abstractmethod
    def build(self, shift: float) -> None:
        """For the present M, with its diagonal raised by that share. Raises FactorizationError."""

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self.name}, of order {self._M.size}\n")

    @abstractmethod
    def destroy(self) -> None: ...


class _LapackSeed(Seed):
    _factor = np.zeros((0, 0))

    def _allocate(self, rows: int) -> np.ndarray:
        with self._M.comm.together():
            try:
                factor = np.zeros((rows, self._M.size), order="F")
            except MemoryError as error:
                raise FactorMemoryError(f"{self.name} ran out of memory: {error}") from None
        return factor

    def _add_f(self, flat: np.ndarray, stride: int, shift: float, place: np.ndarray) -> None:
        """Add F's lower triangle and the shift, with unknown i in `place[i]`."""
        M = self._M
        own = place[M.comm.offset(M.local_size) :][: M.local_size]
        flat[own * (stride + 1)] += M.own_diagonal + shift * M.diagonal
        if M.F is not None:
            row, column = M.F.rows.spread(own), place[M.F.rows.columns]
            below = row > column
            flat[row[below] + stride * column[below]] += M.F.rows.values[below]

    def _check(self, info: int) -> None:
        if self._M.comm.any(info):
            raise FactorizationError("a pivot is not positive")
        self._context.stats.backend = self.name

    def destroy(self) -> None:
        self._factor = np.zeros((0, 0))


class DenseSeed(_LapackSeed):
    """Every rank holds the whole factor."""

    name = "LAPACK (dense)"

    def __init__(self, M: Complement, context: Context) -> None:
        super().__init__(M, context)
        n, rows = float(M.size), M.B.shape[0]
        by_blas = Work(streamed=DENSE_ENTRY * rows * n, dense_flops=rows * n * n)
        forming = min(_by_pairs(M), by_blas, key=seconds)
        self._uses_blas, factoring = forming is by_blas, Work(0, DENSE_ENTRY * n**2, 0, 0, n**3 / 3)
        self._price(forming + factoring, Work(2, n**2), 8 * n**2 * min(M.comm.size, 2))

    def build(self, shift: float) -> None:
        M, n = self._M, self._M.size
        B, self._factor = M.B.rows.as_csr(n), np.zeros((0, 0))
        matrix = self._allocate(n)
        if self._uses_blas:
            for first in range(0, B.shape[0], step := max(1, CHUNK // n)):
                chunk = B[first : first + step].toarray()
                chunk *= np.sqrt(M.weights[first : first + step, None])
                matrix = blas.dsyrk(1.0, chunk.T, 1.0, matrix, lower=1, overwrite_c=1)
        else:
            add_gram(B, M.weights, n, matrix.ravel("F"))
        self._add_f(matrix.ravel("F"), n, shift, np.arange(n))
        matrix = M.comm.sum(matrix.T).T
        self._first = M.comm.offset(M.local_size)
        with self._context.stats.timing("factor"):
            self._factor, info = lapack.dpotrf(matrix, lower=1, clean=0, overwrite_a=1)
        self._check(info)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = blas.dtrsv(self._factor, np.concatenate(self._M.comm.gather(rhs)), lower=1)
        return blas.dtrsv(self._factor, x, lower=1, trans=1)[self._first :][: rhs.size]


class BandSeed(_LapackSeed):
    """For one rank, with unknown i in `place[i]`."""

    name = "LAPACK (band)"

    def __init__(self, M: Complement, context: Context, place: np.ndarray | None = None) -> None:
        super().__init__(M, context)
        self._is_reordered, n = place is not None, M.size
        self._place = np.arange(n) if place is None else place
        rows, width = M.B.rows, 1
        starts = rows.indptr[:-1][np.diff(rows.indptr) > 0]
        if starts.size and place is None:
            width = (
                rows.columns[np.r_[starts[1:], rows.indptr[-1]] - 1] - rows.columns[starts]
            ).max()
        elif starts.size:
            places = self._place[rows.columns]
            width = (
                np.maximum.reduceat(places, starts) - np.minimum.reduceat(places, starts)
            ).max()
        if M.F is not None:
            width = max(width, (M.F.rows.spread(self._place) - self._place[M.F.rows.columns]).max())
        self._width = k = max(int(width), 1)
        factoring = Work(streamed=n * (BAND_ROW + BAND_ENTRY * k), dense_flops=2 * n * k**2)
        solving = Work(2, n * (BAND_SOLVE[0] + BAND_SOLVE[1] * k))
        self._price(_by_pairs(M) + factoring, solving, 8.0 * n * (k + 1))
        self._B: sp.csr_matrix | None = None

    def build(self, shift: float) -> None:
        M, k = self._M, self._width
        if self._B is None:
            self._B = B = M.B.rows.as_csr(M.size)
            if self._is_reordered:
                self._B = sp.csr_matrix((B.data, self._place[B.indices], B.indptr), B.shape)
                self._B = self._B.sorted_indices()
            self._factor = self._allocate(k + 1)
        self._factor[:] = 0.0
        add_gram(self._B, M.weights, k, self._factor.ravel("F"))
        self._add_f(self._factor.ravel("F"), k, shift, self._place)
        with self._context.stats.timing("factor"):
            self._factor, info = lapack.dpbtrf(self._factor, lower=1, overwrite_ab=1)
        self._check(info)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if not self._is_reordered:
            return lapack.dpbtrs(self._factor, rhs, lower=1)[0]
        moved = np.empty(rhs.size)
        moved[self._place] = rhs
        return lapack.dpbtrs(self._factor, moved, lower=1, overwrite_b=1)[0][self._place]


class _PetscSeed(Seed):
    """It works with V M V, for a diagonal V. Unless it is F alone, M is the one sparse product
    [Bᵀ I] · [W B; F], whose pattern is worked out once."""

    _formed: PETSc.Mat | None = None
    _factors: tuple[Matrix, ...] = ()
    _solver: InnerSolver | None = None
    _defaults: dict[str, str] | None = None
    _scale: np.ndarray | None = None  # V

    def _new_solver(self) -> InnerSolver:
        prefix = PRIMAL if self._M.name == "primal" else SCHUR
        prefix = prefix if self._context.options_under(prefix) else FACTOR
        return InnerSolver(
            self._M.comm, self._context, prefix, definite=True, defaults=self._defaults
        )

    def _new_factors(self) -> tuple[Matrix, Matrix]:
        M, n, B = self._M, self._M.local_size, self._M.B.rows
        numbers = np.arange(n + 1, dtype=PETSc.IntType)
        own = Rows(numbers, M.comm.offset(n) + numbers[:n], np.ones(n))

        def under_b(rows: Rows) -> Matrix:
            indptr = np.r_[B.indptr, B.indptr[-1] + rows.indptr[1:]]
            stacked = Rows(indptr, np.r_[B.columns, rows.columns], np.r_[B.values, rows.values])
            return Matrix(M.comm, stacked, n, lean=True)

        transposed = under_b(own)
        left = Matrix(M.comm, transposed.transposed_rows(), transposed.local_rows, lean=True)
        transposed.destroy()
        return left, under_b(own if M.F is None else M.F.rows)

    def _form(self, diagonal: np.ndarray) -> PETSc.Mat:
        """M, with this diagonal in F."""
        M = self._M
        if M.F is not None and not M.B.nonzeros:
            with M.F.with_diagonal(diagonal) as mat:
                return mat.copy(self._formed, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        left, right = self._factors = self._factors or self._new_factors()
        B, own = M.B.rows, diagonal
        if M.F is not None:
            own = M.F.rows.values.copy()
            own[M.F.diagonal_entries] = diagonal
        right.set_values(np.r_[B.values * B.spread(M.weights), own])
        del B, own
        return left.mat.matMult(right.mat, self._formed)

    def build(self, shift: float) -> None:
        self._formed = self._form(self._M.own_diagonal + shift * self._M.diagonal)
        if self._scale is not None:
            scale = self._formed.createVecLeft()
            scale.array[:] = self._scale
            self._formed.diagonalScale(scale, scale)
            scale.destroy()
        self._solver = self._solver or self._new_solver()
        self._solver.factor(self._formed)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        assert self._solver is not None
        solve, scale = self._solver.solve, self._scale
        return solve(rhs) if scale is None else scale * solve(scale * rhs)

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._solver is not None:
            self._solver.view(viewer)

    def destroy(self) -> None:
        for part in (*self._factors, self._solver, self._formed):
            if part is not None:
                part.destroy()
        self._factors, self._solver, self._formed = (), None, None


class SparseSeed(_PetscSeed):
    name = "a sparse factor"

    def __init__(self, M: Complement, context: Context, size: FactorSize) -> None:
        super().__init__(M, context)
        self._price_factor(size)

    def _price_factor(self, size: FactorSize) -> None:
        comm, forming = self._M.comm, Work(streamed=SPARSE_PAIR * pair_count(self._M))
        work = factor_work(size, expected_backend(comm, size), rank_count=comm.size)
        self._price(forming + work.numeric, work.solve, work.bytes / comm.size)

    def build(self, shift: float) -> None:
        is_first = self._solver is None
        super().build(shift)
        assert self._solver is not None
        if is_first and (solver := self._solver).nonzeros:
            self._price_factor(FactorSize(self._M.size, solver.nonzeros, solver.flops))


class MultigridSeed(_PetscSeed):
    """`smooth` is a vector on which M is small."""

    name, is_exact = "multigrid", False

    def __init__(self, M: Complement, context: Context, smooth: np.ndarray) -> None:
        super().__init__(M, context)
        self._scale, self._defaults = smooth, multigrid(light=True, short_lived=True)
        pairs = pair_count(M)
        entries = pairs + (M.size if M.F is None else M.F.nonzeros)
        setup, cycle = multigrid_work(M.size, entries, short_lived=True)
        self._price(setup + Work(streamed=SPARSE_PAIR * pairs), cycle, 0.0)
        # Where B is more than a difference between neighbours, M is of the fourth order.
        self.usual_solves = USUAL_CYCLES if pairs <= 2 * M.B.nonzeros else FOURTH_ORDER_CYCLES

    def _form(self, diagonal: np.ndarray) -> PETSc.Mat:
        if self._M.comm.size == 1:
            return super()._form(diagonal)
        # On several ranks, a product that can be refilled takes more memory than the hierarchy.
        self.destroy()
        formed = super()._form(diagonal)
        native.clear_product(formed)
        self.destroy()
        return formed
