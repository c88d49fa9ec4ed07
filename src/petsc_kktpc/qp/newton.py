"""The Newton equations of the perturbed optimality conditions, reduced to a 2×2 system."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..errors import FactorizationError
from ..linalg.parallel import norm_max
from ..linalg.split import PRIMAL_KEY
from .linear_solver import LinearSolver
from .model import Model, Point, Residuals
from .regularization import Regularization

TOLERANCE = {True: 1e-5, False: 1e-2}  # in the scaled norm, by whether the solve is direct
USELESS = 0.1  # a solve that gets no further than this has failed
ROUNDS = 3  # of tightening, to keep the error within the allowance
MOVED_SHARE = 0.2  # of a slack or multiplier, that may absorb a solve's error


class Allowance(NamedTuple):
    """What a step's inexactness may add to each error, in the user's units."""

    primal: float
    dual: float
    gap: float


class NewtonSystem:
    """With Θ = z/t summed over each unknown's bounds, the matrix is

        [ P + Θ + ρ       Aᵀ     ]
        [     A      −(Θ⁻¹ + δ) ]      (Θ⁻¹ is 0 on equality rows)

    Call `linearize` once an iteration, then `solve` for each right-hand side.
    """

    def __init__(self, model: Model, solver: LinearSolver) -> None:
        self.model, self.solver = model, solver
        self.regularization = Regularization()
        self.observer: Callable[..., None] | None = None
        self.allowance = Allowance(np.inf, np.inf, np.inf)
        self.iterate = np.zeros(model.size)  # weighs an error's effect on the gap
        self.missed_allowance = False
        rows = model.matrix.rows
        self.operator = model.matrix.with_values(rows.values)
        self._factored = model.matrix.with_values(rows.values)
        self._squares = model.matrix.with_values(rows.values**2)
        self._index_sets = {PRIMAL_KEY: model.first + np.arange(model.n)}

    def linearize(self, t: np.ndarray, z: np.ndarray) -> None:
        """Take the Jacobian at these slacks and multipliers. Raises FactorizationError."""
        self.t, self.z, self._theta = t, z, z / t
        self.set_barrier(self.model.per_unknown(self._theta))

    def set_barrier(self, barrier: np.ndarray) -> None:
        model, n, rows = self.model, self.model.n, self.model.inequalities
        self._barrier = barrier
        diagonal = model.diagonal + model.removed
        diagonal[:n] += barrier[:n]
        diagonal[rows] = 1 / barrier[rows]
        rho, delta = self.regularization.in_factors(self.solver.choice)
        g = np.abs(diagonal[:n]) + rho
        schur = self._squares.times(np.concatenate([1 / g, np.zeros(model.size - n)]))[n:]
        self._pivots = np.concatenate([g, schur + diagonal[n:] + delta])
        for matrix, (primal, dual) in (
            (self._factored, (rho, delta)),
            (self.operator, self.regularization.in_operator()),
        ):
            signed = np.concatenate([diagonal[:n] + primal, -diagonal[n:] - dual])
            matrix.set_values(signed, model.diagonal_entries)
        self._set_up_solver()

    def _set_up_solver(self) -> None:
        weights = self._pivots**-0.5
        self.solver.set_matrices(self.operator, self._factored, self._index_sets, weights)

    def solve_reduced(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve with the 2×2 matrix, to a relative tolerance in the scaled norm."""
        if self.observer is not None:
            self.observer(self.operator.mat, self.model.n, rhs)
        return self.solver.solve(rhs, tolerance * self._norm(rhs))

    def _norm(self, residual: np.ndarray) -> float:
        return float(self.model.ranks.sum(residual @ (residual / self._pivots))) ** 0.5

    def solve(self, residuals: Residuals, products: np.ndarray, careful: bool = True) -> Point:
        """The direction that cancels the residuals and has z Δt + t Δz = products.

        A careful solve goes on until its error is within the allowance. Raises
        FactorizationError if the linear solver gets nowhere.
        """
        model, n, rows = self.model, self.model.n, self.model.inequalities
        pull = model.per_unknown(model.sign * (products - self.z * residuals.slacks) / self.t)
        rhs = -residuals.equations
        rhs[:n] += pull[:n]
        rhs[rows] = pull[rows] / self._barrier[rows]
        tolerance = TOLERANCE[self.solver.choice.is_direct]
        w, excess_before = self._solve_newton(rhs, tolerance, residuals, products), np.inf
        for round_ in range(ROUNDS + 1):
            direction, error = self._expand(w, pull, residuals, products)
            if round_ == 0 and not self._norm(error) <= USELESS * self._norm(rhs):
                raise FactorizationError("the Krylov method stalled")
            self._absorb(direction, error)
            excess = max(self.excess(error)) if careful else 0.0
            if excess <= 1 or excess > 0.5 * excess_before or round_ == ROUNDS:
                break
            w, excess_before = w + self.solve_reduced(error, max(0.3 / excess, 1e-8)), excess
        self.missed_allowance |= excess > 1
        return direction

    def _solve_newton(
        self, rhs: np.ndarray, tolerance: float, residuals: Residuals, products: np.ndarray
    ) -> np.ndarray:
        """`rhs` is the other two, reduced. An unreduced formulation takes them as they are."""
        return self.solve_reduced(rhs, tolerance)

    def _expand(
        self, w: np.ndarray, pull: np.ndarray, residuals: Residuals, products: np.ndarray
    ) -> tuple[Point, np.ndarray]:
        """The whole direction, and its error in the first two blocks.

        Near a bound, Δz is a difference of huge terms. So the error is taken from the unreduced
        equations, and on a row Δz is made to agree with Δy, which is the more accurate.
        """
        model, n, rows = self.model, self.model.n, self.model.inequalities
        bounded = w.copy()  # the change of x, and of Ax
        bounded[rows] = (w[rows] + pull[rows]) / self._barrier[rows]
        t = model.sign * bounded[model.index] + residuals.slacks
        z = (products - self.z * t) / self.t
        net = model.multipliers(z)
        rho, delta = self.regularization.in_operator()
        error = -residuals.equations - model.matrix.times(w)
        error[:n] -= net[:n] + rho * w[:n]
        error[n:] += delta * w[n:]
        if rows.size:
            error[rows] += bounded[rows]
            mismatch = np.zeros(model.size)
            mismatch[rows] = (w[rows] - net[rows]) / self._barrier[rows]
            z -= model.sign * self._theta * mismatch[model.index]
        return Point(w, t, z), error

    def _absorb(self, direction: Point, error: np.ndarray) -> None:
        """Move what can be moved of the error into the complementarity equations, in place.

        The scaled norm lets it be large at a variable near its bound, where it would stall the
        dual residual, and at a slack row. There the multiplier or slack hardly notices it.
        """
        model, index = self.model, self.model.index
        on_row = index >= model.n
        share = np.where(on_row, self._theta / self._barrier[index] ** 2, self._theta)
        room = np.where(on_row, self.t, self.z) * MOVED_SHARE
        moved = np.minimum(np.maximum(share / self._pivots[index] * error[index], -room), room)
        direction.z -= model.sign * moved * ~on_row
        if model.inequalities.size:  # both slacks of a ranged row follow Ax
            change = model.per_unknown(moved * on_row)
            direction.t -= model.sign * change[index]
        error -= model.per_unknown(moved)

    def excess(self, error: np.ndarray) -> tuple[float, float]:
        """By what factor an error in the first and in the second block passes the allowance."""
        model, n, allowed = self.model, self.model.n, self.allowance
        unscaled, w = error / model.scale, self.iterate
        dual, primal = model.ranks.max([norm_max(unscaled[:n]), norm_max(unscaled[n:])])
        gaps = model.ranks.sum([w[:n] @ error[:n], w[n:] @ error[n:]])
        return (
            max(dual / allowed.dual, abs(gaps[0]) / allowed.gap),
            max(primal / allowed.primal, abs(gaps[1]) / allowed.gap),
        )

    def adapt_regularization(self, direction: Point) -> None:
        """Weaken a proximal term that held this step back."""
        rho, delta = self.regularization.in_operator()
        n = self.model.n
        error = np.concatenate([rho * direction.w[:n], delta * direction.w[n:]])
        self.regularization.weaken(*self.excess(error))

    def recover(self) -> bool:
        """After a failure, try something sturdier. False if nothing is left."""
        return self.solver.move_up() or self.regularization.strengthen()

    def destroy(self) -> None:
        for matrix in (self.operator, self._factored, self._squares):
            matrix.destroy()
