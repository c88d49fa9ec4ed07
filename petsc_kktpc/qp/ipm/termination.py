"""Judge a point on the user's own, unscaled data."""

from dataclasses import dataclass

import numpy as np

from ...runtime.parallel import fetch, greatest, norm_max, selector
from ...runtime.stats import Stopwatch
from ..data.distributed import DistributedProblem
from ..data.parameters import PARAMETERS
from ..data.settings import Settings

EPSILON = float(np.finfo(float).eps)
_LEAST_SHOWN = min(16 * float(np.finfo(np.longdouble).eps), EPSILON / 8)


@dataclass
class Assessment:
    """`errors`, `sizes` and `tolerances` each hold: primal residual, dual residual, gap."""

    x: np.ndarray
    y: np.ndarray
    z: np.ndarray
    objective: float
    errors: tuple[float, float, float]
    sizes: tuple[float, float, float]  # of the terms that cancel in each error
    tolerances: tuple[float, float, float]
    leans_on_eps_rel: bool = False  # the gap is above the absolute tolerance

    def __post_init__(self) -> None:
        ratios = [e / max(t, 1e-300) for e, t in zip(self.errors, self.tolerances, strict=True)]
        self.merit = max(ratios) if sum(ratios) < np.inf else np.inf  # below 1 is a solution

    def is_within(self, relative: float) -> bool:
        triples = zip(self.errors, self.sizes, self.tolerances, strict=True)
        return all(error <= tolerance + relative * (1 + size) for error, size, tolerance in triples)

    @property
    def is_solution(self) -> bool:
        """Whether the tolerances are met, and extended precision is enough to tell."""
        return self.merit < 1 and self.tolerances[2] >= _LEAST_SHOWN * self.sizes[2]

    @property
    def is_near_rounding(self) -> bool:
        """Whether the rounding of the residuals may be all that keeps the gap open."""
        return self.tolerances[2] < PARAMETERS.gap_noise * self.sizes[2] and self.is_within(1e-9)

    @property
    def gap_is_below_rounding(self) -> bool:
        """Whether the gap's tolerance is below the last digit of its terms."""
        return self.tolerances[2] < EPSILON / 8 * self.sizes[2]


class TerminationCriteria:
    def __init__(self, problem: DistributedProblem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self.stopwatch = Stopwatch()
        self._q_size = norm_max(problem.q)
        lower, upper = self.bounds()
        self._has_lower, self._has_upper = selector(lower > -np.inf), selector(upper < np.inf)
        self._no_lower, self._no_upper = selector(lower == -np.inf), selector(upper == np.inf)
        self._finite_lower, self._finite_upper = lower[self._has_lower], upper[self._has_upper]

    def bounds(self) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds of Ax and x, end to end."""
        problem = self.problem
        return np.concatenate([problem.l, problem.lb]), np.concatenate([problem.u, problem.ub])

    def support_terms(self, multipliers: np.ndarray) -> list[tuple[np.ndarray, np.ndarray]]:
        """Pairs whose inner products add up to uᵀy⁺ + lᵀy⁻ + ubᵀz⁺ + lbᵀz⁻."""
        return [
            (self._finite_upper, np.maximum(multipliers[self._has_upper], 0)),
            (self._finite_lower, np.minimum(multipliers[self._has_lower], 0)),
        ]

    def with_valid_signs(self, y: np.ndarray, z: np.ndarray) -> np.ndarray:
        """y and z end to end, with no multiplier on an absent bound."""
        multipliers = np.concatenate([y, z])
        multipliers[self._no_upper] = np.fmin(multipliers[self._no_upper], 0)
        multipliers[self._no_lower] = np.fmax(multipliers[self._no_lower], 0)
        return multipliers

    def _primal_error(self, x: np.ndarray, Ax: np.ndarray) -> tuple[float, float]:
        """The greatest local violation of a bound, and the greatest value."""
        values = np.concatenate([Ax, x])
        below = greatest(self._finite_lower - values[self._has_lower], 0.0)
        above = greatest(values[self._has_upper] - self._finite_upper, below)
        size = norm_max(values)
        return above if size < np.inf else size, size

    def assess(self, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Assessment:
        problem, settings = self.problem, self.settings
        multipliers = self.with_valid_signs(y, z)
        y, z = multipliers[: y.size], multipliers[y.size :]
        A = problem.stated_A
        stationarity, Aty, Ax = problem.P.mult(x), A.mult_transpose(y), A.mult(x)
        quadratic = x @ stationarity
        dual_size = max(norm_max(stationarity), self._q_size, norm_max(Aty), norm_max(z))
        Aty += stationarity
        problem.last_products = (x, y, Aty, Ax) if A is problem.A else None
        np.add(Aty, problem.q, out=stationarity)
        stationarity += z
        above, below = self.support_terms(multipliers)
        maxima, (quadratic, linear, support) = problem.comm.max_and_sum(
            [*self._primal_error(x, Ax), norm_max(stationarity), dual_size],
            [quadratic, problem.q @ x, above[0] @ above[1] + below[0] @ below[1]],
        )
        primal, primal_size, dual, dual_size = maxima
        gap = abs(quadratic + linear + support)
        # Relative to the objective, not to its terms: they can be large where it is not.
        objective = float(quadratic / 2 + linear)
        terms = max(abs(quadratic), abs(linear), abs(support))
        sizes = (float(primal_size), float(dual_size), float(terms))
        gap_size = min(terms, max(abs(objective), abs(problem.objective_for_user(objective))))
        absolute, relative = settings.eps_abs, settings.eps_rel
        primal_tolerance = absolute + relative * sizes[0]
        if PARAMETERS.row_slack * absolute < primal <= primal_tolerance:
            primal_tolerance = min(primal_tolerance, primal / self._worst_row(x))
        tolerances = (
            primal_tolerance,
            absolute + relative * sizes[1],
            absolute + relative * gap_size,
        )
        if gap <= tolerances[2] < PARAMETERS.gap_noise * terms:
            gap = max(gap, abs(self.signed_gap(x, multipliers)))
        errors = (float(primal), float(dual), float(gap))
        return Assessment(x, y, z, objective, errors, sizes, tolerances, gap > absolute)

    def at_origin(self) -> Assessment:
        """For a solve that ends before it has an iterate."""
        problem = self.problem
        return self.assess(*(np.zeros(part.size) for part in (problem.q, problem.l, problem.q)))

    def _worst_row(self, x: np.ndarray) -> float:
        """Violation over what a row's own terms allow: one huge row must not excuse the others."""
        problem, settings, A = self.problem, self.settings, self.problem.stated_A
        (lower, upper), values = self.bounds(), np.concatenate([A.mult(x), x])
        violations = np.maximum(lower - values, values - upper)
        magnitudes = A.with_values(np.abs(A.rows.values))
        sizes = np.concatenate([magnitudes.mult(np.abs(x)), np.abs(x)])
        magnitudes.destroy()
        allowed = PARAMETERS.row_slack * (
            settings.eps_abs + settings.eps_rel * np.maximum(sizes, 1)
        )
        return float(problem.comm.max((violations / allowed).max(initial=0.0)))

    def signed_gap(self, x: np.ndarray, multipliers: np.ndarray) -> float:
        """The gap summed in extended precision, so that a lucky rounding cannot pass for it."""
        problem, P = self.problem, self.problem.P.rows
        Px_terms = P.values.astype(np.longdouble) * fetch(problem.comm, x, P.columns)
        pairs = [(Px_terms, P.spread(x)), (problem.q, x), *self.support_terms(multipliers)]
        local = sum((a.astype(np.longdouble) * b).sum() for a, b in pairs)
        return float(sum(problem.comm.gather(local)))
