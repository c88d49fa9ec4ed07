"""Settle whether a problem is infeasible or unbounded, by auxiliary problems that are neither."""

from contextlib import closing
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..runtime.matrix import Rows
from ..runtime.parallel import fetch, norm_max
from . import auxiliary
from .data.distributed import DistributedProblem
from .data.noise import row_maxima
from .data.parameters import PARAMETERS
from .data.settings import Settings
from .ipm import certificates
from .ipm.doubt import Examiner
from .ipm.loop import Outcome
from .ipm.termination import EPSILON, Assessment, TerminationCriteria
from .monitor import Monitor, Stop


def evident_outcome(problem: DistributedProblem, settings: Settings) -> Outcome | None:
    """For a problem that needs no iterations: crossed bounds, or no variables."""
    message = _crossed_bounds(problem)
    if problem.n and not message:
        return None
    origin = TerminationCriteria(problem, settings).at_origin()
    if message:
        return Outcome("infeasible", message, origin)
    if origin.merit < 1:
        return Outcome("optimal", "the problem has no variables", origin)
    proof = (problem.u < 0) * 1.0 - (problem.l > 0)
    return Outcome("infeasible", "no point meets the constraints", origin, proof)


def _crossed_bounds(problem: DistributedProblem) -> str | None:
    """A message that names the first variable or row whose lower bound is above its upper."""
    message = None
    for on_rows, lower, upper in ((True, problem.l, problem.u), (False, problem.lb, problem.ub)):
        if problem.comm.any((lower > upper).any()):
            lower, upper = problem.as_given(lower, on_rows), problem.as_given(upper, on_rows)
        if (lower > upper).any():
            i = int((lower > upper).argmax())
            message = (
                f"{problem.describe(i, on_rows)} has the lower bound {lower[i]:g} above its "
                f"upper bound {upper[i]:g}"
            )
    return next(filter(None, problem.comm.gather(message)), None)


class InfeasibilitySearch:
    def __init__(self, problem: DistributedProblem, settings: Settings, monitor: Monitor) -> None:
        self._problem, self._monitor = problem, monitor
        self._criteria = TerminationCriteria(problem, settings)
        tolerance = PARAMETERS.auxiliary_tolerance
        self._settings = replace(auxiliary.plain(settings), eps_abs=tolerance, eps_rel=tolerance)
        monitor.allow("certificate", PARAMETERS.auxiliary_iterations)

    def settle(self, outcome: Outcome) -> Outcome:
        """A better-founded outcome for a solve that failed, or that found only a ray."""
        with closing(Examiner(self._problem)) as self._examiner:
            point = outcome.best
            # Far out along a ray, rounding alone may make a point look feasible.
            is_far = EPSILON * point.sizes[0] > PARAMETERS.ray_rounding
            if is_far or not self._is_feasible(point):
                found = self._least_violation()
                if isinstance(found, np.ndarray):
                    return Outcome("infeasible", "no point meets the constraints", point, found)
                if found is None and not self._is_feasible(point, rounding=0.0):
                    unsure = Outcome("failed", "the problem is unbounded if it is feasible", point)
                    return unsure if outcome.status == "unbounded" else outcome
                point = found or point
        ray = outcome.certificate if outcome.status == "unbounded" else self._steepest_ray()
        if ray is None:
            return outcome
        return Outcome("unbounded", "the objective falls without end", point, ray)

    def _is_feasible(self, point: Assessment, rounding: float = PARAMETERS.data_rounding) -> bool:
        """The tolerance alone is loose for a row in small units, and for an x that has diverged."""
        standard = PARAMETERS.lenient._replace(rounding=rounding)
        return point.errors[0] <= point.tolerances[0] and self._examiner.is_feasible(
            point.x, standard
        )

    def _least_violation(self) -> np.ndarray | Assessment | None:
        """min 1ᵀ(p + r) with l ≤ Ax + p − r ≤ u. Its x is feasible, or its y is a proof."""
        problem, criteria = self._problem, self._criteria
        comm, rows, n, m = problem.comm, problem.A.rows, problem.q.size, problem.l.size
        first, total = comm.offset(n + 2 * m), problem.n + 2 * problem.m
        weights = np.ldexp(1.0, -np.frexp(row_maxima(rows))[1])  # so that no row's unit matters
        columns = fetch(comm, first + np.arange(n), rows.columns)
        A = Rows(rows.indptr, columns, rows.values * rows.spread(weights)).as_csr(total)
        elastic = sp.eye(m, total, first + n) - sp.eye(m, total, first + n + m)
        zeros, infinite = np.zeros(2 * m), np.full(2 * m, np.inf)
        data = {
            "q": np.r_[np.zeros(n), zeros + 1],
            "l": weights * problem.l,
            "u": weights * problem.u,
        }
        data |= {"lb": np.r_[problem.lb, zeros], "ub": np.r_[problem.ub, infinite]}

        def examine(now: Assessment) -> np.ndarray | Assessment | None:
            point = criteria.assess(now.x[:n], np.zeros(m), np.zeros(n))
            return (
                point
                if self._is_feasible(point)
                else certificates.farkas_proof(criteria, weights * now.y, point.x)
            )

        return self._search(A + elastic, data, examine)

    def _steepest_ray(self) -> np.ndarray | None:
        """min qᵀd over the directions in the unit box that P and the bounds do not resist."""
        problem, n = self._problem, self._problem.q.size
        A = sp.vstack([matrix.rows.as_csr(problem.n) for matrix in (problem.A, problem.P)])

        def cone(bounds: np.ndarray, free: float) -> np.ndarray:
            return np.where(np.isfinite(bounds), 0.0, free)

        data = {
            "q": problem.q / (problem.comm.max(norm_max(problem.q)) or 1),
            "l": np.r_[cone(problem.l, -np.inf), np.zeros(n)],
            "u": np.r_[cone(problem.u, np.inf), np.zeros(n)],
            "lb": cone(problem.lb, -1.0),
            "ub": cone(problem.ub, 1.0),
        }
        weights = np.zeros(problem.l.size)
        return self._search(
            A, data, lambda now: certificates.descent_ray(self._criteria, now.x, weights)
        )

    def _search(self, A: sp.spmatrix, vectors: dict[str, np.ndarray], examine: Any) -> Any:
        """Iterate on an LP until `examine` finds something in an iterate."""
        if not self._monitor.may_step("certificate"):
            return None
        self._monitor.note("looking for a certificate")
        parts, found = vectors | {"P": sp.csr_matrix((vectors["q"].size, A.shape[1])), "A": A}, []
        with (
            auxiliary.engine_for(self._problem.comm, parts, self._settings) as engine,
            self._monitor.following(engine, "certificate") as record,
        ):

            def watch(now: Assessment, mu: float, step: float) -> Stop | None:
                stop = record(now, mu, step)
                if (result := examine(now)) is not None:
                    found.append(result)
                    return "optimal", ""
                return stop

            best = engine.run(None, watch).best
        return found[0] if found else examine(best)
