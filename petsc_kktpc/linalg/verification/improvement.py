"""Go on from a host's answer by cycles of weighted GMRES, until it is right or nothing helps."""

import math

import numpy as np

from ...runtime.native import can_transpose
from .assessment import ROUNDING_SPREAD, Assessment, ratio
from .corrector import Corrector
from .shortfall import MOST_SHORTFALL, USUAL_SHORTFALL, shortfall_at
from .singularity import add_conflict, is_blown_up
from .verdict import Goal, Outcome
from .weighted_gmres import RESTART, Cycle

OVERSHOOT = 0.3  # a cycle aims this far past its goal, since a second one would cost far more
MOST_CYCLES = 12  # that meet their own goals. Each gains digits, so more are going in circles
TELLING_STEPS = 20  # the rate of a shorter cycle shows the restart, and not the preconditioner
NEAR = 10.0  # a residual within this factor of its target is worth a cycle, even if it seems noise
NOISE_OF_A_CYCLE = 30.0  # over that of one product, since a cycle adds up many
HIGH_LEVEL = 100.0  # a free level of so many times the multiplier's variation costs digits
STALL = 0.9  # a cycle that leaves this share of the residual has achieved nothing
LOPSIDED = 1e-4  # the least share of its usual residual that one cycle allows an equation


class Improvement:
    """For one right-hand side. Collective."""

    def __init__(self, corrector: Corrector, b: np.ndarray, goal: Goal, limit: int) -> None:
        self._equations, self._corrector = corrector.equations, corrector
        self._b, self._goal, self._limit = b, goal, limit
        self.iterations = self._cycles = 0
        self._has_tried = False
        self._last_step = np.zeros(self._equations.fields.counts.size)  # if it reached its goal
        self._aim = goal.error / corrector.shortfall  # for the estimated error
        self._reduction = OVERSHOOT  # that the next application should give, if it iterates

    def assess(self, x: np.ndarray) -> Assessment:
        self._reduction = OVERSHOOT
        return Assessment(self._equations, self._precondition, self._b, x)

    def run(self, now: Assessment) -> tuple[Outcome, Assessment]:
        now = best = self._sound_start(now)
        is_stalled = False
        while (error := self._error(now)) > self._aim or not self._meets_residual(now):
            if is_stalled:
                now.forgive_rounding(self._goal.worst_error)
                if now.is_all_rounding() and self._meets_residual(now, ROUNDING_SPREAD):
                    return self._outcome_at_rounding(now), now
                if now.is_extended or not self._finds_remedy(now):
                    return self._outcome_at_stall(now, best)
                self._cycles, now, is_stalled = 0, self._sound_start(self.assess(now.x)), False
            elif self.iterations >= self._limit:
                return Outcome.OUT_OF_ITERATIONS, now
            else:
                now, is_stalled = self._run_cycle(now, error)
                best = min(best, now, key=lambda answer: answer.residual_norm)
        return Outcome.CONFIRMED, now

    def run_in_extended_precision(self, now: Assessment) -> tuple[Outcome, Assessment]:
        """From an answer whose residual is as small as double precision allows."""
        self._goal = self._goal._replace(residual=max(self._goal.residual, now.residual_norm))
        self._cycles = 0
        return self.run(self.assess(now.x.astype(np.longdouble)))

    def _precondition(self, rhs: np.ndarray) -> np.ndarray:
        x = self._corrector.solve(rhs, self._equations.transposed, self._reduction)
        return self._equations.without_level(x)

    def _sound_start(self, now: Assessment) -> Assessment:
        """The weights come from x. A host can end on a huge null vector, or on next to nothing."""
        equations = self._equations
        if equations.level and not now.is_extended:
            lowered = equations.without_level(equations.without_level(now.x))  # once leaves its eps
            level, rest = (equations.norm(equations.level.right * x) for x in (now.x, lowered))
            now = self.assess(lowered) if level > HIGH_LEVEL * rest else now
        if not self._is_sound(now):
            now = self.assess(np.zeros(now.x.size))
        if np.any(now.field_errors()[~self._equations.fields.is_fixed] < 1):
            return now
        stepped = self.assess(now.whole_x + now.correction)
        return stepped if self._is_sound(stepped) else now

    def _is_sound(self, now: Assessment) -> bool:
        if now.residual_norm <= self._goal.residual:
            return True
        return math.isfinite(now.residual_norm) and not is_blown_up(now)

    def _error(self, now: Assessment) -> float:
        if self._goal.is_loose:
            return 0.0
        error = now.error()
        # What rounding causes takes an application to find, which a slight error is not worth.
        if error > self._aim and (self.iterations or error > self._aim**0.5):
            now.forgive_rounding(self._aim)
            error = now.error()
        return error if math.isfinite(error) else 1 / self._aim

    def _target(self, now: Assessment) -> float:
        """What is left of the tolerance beside an imbalance that is within it."""
        target = self._goal.residual
        return target - now.imbalance if now.imbalance < target else target

    def _meets_residual(self, now: Assessment, spread: float = 1.0) -> bool:
        """Or misses it only by rounding, with that much more room for chance."""
        target = self._target(now)
        if now.residual_norm <= target:
            return True
        if not self._has_tried and self._limit and now.residual_norm < NEAR * target:
            return False
        return now.norm_beyond_rounding(spread) <= target and self._is_sound(now)

    def _run_cycle(self, now: Assessment, error: float) -> tuple[Assessment, bool]:
        """The better answer, and whether another cycle would be in vain."""
        self._aim, before = min(self._aim, self._goal.error / USUAL_SHORTFALL), self.iterations
        cycle = Cycle(self._equations, self._precondition, self._allowed(now, error), now.residual)
        (has_reached, was_replaced), self._has_tried = self._iterate(cycle, now), True
        after = self.assess(now.whole_x + (step := cycle.correction()))
        after.take_over_from(now)
        left = cycle.norm(after.residual) / (cycle.start or math.nan)
        self._last_step = self._equations.fields.rms(step)[0] * has_reached
        self._cycles += has_reached
        if was_replaced:
            return self._sound_start(after if left < 1 else self.assess(now.whole_x)), False
        if left < 1:
            steps = self.iterations - before
            self._calibrate(now, left ** (1 / steps) if steps >= TELLING_STEPS else 0.0)
        has_gained = left < (2 * OVERSHOOT if has_reached else STALL)
        is_stalled = not has_gained or self._cycles >= MOST_CYCLES
        return after if left < 1 else now, is_stalled and self.iterations < self._limit

    def _allowed(self, now: Assessment, error: float) -> np.ndarray:
        """The residual that each equation may keep, so that a weighted norm of 1 is the goal."""
        share = self._equations.norm(ratio(now.residual, now.row_sizes))
        usual = share * OVERSHOOT * self._aim / max(error, OVERSHOOT**2 * self._aim) * now.row_sizes
        least = now.rounding_ahead() * math.sqrt(self._equations.size) / ROUNDING_SPREAD
        evenly = LOPSIDED * usual * ~self._equations.fields.fixed
        return np.maximum(np.clip(STALL * self._target(now), evenly, usual), least)

    def _iterate(self, cycle: Cycle, now: Assessment) -> tuple[bool, bool]:
        """Whether the cycle has reached its goal, and whether the preconditioner was replaced."""
        goal = min(1.0, OVERSHOOT * cycle.start)
        last = min(self._limit, self.iterations + RESTART)
        for norm in cycle.steps(now.correction):
            self.iterations += 1
            if norm <= goal:
                return True, False
            if self._corrector.watch(norm / goal):
                return False, True
            if self.iterations >= last:
                break
            self._reduction = goal / norm
        return False, False

    def _calibrate(self, before: Assessment, rate: float) -> None:
        """A cycle's step was the error, and so shows how far to trust the estimate."""
        estimated, found = before.field_errors().max(), before.field_errors(self._last_step).max()
        seen = 2 * found / estimated if 0 < estimated < found < math.inf else 0.0
        shortfall = min(max(seen, shortfall_at(rate)), MOST_SHORTFALL)
        self._aim = min(self._aim, self._goal.error / shortfall)

    def _finds_remedy(self, now: Assessment) -> bool:
        """A stronger preconditioner, or else equations that contradict each other."""
        corrector, other_way = self._corrector, not self._equations.transposed
        return corrector.strengthen("it stalled while a field was still wrong") or add_conflict(
            now, lambda rhs: corrector.solve(rhs, other_way, OVERSHOOT)
        )

    def _outcome_at_rounding(self, now: Assessment) -> Outcome:
        """A singular system has many solutions, and a step from one to another is no error."""
        equations, errors = self._equations, np.maximum(now.errors, self._last_step)
        errors = errors * (USUAL_SHORTFALL if now.is_extended else 1)  # nothing checks it again
        wrong = np.flatnonzero(~(now.field_errors(errors) <= self._goal.worst_error))
        if all(equations.annihilates(now.correction * equations.fields.mask(k)) for k in wrong):
            return Outcome.CONFIRMED
        return Outcome.ILL_CONDITIONED

    def _outcome_at_stall(self, now: Assessment, best: Assessment) -> tuple[Outcome, Assessment]:
        """With a matrix-free product, the cause may be its noise, or a conflict that is within the
        tolerance and could not be looked for."""
        goal = self._goal
        if can_transpose(self._equations.K.mat) or not self._is_sound(now):
            return Outcome.STALLED, best
        rest = now.norm_beyond_rounding(NOISE_OF_A_CYCLE)
        is_right = rest <= goal.worst_residual and now.field_errors().max() <= goal.worst_error
        return Outcome.CONFIRMED if is_right else Outcome.STALLED, now
