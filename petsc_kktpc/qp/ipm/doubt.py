"""How far a point's objective may be from the optimum, by measures that have no units.

Each residual is measured beside its own terms, so that a large row or column cannot excuse a small
one. What is left is priced in units of the objective, and the prices may not cancel as they do in
the duality gap.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import norm_max
from ..data.distributed import DistributedProblem
from ..data.parameters import PARAMETERS, Standard
from ..preprocess import accurate
from ..preprocess.magnitudes import Magnitudes
from .termination import EPSILON, Assessment

_Sum = tuple[np.ndarray, np.ndarray]  # a rounded value, and what rounding took from it


class Doubt(NamedTuple):
    point: Assessment
    objective: float  # free of rounding, where that matters
    error: float  # infinite if the point is not feasible
    wanted: float  # the error that would leave no doubt
    rounding: float  # what the last digits of x and y are worth
    is_solved: bool  # the tolerances are met, here or in other coordinates

    @property
    def is_settled(self) -> bool:
        return self.is_solved and self.error <= self.wanted

    @property
    def rank(self) -> tuple[bool, bool, bool, float]:
        """Less is surer."""
        is_final = self.is_settled and self.point.is_solution
        return not is_final, not self.is_settled, not self.is_solved, self.error


class Examiner:
    """Every method is collective. `has_noise` is false for data that the solver has rescaled."""

    def __init__(self, problem: DistributedProblem, has_noise: bool = True) -> None:
        self.problem, self._comm, self._sizes = problem, problem.comm, Magnitudes(problem)
        self._lower, self._upper = np.r_[problem.l, problem.lb], np.r_[problem.u, problem.ub]
        self._has_objective = self._comm.any(problem.P.nonzeros or problem.q.any())
        self._noise_level = PARAMETERS.noise_level * has_noise

    @property
    def least_zero(self) -> float:
        """An objective this small counts as 0, since no relative error can be reached there."""
        return PARAMETERS.trusted_zero[0] * self._sizes.cost

    def doubt(self, point: Assessment, standard: Standard) -> Doubt:
        rounding, objective = self._rounding(point), point.objective
        if rounding > PARAMETERS.strict.share * abs(objective):
            objective = accurate.objective(self.problem, point.x)
        wanted = self._wanted(point, objective, PARAMETERS.rounding_margin * rounding)
        error = 0.0 if self.is_feasible(point.x, standard) else np.inf
        if self._has_objective and error < np.inf:
            error = self.gap(point, wanted, standard) + self.cost_of_bounds(point.x)
        error = error if error >= 0 else np.inf
        return Doubt(point, objective, error, wanted, rounding, point.is_solution)

    def is_acceptable(self, doubt: Doubt) -> bool:
        """Whether an answer that nothing could improve may still be called optimal."""
        standard = PARAMETERS.lenient._replace(rounding=PARAMETERS.gap_noise)
        error = min(doubt.error, self.doubt(doubt.point, standard).error)
        size = abs(doubt.objective)
        return doubt.is_solved and (
            error <= max(PARAMETERS.doubtful_error * size, doubt.wanted)
            or max(error, size) <= PARAMETERS.doubtful_zero * self._sizes.cost
        )

    def is_better(self, new: Doubt, old: Doubt) -> bool:
        """Where their objectives contradict their estimated errors, the objectives decide."""
        if new.error == np.inf:
            return old.error == np.inf and new.point.merit < old.point.merit
        if old.error == np.inf:
            return new.rank < old.rank
        lower, higher = sorted((old, new), key=lambda doubt: doubt.objective)
        rounding = old.rounding + new.rounding
        if (lead := higher.objective - lower.objective) <= higher.error + rounding:
            return new.rank < old.rank
        # A lead that the lower point owes to its violations is no lead.
        prices = np.maximum(*(np.abs(np.r_[d.point.y, d.point.z]) for d in (old, new)))
        owed = self._comm.sum(prices @ self._violations(lower.point.x))
        return new is (lower if lead > higher.error + 2 * owed else higher)

    def is_feasible(self, x: np.ndarray, standard: Standard) -> bool:
        A, columns = self._sizes.A, self._sizes.columns
        size = self._comm.max(norm_max(x * columns))
        size = min(max(size, self._sizes.length), PARAMETERS.greatest_typical)
        typical = size / np.where(columns > 0, columns, 1.0)
        terms = np.r_[A.mult(np.abs(x)), np.abs(x)]
        allowed = standard.share * terms + standard.row_dust * np.r_[A.mult(typical), typical]
        allowed[: A.local_rows] += self._noise_level * (self._sizes.rows == 0)
        # The cap keeps a far origin, which makes all terms large, from excusing a violation.
        allowed = np.minimum(allowed, PARAMETERS.trusted_error)
        is_met = self._violations(x) <= np.maximum(allowed, standard.rounding * terms)
        return not self._comm.any(not is_met.all())

    def cost_of_bounds(self, x: np.ndarray) -> float:
        """The objective's change on the way into the variables' bounds."""
        problem = self.problem
        step = np.clip(x, problem.lb, problem.ub) - x
        return abs(float(self._comm.sum(step @ (problem.P.mult(x + step / 2) + problem.q))))

    def gap(self, point: Assessment, wanted: float, standard: Standard) -> float:
        """How far the optimum may be below the point, and what its violations may have gained."""
        problem, sizes, comm, x, y = self.problem, self._sizes, self._comm, point.x, point.y
        rounding = self._rounding(point)
        is_exact = PARAMETERS.rounding_margin * rounding > wanted
        gradient = self._product(problem.P, x, problem.q, is_exact)
        Ax, row_terms = self._product(problem.A, x, 0.0, is_exact), sizes.A.mult(np.abs(x))
        curved = sizes.P.mult(np.abs(x))
        noise = curved + np.abs(problem.q)
        noise *= noise <= self._noise_level * min(
            comm.max(norm_max(noise)), PARAMETERS.noise_source
        )
        # Along a curved variable, a slope that could gain only a trifle is as good as none.
        trifle = standard.share * (curved + np.sqrt(sizes.curvatures * wanted))
        trifle += standard.column_dust * comm.max(norm_max(y * sizes.rows)) * sizes.columns
        least = np.inf
        for _ in range(PARAMETERS.dust_passes):
            slope = self._slope(gradient, y, is_exact)
            terms = np.abs(problem.q) + sizes.A.mult_transpose(np.abs(y))
            room = np.where(slope > 0, x - problem.lb, problem.ub - x)
            allowed = standard.share * terms + trifle + noise * (room == np.inf)
            # A slope is paid for all the way to its bound, unless it is only a residual.
            is_residual = (np.abs(slope) <= allowed) & (room > np.abs(x))
            slacks = np.where(y > 0, problem.u, np.where(y < 0, problem.l, Ax[0])) - Ax[0] - Ax[1]
            costs = np.r_[np.where(is_residual, slope * x, np.abs(slope) * room), y * slacks]
            # What the last digits of x and y leave cannot be made smaller, so it may cancel.
            digits = EPSILON * np.r_[terms * is_residual, row_terms]
            cancels = np.abs(np.r_[slope, slacks]) <= digits
            total, rest = comm.sum([np.abs(costs[~cancels]).sum(), costs[cancels].sum()])
            least = min(least, float(total + abs(rest)) + (0.0 if is_exact else rounding))
            if least <= wanted:
                break
            # Terms that are all dust never cancel. But any y gives a bound, so they may be zeroed.
            is_unmet = (np.abs(slope) > allowed) & (costs[: x.size] > wanted)
            is_dust = (sizes.A.mult(is_unmet * 1.0) > 0) & (y != 0)
            if not comm.any(is_dust.any()):
                break
            y = np.where(is_dust, 0.0, y)
        return least

    def _product(self, M: Matrix, x: np.ndarray, plus: np.ndarray | float, is_exact: bool) -> _Sum:
        if not is_exact:
            return M.mult(x) + plus, np.zeros(M.local_rows)
        return accurate.in_two_parts(self._comm, M.rows, x, plus)

    def _slope(self, gradient: _Sum, y: np.ndarray, is_exact: bool) -> np.ndarray:
        if not is_exact:
            return gradient[0] + self.problem.A.mult_transpose(y)
        return accurate.spread_product(self._comm, self._columns, y, gradient[0]) + gradient[1]

    @cached_property
    def _columns(self) -> Rows:
        return self.problem.A.transposed_rows()

    def _rounding(self, point: Assessment) -> float:
        x, sizes = np.abs(point.x), self._sizes
        terms = x @ (sizes.P.mult(x) + np.abs(self.problem.q)) + np.abs(point.y) @ sizes.A.mult(x)
        return EPSILON * float(self._comm.sum(terms))

    def _violations(self, x: np.ndarray) -> np.ndarray:
        values = np.r_[self.problem.A.mult(x), x]
        return np.maximum(np.maximum(self._lower - values, values - self._upper), 0)

    def _wanted(self, point: Assessment, objective: float, reachable: float) -> float:
        size, stated = abs(objective), abs(self.problem.objective_for_user(objective))
        wanted = PARAMETERS.trusted_error * min(size, self._gain(point))
        wanted = min(wanted, max(PARAMETERS.trusted_error * stated, reachable))
        if size > PARAMETERS.trusted_zero[1]:
            return wanted
        zero = min(max(reachable, self.least_zero), PARAMETERS.trusted_zero[1] * self._sizes.cost)
        return zero if size <= zero else wanted

    def _gain(self, point: Assessment) -> float:
        """What the objective changes by, over the mean distance to a bound.

        Far from the origin the objective is mostly a constant, but this is not.
        """
        lower, upper, values = (
            self._lower,
            self._upper,
            np.r_[self.problem.A.mult(point.x), point.x],
        )
        slacks = np.abs(np.r_[values - lower, upper - values])[np.tile(lower < upper, 2)]
        slacks, prices = slacks[slacks < np.inf], np.abs(np.r_[point.y, point.z])
        (extent,), (distance, count, slope, curvature) = self._comm.max_and_sum(
            [norm_max(point.x)],
            [slacks.sum(), slacks.size, prices.sum(), self._sizes.curvatures.sum()],
        )
        length = max(distance / max(count, 1), PARAMETERS.least_distance * extent)
        return float(length * (slope + length * curvature)) if count else np.inf

    def close(self) -> None:
        self._sizes.destroy()
