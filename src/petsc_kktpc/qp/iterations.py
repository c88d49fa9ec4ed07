"""The loop that every outer method runs in: assess, stop or step, recover from failures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol, TypeVar

import numpy as np

from ..errors import FactorizationError
from ..linalg.parallel import norm_max
from . import certificates, polish
from .convexity import check_curvature
from .model import Model, Point
from .newton import Allowance, NewtonSystem
from .start import cold_start, widened
from .termination import EPSILON, Assessment, Referee
from .watchdog import Watchdog

CLOSE = 1e-6  # relative errors below which a stalled solve is inaccurate, not failed
FORCING = 0.05  # the share of an error that one step's inexactness may put back
LEAD = 5e-3  # how far ahead of the gap the residuals are kept, each in units of its tolerance
BALANCE = 1e4  # the greatest ratio of dual to primal sizes that the regularisation follows

T = TypeVar("T")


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


# Gets the assessment, μ and the step length; returns a status and message to stop with.
Watcher = Callable[[Assessment, float, float], tuple[str, str] | None]


class Iterations:
    def __init__(
        self, model: Model, system: NewtonSystem, method: Method, referee: Referee
    ) -> None:
        self._model, self._system, self._method, self._referee = model, system, method, referee
        self._watchdog = Watchdog(system, method.PATIENCE, model.pairs)

    def run(self, start: Point | None, watch: Watcher) -> Outcome:
        """The status `unbounded` here means only that there is a ray."""
        model = self._model
        point = start or self._persist(lambda: cold_start(model, self._system))
        if point is None:
            zeros = np.zeros(model.index.size)
            origin = self._assess(Point(np.zeros(model.size), zeros, zeros))
            return Outcome("failed", f"no starting point: {self._failure}", origin)
        self._balance(point)
        now = previous = self._best = self._assess(point)
        self._best_point, step = point, 0.0
        while True:
            mu = model.mu(point.t, point.z)
            stop = watch(now, mu, step)
            if now.merit < 1:
                return self._finish("")
            struggling = step < 0.9 or now.merit > 0.5 * previous.merit
            if struggling and (outcome := self._certify(now, previous)):
                return outcome
            if stop:
                return Outcome(*stop, self._best)
            if self._watchdog.has_stalled(now, self._best, mu):
                return self._finish("the iterations stalled")
            self._watchdog.review_linear_solver()
            if self._watchdog.is_jammed(self._best, step):
                point = widened(model, point)
                self._balance(point)
            stepped = self._step(point, now, mu)
            if stepped is None:
                return self._finish(self._failure)
            (point, step), previous = stepped, now
            now = self._keep_if_best(point)

    def _assess(self, point: Point) -> Assessment:
        return self._referee.assess(*self._model.presolved.restore(*self._model.unscaled(point)))

    def _keep_if_best(self, point: Point) -> Assessment:
        assessment, model = self._assess(point), self._model
        if assessment.gap_is_noise and (
            model.mu(point.t, point.z) * model.pairs < assessment.tolerances[2]
        ):
            assessment = polish.with_gap_closed(self._referee, assessment)
        if assessment.merit < self._best.merit:
            self._best, self._best_point = assessment, point
        return assessment

    def _balance(self, point: Point) -> None:
        model = self._model
        x, y = point.w[: model.n], np.r_[point.w[model.n :], point.z]
        primal, dual = model.ranks.max([norm_max(x), norm_max(y)])
        if primal > 0 and dual > 0:
            self._system.regularization.balance = min(max(dual / primal, 1 / BALANCE), BALANCE)

    def _step(self, point: Point, now: Assessment, mu: float) -> tuple[Point, float] | None:
        model, system = self._model, self._system
        gap = mu * model.pairs
        tolerances = np.maximum(now.tolerances, EPSILON * np.array(now.sizes))
        # A residual need not reach its tolerance much sooner than the gap reaches its own.
        lag = max(0.1, LEAD * gap / tolerances[2])
        system.allowance = Allowance(
            max(FORCING * now.errors[0], lag * tolerances[0]),
            max(FORCING * now.errors[1], lag * tolerances[1]),
            max(FORCING * max(now.errors[2], gap), 0.1 * tolerances[2]),
        )
        system.iterate = point.w
        least_mu = 0.01 * tolerances[2] / max(model.pairs, 1)
        return self._persist(lambda: self._method.step(point, least_mu))

    def _persist(self, attempt: Callable[[], T]) -> T | None:
        """The attempt's result, with ever sturdier linear algebra. None if nothing works."""
        while True:
            try:
                return attempt()
            except FactorizationError as error:
                self._failure = str(error)
                if not self._system.recover():
                    return None

    def _certify(self, now: Assessment, previous: Assessment) -> Outcome | None:
        """A diverging iterate, or its last change, may be a certificate."""
        model, referee = self._model, self._referee
        dx = now.x - previous.x
        if not model.is_linear:
            check_curvature(model.problem, dx, (model.diagonal / model.scale**2)[: model.n])
        if now.errors[0] > now.tolerances[0]:
            for y in (now.y - previous.y, now.y):
                if (proof := certificates.farkas_proof(referee, y, now.x)) is not None:
                    return Outcome("infeasible", "no point meets the constraints", now, proof)
        if now.errors[1] > now.tolerances[1]:
            ray = certificates.descent_ray(referee, dx, np.abs(np.r_[now.y, now.z]))
            if ray is not None:
                return Outcome("unbounded", "the objective falls without end", now, ray)
        return None

    def _finish(self, trouble: str) -> Outcome:
        model, choice = self._model, self._system.solver.choice
        cheap = choice.is_direct and choice.factor_seconds < choice.step_seconds
        if self._best.merit >= 1:
            if self._best.is_within(1e-4):
                self._polish()
        elif cheap and (
            self._best.leans_on_eps_rel or polish.is_undecided(model, self._best_point)
        ):
            self._polish()
        best = self._best
        if best.merit < 1 and not best.gap_is_below_rounding:
            return Outcome("optimal", "the residuals and the gap meet the tolerances", best)
        if best.is_within(CLOSE):
            why = "the gap's tolerance is below the objective's rounding error"
            return Outcome("inaccurate", why if best.gap_is_below_rounding else trouble, best)
        return Outcome("failed", trouble, best)

    def _polish(self) -> None:
        try:
            for candidate in polish.polished(self._model, self._system, self._best_point):
                if self._keep_if_best(candidate) is self._best and self._best.merit < 1:
                    return
        except FactorizationError:
            return  # the unpolished point stands
