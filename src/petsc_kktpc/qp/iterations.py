"""The loop that every outer method runs in: assess, stop or step, recover from failures."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ..errors import FactorizationError
from ..linalg.parallel import norm_max
from . import certificates, polish
from .convexity import check_curvature
from .model import Model, Point
from .newton import Allowance, NewtonSystem
from .regularization import E
from .start import cold_start, widened
from .termination import EPSILON, Assessment, Referee

CLOSE = 1e-6  # relative errors below which a stalled solve is inaccurate, not failed
DIVERGING = 1e3  # growth of μ, or of the iterate, after which certificates are looked for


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
    def __init__(self, model: Model, system: NewtonSystem, method: Method, referee: Referee) -> None:
        self._model, self._system, self._method, self._referee = model, system, method, referee
        self._least_errors = np.full(4, np.inf)
        self._idle = self._misses = self._short_steps = self._widenings = 0
        self._steps_before = system.solver.steps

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
            if step < 0.9 or now.merit > 0.5 * previous.merit:
                if outcome := self._certify(now, previous):
                    return outcome
            if stop:
                return Outcome(*stop, self._best)
            if self._has_stalled(now, mu):
                return self._finish("the iterations stalled")
            self._review_linear_solver()
            point = self._unjammed(point, step)
            stepped = self._step(point, now, mu)
            if stepped is None:
                return self._finish(self._failure)
            (point, step), previous = stepped, now
            now = self._keep_if_best(point)

    def _assess(self, point: Point) -> Assessment:
        return self._referee.assess(*self._model.presolved.restore(*self._model.unscaled(point)))

    def _keep_if_best(self, point: Point) -> Assessment:
        assessment = self._assess(point)
        if assessment.merit < self._best.merit:
            self._best, self._best_point = assessment, point
        return assessment

    def _balance(self, point: Point) -> None:
        model = self._model
        x, y = point.w[: model.n], np.r_[point.w[model.n :], point.z]
        primal, dual = model.ranks.max([norm_max(x), norm_max(y)])
        if primal > 0 and dual > 0:
            limit = E("BAL", 1e4)
            self._system.regularization.balance = float(np.clip(dual / primal, 1 / limit, limit))

    def _step(self, point: Point, now: Assessment, mu: float) -> tuple[Point, float] | None:
        model, system = self._model, self._system
        # Errors need fall no faster than the complementary products do.
        gap, tolerances = mu * model.pairs, np.maximum(now.tolerances, EPSILON * np.array(now.sizes))
        lag = min(gap / tolerances[2], max(now.errors[0] / tolerances[0], now.errors[1] / tolerances[1]) * E("LAG", 1e30))
        lag = max(0.1, E("LAGF", 1e-3) * lag)
        system.allowance = Allowance(
            max(E("ETA", 0.01) * now.errors[0], lag * tolerances[0]),
            max(E("ETA", 0.01) * now.errors[1], lag * tolerances[1]),
            max(E("ETAG", 0.01) * max(now.errors[2], gap), 0.1 * tolerances[2]),
        )
        system.iterate = point.w
        least_mu = E("LMU", 0.01) * tolerances[2] / max(model.pairs, 1)
        return self._persist(lambda: self._method.step(point, least_mu))

    def _unjammed(self, point: Point, step: float) -> Point:
        self._short_steps = self._short_steps + 1 if step < E("JAM", 0.1) else 0
        if self._short_steps < E("JAMN", 5) or self._widenings >= E("WN", 3) or self._best.is_within(1e-8):
            return point
        self._short_steps, self._idle, self._widenings = 0, 0, self._widenings + 1
        self._least_errors[:] = np.inf
        point = widened(self._model, point)
        self._balance(point)
        return point

    def _persist(self, attempt):  # type: ignore[no-untyped-def]
        """The attempt's result, with ever sturdier linear algebra. None if nothing works."""
        while True:
            try:
                return attempt()
            except FactorizationError as error:
                self._failure = str(error)
                if not self._system.recover():
                    return None

    def _review_linear_solver(self) -> None:
        """Move up if solves keep missing their allowance, or cost more than the next choice."""
        system, solver = self._system, self._system.solver
        steps, self._steps_before = solver.steps - self._steps_before, solver.steps
        missed, system.missed_allowance = system.missed_allowance, False
        if len(solver.ladder) == 1:
            return
        now, later = solver.ladder[:2]
        ratio = now.iteration_seconds(steps) / later.iteration_seconds()
        dearer = later.is_direct and ratio > 1.3
        # A miss near rounding level does no harm, so a costly move waits for a real stall.
        harmful = missed and (self._idle >= 2 or (now.is_direct and ratio > 0.5))
        self._misses = self._misses + 1 if dearer or harmful else 0
        if self._misses >= 2:
            solver.move_up()
            self._misses = self._idle = 0

    def _has_stalled(self, now: Assessment, mu: float) -> bool:
        # Only an error that is still too large can show progress.
        errors = np.array([*now.errors, mu * self._model.pairs])
        floors = np.maximum(now.tolerances, 10 * EPSILON * np.array(now.sizes))
        errors = np.maximum(errors, floors[[0, 1, 2, 2]])
        progress = errors < 0.8 * self._least_errors
        self._least_errors[progress] = errors[progress]
        self._idle = 0 if progress.any() else self._idle + 1
        patience = self._method.PATIENCE
        if self._best.is_within(1e-11) and errors[3] == floors[2]:  # only rounding is left
            patience //= 15 if self._best.gap_is_below_rounding else 4
        return self._idle >= patience or not np.isfinite(errors).all()

    def _certify(self, now: Assessment, previous: Assessment) -> Outcome | None:
        """A diverging iterate, or its last change, may be a certificate."""
        model, referee = self._model, self._referee
        dx = now.x - previous.x
        if not model.is_linear:
            check_curvature(model.problem, dx, (model.diagonal / model.scale**2)[: model.n])
        if now.errors[0] > now.tolerances[0]:
            for y, z in ((now.y - previous.y, now.z - previous.z), (now.y, now.z)):
                if (proof := certificates.farkas_proof(referee, y, now.x)) is not None:
                    return Outcome("infeasible", "no point meets the constraints", now, proof)
        if now.errors[1] > now.tolerances[1]:
            ray = certificates.descent_ray(referee, dx, np.abs(np.r_[now.y, now.z]))
            if ray is not None:
                return Outcome("unbounded", "the objective falls without end", now, ray)
        return None

    def _finish(self, trouble: str) -> Outcome:
        model, choice = self._model, self._system.solver.choice
        cheap = choice.solves_exactly and choice.factor_seconds < choice.step_seconds
        if self._best.merit >= 1:
            if self._best.is_within(1e-4):
                self._polish()
        elif cheap and polish.is_undecided(model, self._best_point):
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
