"""Proofs of infeasibility and of unboundedness, checked on the user's own data."""

from collections.abc import Callable
from functools import partial

import numpy as np

from ...runtime.matrix import Matrix
from ...runtime.parallel import norm_max
from ..data.distributed import DistributedProblem
from ..data.noise import row_maxima
from ..data.parameters import PARAMETERS
from .termination import TerminationCriteria


def farkas_proof(criteria: TerminationCriteria, y: np.ndarray, x: np.ndarray) -> np.ndarray | None:
    """y and z end to end, if z can be found with Aᵀy + z = 0 and a negative support.

    Then every x within the bounds would have 0 = (Aᵀy + z)ᵀx ≤ support < 0.
    """
    problem, comm, m = criteria.problem, criteria.problem.comm, y.size
    y = criteria.with_valid_signs(y, 0 * x)[:m]
    size = comm.max(norm_max(y))
    if not 0 < size < np.inf:
        return None
    y = np.where(np.abs(y) > PARAMETERS.proof_dust[0] * size, y / size, 0.0)
    Aty = problem.A.mult_transpose(y)
    proof = criteria.with_valid_signs(y, -Aty)
    leak = comm.sum(np.abs(Aty + proof[m:]) @ (1 + np.abs(x)))
    if not _support_is_negative(criteria, proof, PARAMETERS.proof_reach * leak):
        return None

    def cleaned(y: np.ndarray) -> np.ndarray | None:
        Aty = problem.A.mult_transpose(y)
        proof = criteria.with_valid_signs(y, -Aty)
        holds = _left(Aty + proof[m:], problem.A, y, transposed=True) <= PARAMETERS.proof_residual
        holds = holds and _support_is_negative(criteria, proof, _noise_in_support(criteria, proof))
        return proof if holds else None

    return _first_that_holds(cleaned, y)


def descent_ray(
    criteria: TerminationCriteria, direction: np.ndarray, weights: np.ndarray
) -> np.ndarray | None:
    """The direction scaled to 1, if P d = 0, qᵀd < 0 and no bound is ever reached along it.

    `weights` are the sizes of the multipliers y and z, end to end.
    """
    problem, comm = criteria.problem, criteria.problem.comm
    blocked = np.where(direction > 0, np.isfinite(problem.ub), np.isfinite(problem.lb))
    d = np.where(blocked, 0.0, direction)
    size = comm.max(norm_max(d))
    if not 0 < size < np.inf:
        return None
    d = np.where(np.abs(d) > PARAMETERS.proof_dust[0] * size, d / size, 0.0)

    if not _descends(problem, d, 0.0):
        return None
    leak = _overstep(problem, d) @ (1 + weights[: problem.l.size]) + np.abs(problem.P.mult(d)).sum()
    if not _descends(problem, d, PARAMETERS.proof_reach * comm.sum(leak)):
        return None
    return _first_that_holds(partial(checked_ray, criteria), d)


def checked_ray(criteria: TerminationCriteria, d: np.ndarray) -> np.ndarray | None:
    """The same for a direction that has no dust, and needs no iterate to vouch for it."""
    problem, comm = criteria.problem, criteria.problem.comm
    d = d / comm.max(norm_max(d))
    if comm.any(np.isfinite(np.where(d > 0, problem.ub, problem.lb))[d != 0].any()):
        return None
    left = max(_left(_overstep(problem, d), problem.A, d), _left(problem.P.mult(d), problem.P, d))
    # What is left shows how far d is off, and a slope of that order may come from there.
    margin = PARAMETERS.slope_lead * left * comm.sum(np.abs(problem.q) @ np.abs(d))
    return d if left <= PARAMETERS.proof_residual and _descends(problem, d, margin) else None


def outweighs_rounding(criteria: TerminationCriteria, proof: np.ndarray, x: np.ndarray) -> bool:
    """Whether a contradiction near x is more than the rounding of the user's own numbers."""
    problem = criteria.problem
    sizes = problem.A.with_values(np.abs(problem.A.rows.values))
    terms = np.abs(proof) @ np.r_[sizes.mult(np.abs(x)), np.abs(x)]
    sizes.destroy()
    support = sum(bounds @ values for bounds, values in criteria.support_terms(proof))
    noise = _noise_in_support(criteria, proof)
    return bool(problem.comm.sum(support + PARAMETERS.data_rounding * terms) + noise < 0)


def _noise_in_support(criteria: TerminationCriteria, proof: np.ndarray) -> float:
    """The most that bounds which are only what rounding left of a 0 can have added to it."""
    problem, (lower, upper) = criteria.problem, criteria.bounds()
    units = np.r_[np.minimum(row_maxima(problem.A.rows), 1), np.ones(problem.q.size)]
    units[units == 0] = 1.0
    bounds = np.abs(np.where(proof > 0, upper, lower))
    is_noise = bounds <= PARAMETERS.noise_level * units
    return PARAMETERS.rounding_margin * problem.comm.sum(bounds[is_noise] @ np.abs(proof[is_noise]))


def _descends(problem: DistributedProblem, d: np.ndarray, by: float) -> bool:
    slope, magnitude = problem.comm.sum([problem.q @ d, np.abs(problem.q) @ np.abs(d)])
    return -slope > max(PARAMETERS.proof_margin * magnitude, by)


def _overstep(problem: DistributedProblem, d: np.ndarray) -> np.ndarray:
    Ad = problem.A.mult(d)
    return np.abs(Ad) * np.where(Ad > 0, np.isfinite(problem.u), np.isfinite(problem.l))


def _support_is_negative(criteria: TerminationCriteria, proof: np.ndarray, by: float) -> bool:
    terms = criteria.support_terms(proof)
    support, magnitude = criteria.problem.comm.sum(
        [
            sum(bounds @ values for bounds, values in terms),
            sum(np.abs(bounds) @ np.abs(values) for bounds, values in terms),
        ]
    )
    return -support > max(PARAMETERS.proof_margin * magnitude, by)


def _first_that_holds(
    check: Callable[[np.ndarray], np.ndarray | None], vector: np.ndarray
) -> np.ndarray | None:
    """An interior point leaves dust where the exact certificate has zeros."""
    proofs = (check(np.where(np.abs(vector) > dust, vector, 0.0)) for dust in PARAMETERS.proof_dust)
    return next((proof for proof in proofs if proof is not None), None)


def _left(left: np.ndarray, matrix: Matrix, v: np.ndarray, transposed: bool = False) -> float:
    """The greatest share of its own terms that is left of an entry of the product.

    The proof is exact for entries that differ from the user's by that share of themselves,
    however the rows and columns are scaled. A small coefficient is never taken for a zero.
    """
    sizes = matrix.with_values(np.abs(matrix.rows.values))
    terms = (sizes.mult_transpose if transposed else sizes.mult)(np.abs(v))
    sizes.destroy()
    left = np.abs(left)
    shares = np.where(
        left <= PARAMETERS.proof_absolute, left / np.maximum(terms, np.finfo(float).tiny), np.inf
    )
    return float(matrix.comm.max(norm_max(shares)))
