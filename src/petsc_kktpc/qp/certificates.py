"""Proofs of infeasibility and of unboundedness, checked on the user's own data."""

import numpy as np

from ..linalg.parallel import norm_max
from .termination import Referee

RESIDUAL = 1e-9  # what may be left of a sum that should vanish, relative to its terms
REACH = 1e6  # a proof must hold this many times further out than the iterate
MARGIN = 1e-11  # a sum that must be negative is so by this much of its terms


def farkas_proof(referee: Referee, y: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """y and z end to end, if z can be found with Aᵀy + z = 0 and a negative support.

    Then every x within the bounds would have 0 = (Aᵀy + z)ᵀx ≤ support < 0.
    """
    problem, ranks, m = referee.problem, referee.problem.ranks, y.size
    y = referee.with_valid_signs(np.concatenate([y, 0 * x]))[:m]
    size = ranks.max(norm_max(y))
    if not 0 < size < np.inf:
        return None
    y = np.where(np.abs(y) > 1e-15 * size, y / size, 0.0)
    Aty = problem.A.transpose_times(y)
    proof = referee.with_valid_signs(np.concatenate([y, -Aty]))
    left = np.abs(Aty + proof[m:])
    terms = referee.support_terms(proof)
    support, magnitude, leak = ranks.sum(
        [
            sum(bounds @ values for bounds, values in terms),
            sum(np.abs(bounds) @ np.abs(values) for bounds, values in terms),
            left @ (1 + np.abs(x)),
        ]
    )
    if not -support > max(MARGIN * magnitude, REACH * leak):
        return None
    return proof if _vanishes(referee, left, problem.A.rows.values) else None


def descent_ray(referee: Referee, direction: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
    """The direction scaled to 1, if P d = 0, qᵀd < 0 and no bound is ever reached along it.

    `weights` are the sizes of the multipliers y and z, end to end.
    """
    problem, ranks = referee.problem, referee.problem.ranks
    blocked = np.where(direction > 0, np.isfinite(problem.ub), np.isfinite(problem.lb))
    d = np.where(blocked, 0.0, direction)
    size = ranks.max(norm_max(d))
    if not 0 < size < np.inf:
        return None
    d = np.where(np.abs(d) > 1e-15 * size, d / size, 0.0)
    slope, magnitude = ranks.sum([problem.q @ d, np.abs(problem.q) @ np.abs(d)])
    if not -slope > MARGIN * magnitude:
        return None
    Ad, Pd = problem.A.times(d), np.abs(problem.P.times(d))
    left = np.abs(Ad) * np.where(Ad > 0, np.isfinite(problem.u), np.isfinite(problem.l))
    if not -slope > REACH * ranks.sum(left @ (1 + weights[: left.size]) + Pd.sum()):
        return None
    holds = _vanishes(referee, left, problem.A.rows.values)
    return d if holds and _vanishes(referee, Pd, problem.P.rows.values) else None


def _vanishes(referee: Referee, left: np.ndarray, entries: np.ndarray) -> bool:
    greatest, scale = referee.problem.ranks.max([norm_max(left), norm_max(entries)])
    return greatest <= RESIDUAL * min(scale, 1e2)
