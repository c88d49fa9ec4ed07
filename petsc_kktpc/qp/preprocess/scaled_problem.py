"""The presolved and scaled problem that the iterations work on."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...linalg.system.system import LentSystem
from ...runtime.matrix import Matrix
from ...runtime.parallel import selector
from ..data.distributed import DistributedProblem
from . import accurate
from .assembly import assemble, on_earlier_pattern
from .bounds import Bounds
from .presolve import Presolved
from .scaling import equilibrate


@dataclass
class Point:
    """An iterate, or a direction. `w` is this rank's x followed by its y.

    Each finite bound, on a variable or a row, has a slack t and a multiplier z. Slacks are
    variables of their own, since x − lb rounds to zero near the end.
    """

    w: np.ndarray
    t: np.ndarray
    z: np.ndarray
    mu: float | None = None  # once it is known, which saves a reduction


class Residuals(NamedTuple):
    equations: np.ndarray  # stationarity, then Ax − b on equality rows and 0 on the others
    slacks: np.ndarray  # each bound's distance, minus its t


class ScaledProblem:
    """Each rank's variables are followed by its rows.

    `blocks.K` is the solver's one copy of [P Aᵀ; A 0], and the Newton system writes its own
    diagonal into it. A successor with the same pattern takes it over.
    """

    blocks: LentSystem
    scale: np.ndarray
    is_near_rounding = False  # then the residuals are worth computing in extended precision

    def __init__(self, problem: DistributedProblem, earlier: "ScaledProblem | None") -> None:
        self.comm, self.problem = problem.comm, problem
        self.presolved = presolved = Presolved(problem)
        self.n = n = problem.q.size
        self.size = n + problem.l.size
        self.first = self.comm.offset(self.size)
        self.removed = np.concatenate([presolved.fixed, presolved.dropped])
        self.is_linear = problem.P.nonzeros == 0
        self._build_matrix(earlier)
        self.diagonal = self.blocks.K.diagonal()  # P's
        self._live_scale = self.scale * ~self.removed if self.removed.any() else self.scale

        lower, upper = self.box()
        self.bounds = Bounds(lower, upper, n)
        self.pairs = self.comm.count(self.bounds.size)
        self.rhs = np.where(lower == upper, lower, 0.0)
        self.rhs[:n] = -presolved.q * self._live_scale[:n]
        is_inequality = (lower != upper) & ~self.removed & ~self.blocks.is_primal
        self.inequalities = selector(is_inequality)
        self.blocks.soft_rows, self.blocks.smooth = is_inequality | self.removed, 1 / self.scale

    def box(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds on x and on Ax, side by side like the unknowns."""
        presolved, n = self.presolved, self.n
        to_scaled = np.concatenate([1 / self.scale[:n], self.scale[n:]])
        lower = np.concatenate([presolved.lb, presolved.l]) * to_scaled
        upper = np.concatenate([presolved.ub, presolved.u]) * to_scaled
        lower[self.removed], upper[self.removed] = -np.inf, np.inf
        return lower, upper

    def _build_matrix(self, earlier: "ScaledProblem | None") -> None:
        rows = assemble(self.problem, self.removed)
        fitted = earlier and on_earlier_pattern(self.comm, rows, earlier.blocks.K)
        rows = fitted or rows
        self.scale = equilibrate(self.comm, rows, earlier.scale if earlier else None)
        if earlier and fitted:
            self.blocks = earlier.blocks
            self.blocks.replace_values(rows.values)
        else:
            is_primal = np.arange(self.size) < self.n
            self.blocks = LentSystem(Matrix(self.comm, rows, self.size), is_primal)

    def mult(self, w: np.ndarray) -> np.ndarray:
        """[P Aᵀ; A 0] w, from the user's own matrices. The scaling, by powers of two, is exact."""
        problem, n = self.problem, self.n
        unscaled, product = w * self._live_scale, np.empty(self.size)
        known, problem.last_products = problem.last_products, None
        if known and not self.comm.any(
            not all(map(np.array_equal, known, (unscaled[:n], unscaled[n:])))
        ):
            product[:n], product[n:] = known[2:]
        else:
            problem.P.mult(unscaled[:n], product[:n])
            problem.A.add_mult_transpose(unscaled[n:], product[:n])
            problem.A.mult(unscaled[:n], product[n:])
        product *= self._live_scale
        return product

    def distances(self, w: np.ndarray, product: np.ndarray) -> np.ndarray:
        """How far x and Ax lie inside each bound. `product` is `mult(w)`."""
        distances = self.bounds.mult(np.concatenate([w[: self.n], product[self.n :]]))
        distances -= self.bounds.rhs
        return distances

    def residuals(self, point: Point) -> Residuals:
        if self.is_near_rounding:
            return self._accurate_residuals(point)
        equations = self.mult(point.w)
        slacks = self.distances(point.w, equations)
        slacks -= point.t
        equations -= self.rhs
        equations[: self.n] += self.bounds.net(point.z)[: self.n]
        equations[self.inequalities] = 0.0
        return Residuals(equations, slacks)

    def _accurate_residuals(self, point: Point) -> Residuals:
        """The same, rounded once, however much the terms of a product cancel."""
        n, bounds, matrix = self.n, self.bounds, self.blocks.K
        values = matrix.rows.values.copy()
        values[matrix.diagonal_entries] = self.diagonal
        K = matrix.rows._replace(values=values)
        # An inequality is measured from the bound that it is nearer to.
        origin, (lower, upper) = self.rhs.copy(), self.box()
        nearer = np.where(bounds.net(1 / (1 + np.abs(point.t))) < 0, lower, upper)
        origin[self.inequalities] = np.nan_to_num(nearer, posinf=0, neginf=0)[self.inequalities]
        origin[:n] -= bounds.net(point.z)[:n]
        equations = accurate.spread_product(self.comm, K, point.w, -origin)
        origin[:n] = point.w[:n]
        slacks = bounds.mult(origin) - bounds.rhs
        slacks += bounds.mult(np.r_[np.zeros(n), equations[n:]]) - point.t
        equations[self.inequalities] = 0.0
        return Residuals(equations, slacks)

    def point(self, w: np.ndarray, t: np.ndarray, z: np.ndarray) -> Point:
        """An iterate. The y of an inequality row is always the net of its bounds' multipliers."""
        w[self.inequalities] = 0.0
        for pairs, unknowns, is_lower, _ in self.bounds.row_runs:
            w[unknowns] += -z[pairs] if is_lower else z[pairs]
        return Point(w, t, z)

    def moved(self, point: Point, direction: Point, primal: float, dual: float) -> Point:
        w, t, z = np.empty(self.size), primal * direction.t, dual * direction.z
        np.multiply(primal, direction.w[: self.n], out=w[: self.n])
        np.multiply(dual, direction.w[self.n :], out=w[self.n :])
        w += point.w
        t += point.t
        z += point.z
        return self.point(w, t, z)

    def mu(self, t: np.ndarray, z: np.ndarray) -> float:
        return float(self.comm.sum(t @ z)) / max(self.pairs, 1)

    def unscaled(self, point: Point) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """x, y and z of the presolved problem."""
        w, n, scale = point.w, self.n, self.scale
        return w[:n] * scale[:n], w[n:] * scale[n:], self.bounds.net(point.z)[:n] / scale[:n]

    def destroy(self, survivor: "ScaledProblem | None" = None) -> None:
        """Free all that the survivor does not share."""
        if survivor is None or survivor.blocks is not self.blocks:
            self.blocks.destroy()
        self.presolved.destroy()
