"""The loop that every outer method runs in: assess, stop or step, recover from failures."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from ...errors import FactorizationError
from ...runtime.deadline import OutOfTime
from ...runtime.parallel import norm_max
from ..data.parameters import PARAMETERS
from ..kkt.reduced import ForcingTerms, NewtonSystem
from ..preprocess.scaled_problem import Point, ScaledProblem
from . import certificates, polish
from .convexity import check_curvature
from .safeguards import StagnationSafeguard
from .start import cold_start, recentred
from .termination import EPSILON, Assessment, TerminationCriteria

T = TypeVar("T")
MET = "the residuals and the gap meet the tolerances"


class Method(Protocol):
    MAX_ITER: int
    PATIENCE: int

    def step(self, point: Point, least_mu: float) -> tuple[Point, float]: ...


@dataclass
class Outcome:
    status: str
    message: str
    best: Assessment
    certificate: np.ndarray | None = None
    last: Point | None = None  # the iterate from which an optimal run can go on


# Gets the assessment, μ and the step length; returns a status and message to stop with.
Watcher = Callable[[Assessment, float, float], tuple[str, str] | None]


class InteriorPointLoop:
    def __init__(
        self, qp: ScaledProblem, system: NewtonSystem, method: Method, criteria: TerminationCriteria
    ) -> None:
        self._qp, self._system, self._method, self._criteria = qp, system, method, criteria
        self._safeguard = StagnationSafeguard(system, method.PATIENCE, qp.pairs)

    def run(self, start: Point | None, watch: Watcher) -> Outcome:
        """The status `unbounded` here means only that there is a ray."""
        try:
            return self._iterate(start, watch)
        except OutOfTime as error:
            self._system.solver.destroy()  # it was stopped half way
            best = getattr(self, "_best", None) or self._criteria.at_origin()
            if best.is_solution:  # only the polish was cut short
                return Outcome("optimal", MET, best)
            return Outcome("time_limit", self._criteria.settings.time_message(error), best)

    def _iterate(self, start: Point | None, watch: Watcher) -> Outcome:
        qp = self._qp
        point = start or self._persist(lambda: cold_start(qp, self._system))
        if point is None:
            zeros = np.zeros(qp.bounds.size)
            origin = self._assess(Point(np.zeros(qp.size), zeros, zeros))
            return Outcome("failed", f"no starting point: {self._failure}", origin)
        self._balance(point)
        now = previous = self._best = self._assess(point)
        self._best_point, step = point, 0.0
        while True:
            mu = point.mu = qp.mu(point.t, point.z)
            stop = watch(now, mu, step)
            if now.merit < 1:
                return replace(self._finish(""), last=point)
            struggling = step < 0.9 or now.merit > 0.5 * previous.merit
            if struggling and (outcome := self._certify(now, previous)):
                return outcome
            if stop:
                return Outcome(*stop, self._best)
            if self._safeguard.has_stalled(now, self._best, mu):
                return self._finish("the iterations stalled")
            self._safeguard.review_linear_solver()
            if self._safeguard.needs_recentring(self._best, step):
                point = recentred(qp, point)
                self._balance(point)
            previous = now
            stepped = self._step(point, now, mu)
            if stepped is None:
                return self._finish(self._failure)
            point, step = stepped
            now = self._keep_if_best(point)

    def _assess(self, point: Point) -> Assessment:
        with self._criteria.stopwatch:
            return self._criteria.assess(*self._qp.presolved.restore(*self._qp.unscaled(point)))

    def _keep_if_best(self, point: Point) -> Assessment:
        assessment = self._assess(point)
        if assessment.merit < self._best.merit:
            self._best, self._best_point = assessment, point
        return assessment

    def _balance(self, point: Point) -> None:
        qp = self._qp
        x, y = point.w[: qp.n], point.w[qp.n :]
        primal, dual = qp.comm.max([norm_max(x), max(norm_max(y), norm_max(point.z))])
        if primal > 0 and dual > 0:
            self._system.regularization.balance = min(
                max(dual / primal, 1 / PARAMETERS.greatest_balance), PARAMETERS.greatest_balance
            )

    def _step(self, point: Point, now: Assessment, mu: float) -> tuple[Point, float] | None:
        qp, system = self._qp, self._system
        gap = mu * qp.pairs
        tolerances = np.maximum(now.tolerances, EPSILON * np.array(now.sizes))
        # A residual need not reach its tolerance much sooner than the gap reaches its own.
        lag = max(0.1, PARAMETERS.residual_lead * gap / tolerances[2])
        system.forcing_terms = ForcingTerms(
            max(PARAMETERS.forcing * now.errors[0], lag * tolerances[0]),
            max(PARAMETERS.forcing * now.errors[1], lag * tolerances[1]),
            max(PARAMETERS.forcing * max(now.errors[2], gap), 0.1 * tolerances[2]),
        )
        system.iterate = point.w
        qp.is_near_rounding = now.is_near_rounding
        least_mu = 0.01 * tolerances[2] / max(qp.pairs, 1)
        return self._persist(lambda: self._method.step(point, least_mu))

    def _persist(self, attempt: Callable[[], T]) -> T | None:
        """The attempt's result, with ever more robust linear algebra. None if nothing works."""
        while True:
            try:
                return attempt()
            except FactorizationError as error:
                self._failure = str(error)
                if not self._system.recover():
                    return None

    def _certify(self, now: Assessment, previous: Assessment) -> Outcome | None:
        """A diverging iterate, or its last change, may be a certificate."""
        qp, criteria = self._qp, self._criteria
        dx = now.x - previous.x
        if not qp.is_linear:
            check_curvature(qp.problem, dx, qp.diagonal[: qp.n] / qp.scale[: qp.n] ** 2)
        if now.errors[0] > now.tolerances[0]:
            for y in (now.y - previous.y, now.y):
                if (proof := certificates.farkas_proof(criteria, y, now.x)) is not None:
                    return Outcome("infeasible", "no point meets the constraints", now, proof)
        if now.errors[1] > now.tolerances[1]:
            ray = certificates.descent_ray(criteria, dx, np.abs(np.r_[now.y, now.z]))
            if ray is not None:
                return Outcome("unbounded", "the objective falls without end", now, ray)
        return None

    def _finish(self, trouble: str) -> Outcome:
        qp, choice = self._qp, self._system.solver.choice
        cheap = choice.is_direct and choice.factor_seconds < choice.candidate.iteration_seconds
        if self._best.merit >= 1:
            if self._best.is_within(1e-4):
                self._polish()
        elif cheap and (self._best.leans_on_eps_rel or polish.is_undecided(qp, self._best_point)):
            self._polish()
        best = self._best
        if best.is_solution:
            return Outcome("optimal", MET, best)
        if best.is_within(PARAMETERS.inaccurate_error):
            why = "the gap's tolerance is below the objective's rounding error"
            return Outcome("inaccurate", why if best.gap_is_below_rounding else trouble, best)
        return Outcome("failed", trouble, best)

    def _polish(self) -> None:
        before = np.inf
        try:
            for candidate in polish.polished(self._qp, self._system, self._best_point):
                now = self._keep_if_best(candidate)
                if (now is self._best and now.merit < 1) or max(now.errors[:2]) >= before:
                    return
                before = max(now.errors[:2])
        except FactorizationError:
            return  # the unpolished point stands
