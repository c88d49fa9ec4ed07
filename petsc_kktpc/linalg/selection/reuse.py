"""When an old preconditioner should serve a new matrix, by a model of the work.

The *drift* is how far the matrix has moved since the preconditioner was built, relative to its
size. An old preconditioner is taken to need `sensitivity` × √drift more iterations for each digit
of accuracy than a fresh one. Both figures are learnt from the solves.
"""

import math

import numpy as np

PRIOR_SENSITIVITY = 3.0
# A large drift can be harmless, which only a trial shows. One that fails costs so many iterations,
# and may take these shares of the first rebuild's work and of all later work.
TRIAL_ITERATIONS, FIRST_TRIAL, LATER_TRIALS = 6, 0.6, 0.04
LIKE_A_TRIAL = 0.5  # a reuse that is predicted to lose this share of what is tolerated
OLDEST = 100  # systems, past which a longer life saves next to nothing


class ReuseRule:
    """For one method. Times are modelled seconds."""

    def __init__(self, rebuild: float, iteration: float, iterations: float, digits: float) -> None:
        self.rebuild_seconds, self.iteration_seconds = rebuild, iteration
        self.digits, self._per_digit = digits, iterations / digits
        self._sensitivity = PRIOR_SENSITIVITY
        self.age, self._lost = 1, 0.0  # since the last rebuild
        self._savings, self._is_trial = FIRST_TRIAL * rebuild, False
        self.proven_drift = 0.0  # the greatest at which it has worked as predicted

    @property
    def fresh_iterations(self) -> float:
        return max(1.0, self._per_digit * self.digits)

    def extra_iterations(self, drift: float) -> float:
        return self.digits * self._sensitivity * math.sqrt(drift)

    @property
    def tolerated_iterations(self) -> float:
        """The mean loss of a system is least if we rebuild when the next would lose more."""
        return (self.rebuild_seconds + self._lost) / self.age / self.iteration_seconds

    @property
    def affords_trial(self) -> bool:
        return self._savings >= TRIAL_ITERATIONS * self.iteration_seconds

    def note_reuse(self, drift: float) -> None:
        share = self.extra_iterations(drift) / self.tolerated_iterations
        self.age, self._is_trial = self.age + 1, share > 1
        if share > LIKE_A_TRIAL:  # this solve will tell what a trial would
            self._savings = 0.0

    def note_rebuild(self) -> None:
        self.age, self._lost = 1, 0.0
        work = self.rebuild_seconds + self.fresh_iterations * self.iteration_seconds
        self._savings += LATER_TRIALS * work

    def note_solve(self, iterations: float, digits: float, drift: float | None) -> None:
        """`drift` is None for a fresh preconditioner."""
        self.digits = max(digits, 1.0)
        if drift is None:
            if digits > 1:
                self._per_digit = iterations / digits
            return
        extra = max(iterations - self.fresh_iterations, 0.0)
        self._lost += extra * self.iteration_seconds
        if drift > 0 and digits > 0:
            # Iterations come whole, so the last one may not be the drift's doing.
            unit = self.digits * math.sqrt(drift)
            least, most = (extra - 1) / unit, max(extra, 0.5) / unit
            if self._sensitivity < least:
                self._sensitivity = (least + most) / 2
            elif self._sensitivity > most:
                self._sensitivity = most if self._is_trial else math.sqrt(most * self._sensitivity)
        if extra < self.rebuild_seconds / self.iteration_seconds:
            self.proven_drift = max(self.proven_drift, drift)

    def steady_seconds(self, step: float, digits: float) -> float:
        """A system's mean time if each drifts by `step`, under the best interval of rebuilding."""
        ages = np.arange(OLDEST)
        extra = digits * self._sensitivity * np.sqrt(step * ages)
        losses = (self.rebuild_seconds + self.iteration_seconds * extra.cumsum()) / (ages + 1)
        return float(losses.min()) + self.iteration_seconds * max(1.0, self._per_digit * digits)
