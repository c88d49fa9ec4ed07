"""Judge from a solve's residuals whether another method would finish sooner."""

import math
from itertools import pairwise

from .plan import Candidate

LEAST_ITERATIONS = 5
LOW_LIMIT = 50  # a host that allows fewer iterations wants a rough answer, and not a factorisation
# In shares of the next method's whole cost. Residuals often stall before they fall, so a forecast
# is believed only after some patience. Past the whole cost, only a near finish is waited for.
PATIENCE, NEAR_FINISH, LATE = 0.15, 0.3, 0.5
OVERSHOOT = 0.1  # of the target. A residual that falls further says nothing of the rate
LAST_DIGITS, ENDLESS = 1e-14, 1e6  # a relative change that is rounding; iterations


class Progress:
    """One method's residual norms in one solve."""

    def __init__(self, now: Candidate, target: float, iteration_limit: int) -> None:
        self._now, self._target, self._limit = now, target, iteration_limit
        self.norms: list[float] = []

    def forecast(self) -> float:
        """The iterations still to come, at the rate of the later ones so far."""
        norms, half, third = self.norms, len(self.norms) // 2, len(self.norms) // 3
        if norms[-1] <= self._target:
            return 0.0
        # A minimal residual stays flat while the iterates' own residuals come down from above it,
        # as on badly scaled rows. Theirs can be had from its last digits.
        ends = norms[-1 - 2 * third], norms[-1 - third], norms[-1]
        hidden = [
            b / math.sqrt(1 - (b / a) ** 2) if b < (1 - LAST_DIGITS) * a else math.inf
            for a, b in pairwise(ends)
        ]
        return min(
            self._extrapolated(norms[-1 - half], norms[-1], half),
            self._extrapolated(hidden[0], hidden[1], third),
        )

    def _extrapolated(self, earlier: float, last: float, iterations: int) -> float:
        if not 0 < self._target < last < earlier < math.inf:
            return math.inf
        return iterations * math.log(last / self._target) / math.log(earlier / last)

    def digits(self, to_target: bool) -> float:
        """How far the residual has fallen, or had to."""
        end = self._target if to_target else max(self.norms[-1], OVERSHOOT * self._target)
        return math.log10(self.norms[0] / end) if 0 < end < self.norms[0] < math.inf else 0.0

    def doubt(self, fallback: Candidate) -> str:
        """Nothing, if it is on course to beat the fallback by far."""
        is_clear = self.forecast() * self._now.iteration_seconds < NEAR_FINISH * fallback.seconds
        return "" if is_clear else "it is too early to tell"

    def overrun(self, fallback: Candidate) -> str:
        """The same as `complaint`, but later, for a host whose solve a change would end."""
        spent = (len(self.norms) - 1) * self._now.iteration_seconds
        is_late = spent > LATE * fallback.seconds or 2 * len(self.norms) > self._limit
        return self.complaint(fallback) if is_late else ""

    def review(self, fallback: Candidate, failed: bool) -> str:
        """After the solve: why the fallback should take the next one, or nothing."""
        done = len(self.norms) - 1
        if failed and (done < self._limit or self._limit >= LOW_LIMIT):
            return f"a solve failed after {done} iterations"
        too_slow = done * self._now.iteration_seconds > 2 * fallback.seconds
        return (
            f"a solve took {done} iterations"
            if too_slow and done > 2 * self._now.iterations
            else ""
        )

    def complaint(self, fallback: Candidate) -> str:
        """Why the fallback should take over, or nothing."""
        done = len(self.norms) - 1
        if done < LEAST_ITERATIONS:
            return ""
        to_come, unit = self.forecast(), self._now.iteration_seconds / fallback.seconds
        allowed = NEAR_FINISH if done * unit > 1 else 1.0
        too_slow = done * unit > PATIENCE and to_come * unit > allowed
        runs_out = (
            self._limit >= LOW_LIMIT and 2 * done > self._limit and done + to_come > self._limit
        )
        if not (too_slow or runs_out):
            return ""
        more = f"about {to_come:.0f} more" if to_come < ENDLESS else "no end"
        return f"after {done} iterations there seemed to be {more} to come"
