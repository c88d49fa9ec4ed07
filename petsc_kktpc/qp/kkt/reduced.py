"""The Newton equations of the perturbed optimality conditions, reduced to a 2×2 system."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from ...errors import FactorizationError
from ...linalg.solvers import refinement
from ...runtime.parallel import norm_max
from ..data.parameters import PARAMETERS
from ..preprocess.scaled_problem import Point, Residuals, ScaledProblem
from .linear_solver import LinearSolver, weighted_norm
from .regularization import ProximalRegularization


class ForcingTerms(NamedTuple):
    """What a step's inexactness may add to each error, in the user's units."""

    primal: float
    dual: float
    gap: float


class _Expansion(NamedTuple):
    direction: Point
    error: np.ndarray
    excess: float  # of the error over the forcing terms


class NewtonSystem:
    """With Θ = z/t summed over each unknown's bounds, the matrix is

        [ P + Θ + ρ       Aᵀ     ]
        [     A      −(Θ⁻¹ + δ) ]      (Θ⁻¹ is 0 on equality rows)

    Call `linearize` once an iteration, then `solve` for each right-hand side.
    """

    def __init__(self, qp: ScaledProblem, solver: LinearSolver) -> None:
        self.qp, self.solver = qp, solver
        self.regularization = qp.blocks.regularization = ProximalRegularization()
        self.observer: Callable[..., None] | None = None
        self.forcing_terms = ForcingTerms(np.inf, np.inf, np.inf)
        self.iterate = np.zeros(qp.size)  # weighs an error's effect on the gap
        self.missed_forcing_terms = self._tries_factors_alone = False
        self._factors_sufficed = False  # in the last solve; a predictor then goes unchecked

    def linearize(self, t: np.ndarray, z: np.ndarray) -> None:
        """Take the Jacobian at these slacks and multipliers. Raises FactorizationError."""
        self.t, self.z = t, z
        self.set_barrier(self.qp.bounds.total(z / t))

    def set_barrier(self, barrier: np.ndarray) -> None:
        self._barrier = barrier
        self._update_diagonals()
        self._set_up_solver()

    def _update_diagonals(self) -> None:
        qp, n, rows = self.qp, self.qp.n, self.qp.inequalities
        in_matrix = qp.diagonal + qp.removed
        in_matrix[:n] += self._barrier[:n]
        in_matrix[rows] = -1 / self._barrier[rows]
        in_matrix[n:] -= 2 * qp.removed[n:]
        rho, delta = self.regularization.in_factors(self.solver.choice)
        in_factors = self._regularized(in_matrix, rho, delta, out=np.empty(qp.size))
        self._regularized(in_matrix, *self.regularization.in_operator(), out=in_matrix)
        qp.blocks.update(in_matrix, in_factors)
        if not self.solver.choice.factors_last:
            # Residuals are scaled by the pivots of [diag(H) Aᵀ; A −C].
            weights = np.abs(in_factors)
            np.reciprocal(weights[:n], out=weights[:n])
            np.reciprocal(qp.blocks.constraints.schur_diagonal(weights), out=weights[n:])
            self._norm_weights = self._weights = np.sqrt(weights, out=weights)

    def _regularized(
        self, diagonal: np.ndarray, rho: float, delta: float, out: np.ndarray
    ) -> np.ndarray:
        n = self.qp.n
        np.add(diagonal[:n], rho, out=out[:n])
        np.subtract(diagonal[n:], delta, out=out[n:])
        return out

    def _set_up_solver(self) -> None:
        solver, n = self.solver, self.qp.n
        solver.update(self.qp.blocks, None if solver.choice.factors_last else self._weights)
        self._norm_weights = self._weights = solver.weights
        if solver.choice.route == "primal":  # an error is still absorbed by H's own pivots
            self._weights = np.r_[np.abs(self.qp.blocks.diagonal[:n]) ** -0.5, solver.weights[n:]]
        self._tries_factors_alone = self.solver.may_skip_krylov

    def solve_reduced(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """Solve with the 2×2 matrix, to a relative tolerance in the scaled norm."""
        return self._solve_to(rhs, tolerance * self._norm(rhs))

    def estimate(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        """The same, for a well-conditioned matrix, on which K's own factor should do alone."""
        if self._tries_factors_alone:
            self._show(rhs)
            w = self.solver.apply_factors(rhs, target := tolerance * self._norm(rhs))
            if self._norm(rhs - self.qp.blocks.K.mult(w)) <= target:
                return w
        return self.solve_reduced(rhs, tolerance)

    def _solve_to(self, rhs: np.ndarray, target: float) -> np.ndarray:
        self._show(rhs)
        return self.solver.solve(rhs, target)

    def _show(self, rhs: np.ndarray) -> None:
        if self.observer is not None:
            self.observer(self.qp.blocks.K.mat, self.qp.n, rhs)

    def _norm(self, residual: np.ndarray) -> float:
        return weighted_norm(self.qp.comm, self._norm_weights, residual)

    def solve(
        self, residuals: Residuals, complementarity_rhs: np.ndarray, refine: bool = True
    ) -> Point:
        """The direction that cancels the residuals and has z Δt + t Δz = complementarity_rhs.

        Refinement goes on until its error is within the forcing terms. Raises
        FactorizationError if the linear solver gets nowhere.
        """
        rhs, row_rhs = self._reduce(residuals, complementarity_rhs)
        expand = partial(self._expand, row_rhs, residuals, complementarity_rhs)
        if not refine and self._tries_factors_alone and self._factors_sufficed:
            self._show(rhs)
            w = self.solver.apply_factors(rhs, self._first_target(rhs)[1])
            return expand(w, with_error=False)[0]
        first = self._first_solve(rhs, expand, residuals, complementarity_rhs)
        del rhs
        self._error_was_negligible = True

        def judge(w: np.ndarray) -> _Expansion:
            direction, error = first if w is first[0].w else expand(w)
            excess = max(self.excess(error))
            self._error_was_negligible &= excess <= PARAMETERS.negligible_excess
            if excess > PARAMETERS.negligible_excess:
                self._absorb(direction, error)
                excess = max(self.excess(error)) if refine else 0.0
            return _Expansion(direction, error, excess)

        aim, tightest = PARAMETERS.correction_tolerances
        _, best = refinement.refine(
            first[0].w,
            judge,
            lambda last: self._correction(last.error, max(aim / last.excess, tightest)),
            PARAMETERS.refinement_rounds,
            norm=lambda last: last.excess,
            target=1.0,
            gain=PARAMETERS.refinement_gain,
        )
        assert best is not None
        self.missed_forcing_terms |= best.excess > 1
        self._factors_sufficed = self._tries_factors_alone and self._error_was_negligible
        return best.direction

    def _correction(self, error: np.ndarray, tolerance: float) -> np.ndarray:
        iterates = self.solver.choice.iterates_on_k
        return (self.estimate if iterates else self.solve_reduced)(error, tolerance)

    def _first_solve(
        self,
        rhs: np.ndarray,
        expand: Callable[[np.ndarray], tuple[Point, np.ndarray]],
        residuals: Residuals,
        complementarity_rhs: np.ndarray,
    ) -> tuple[Point, np.ndarray]:
        """A direction and its error. With K's own factor, a Krylov method is seldom needed."""
        (rhs_norm, target), w = self._first_target(rhs), None
        if self._tries_factors_alone:
            self._show(rhs)
            direction, error = expand(self.solver.apply_factors(rhs, target))
            if (left := self._norm(error)) <= target:
                return direction, error
            self._tries_factors_alone = False  # until the next matrix
            if left < rhs_norm:
                w = direction.w + self._solve_to(error, target)
        if w is None:
            w = self._solve_newton(rhs, target, residuals, complementarity_rhs)
        direction, error = expand(w)
        if not self._norm(error) <= PARAMETERS.useless_residual * rhs_norm:
            raise FactorizationError("the Krylov method stalled")
        return direction, error

    def _first_target(self, rhs: np.ndarray) -> tuple[float, float]:
        """The right-hand side's norm, and the residual's that a first solve should reach."""
        norm, is_direct = self._norm(rhs), self.solver.choice.is_direct
        return norm, norm * (
            PARAMETERS.direct_tolerance if is_direct else PARAMETERS.krylov_tolerance
        )

    def _reduce(
        self, residuals: Residuals, complementarity_rhs: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The 2×2 system's right-hand side, and what the bounds add to each inequality row's."""
        qp, rows = self.qp, self.qp.inequalities
        per_bound = self.z * residuals.slacks
        per_bound -= complementarity_rhs
        per_bound /= self.t
        rhs = qp.bounds.net(per_bound)
        row_rhs = rhs[rows].copy()
        rhs -= residuals.equations
        rhs[rows] = row_rhs / self._barrier[rows]
        return rhs, row_rhs

    def _solve_newton(
        self, rhs: np.ndarray, target: float, residuals: Residuals, complementarity_rhs: np.ndarray
    ) -> np.ndarray:
        """`rhs` is the other two, reduced. An unreduced formulation takes them as they are."""
        return self._solve_to(rhs, target)

    def _expand(
        self,
        row_rhs: np.ndarray,
        residuals: Residuals,
        complementarity_rhs: np.ndarray,
        w: np.ndarray,
        with_error: bool = True,
    ) -> tuple[Point, np.ndarray]:
        """The whole direction, and its error in the first two blocks.

        Near a bound, Δz is a difference of huge terms. So the error is taken from the unreduced
        equations, and on a row Δz is made to agree with Δy, which is the more accurate.
        """
        qp, n, rows, bounds = self.qp, self.qp.n, self.qp.inequalities, self.qp.bounds
        work = w.copy()  # first the change of x, and of Ax
        work[rows] = row_change = (w[rows] + row_rhs) / self._barrier[rows]
        t = bounds.mult(work)
        t += residuals.slacks
        z = self.z * t
        np.subtract(complementarity_rhs, z, out=z)
        z /= self.t
        error = np.zeros(0)
        if with_error or bounds.row_runs:
            net = bounds.net(z)
        if with_error:
            error = qp.mult(w)
            error += residuals.equations
            self._proximal_terms(w, out=work)
            work[:n] += net[:n]
            error += work
            np.negative(error, out=error)
            error[rows] += row_change
        if bounds.row_runs:
            work[rows] = (w[rows] - net[rows]) / self._barrier[rows]
            for pairs, unknowns, is_lower, _ in bounds.row_runs:
                mismatch = self.z[pairs] / self.t[pairs] * work[unknowns]
                z[pairs] -= mismatch if is_lower else -mismatch
        return Point(w, t, z), error

    def _proximal_terms(self, w: np.ndarray, out: np.ndarray) -> np.ndarray:
        (rho, delta), n = self.regularization.in_operator(), self.qp.n
        np.multiply(rho, w[:n], out=out[:n])
        np.multiply(-delta, w[n:], out=out[n:])
        return out

    def _absorb(self, direction: Point, error: np.ndarray) -> None:
        """Move what can be moved of the error into the complementarity equations, in place.

        The scaled norm lets it be large at a variable near its bound, where it would stall the
        dual residual, and at a slack row. There the multiplier or slack hardly notices it.
        """
        bounds, rows = self.qp.bounds, self.qp.inequalities
        share = error * self._weights
        share *= self._weights
        share[rows] /= self._barrier[rows] ** 2
        absorbed = np.zeros(error.size)
        for pairs, unknowns, is_lower, on_rows in bounds.runs:
            moved = self.z[pairs] / self.t[pairs]
            moved *= share[unknowns]
            room = PARAMETERS.absorbing_share * (self.t if on_rows else self.z)[pairs]
            np.minimum(moved, room, out=moved)
            np.maximum(moved, np.negative(room, out=room), out=moved)
            absorbed[unknowns] += moved
            if not on_rows:
                direction.z[pairs] -= moved if is_lower else np.negative(moved, out=moved)
        for pairs, unknowns, is_lower, _ in bounds.row_runs:  # both slacks of a range follow Ax
            direction.t[pairs] -= absorbed[unknowns] if is_lower else -absorbed[unknowns]
        error -= absorbed

    def excess(self, error: np.ndarray) -> tuple[float, float]:
        """By what factor an error in the first and in the second block passes its forcing term."""
        qp, n, allowed = self.qp, self.qp.n, self.forcing_terms
        unscaled, w = error / qp.scale, self.iterate
        (dual, primal), gaps = qp.comm.max_and_sum(
            [norm_max(unscaled[:n]), norm_max(unscaled[n:])], [w[:n] @ error[:n], w[n:] @ error[n:]]
        )
        return (
            max(dual / allowed.dual, abs(gaps[0]) / allowed.gap),
            max(primal / allowed.primal, abs(gaps[1]) / allowed.gap),
        )

    def adapt_regularization(self, direction: Point) -> None:
        """Weaken a proximal term that held this step back."""
        error = self._proximal_terms(direction.w, out=np.empty(self.qp.size))
        self.regularization.weaken(*self.excess(error))

    def recover(self) -> bool:
        """After a failure, try something more robust. False if nothing is left."""
        return self.solver.fall_back() or self.regularization.strengthen()

    def destroy(self) -> None:
        """The matrix belongs to the problem, so only a subclass has something to free."""
