"""Notice when the iterations stall, their steps stay short, or the linear solver fails them."""

import numpy as np

from ..data.parameters import PARAMETERS
from ..kkt.reduced import NewtonSystem
from .termination import EPSILON, Assessment


class StagnationSafeguard:
    def __init__(self, system: NewtonSystem, patience: int, pairs: int) -> None:
        self._system, self._patience, self._pairs = system, patience, pairs
        self._least_errors = np.full(4, np.inf)
        self._idle = self._complaints = self._short_steps = self._recentrings = 0
        self._iterations_before, self._stepped = system.solver.iterations, False

    def has_stalled(self, now: Assessment, best: Assessment, mu: float) -> bool:
        # Only an error that is above both its tolerance and its rounding can show progress.
        floors = np.maximum(now.tolerances, 10 * EPSILON * np.array(now.sizes))
        errors = np.maximum([*now.errors, mu * self._pairs], floors[[0, 1, 2, 2]])
        progress = errors < PARAMETERS.progress * self._least_errors
        if self._stepped:  # a start may have a residual of zero, which the first step gives up
            self._least_errors[progress] = errors[progress]
        self._stepped = True
        self._idle = 0 if progress.any() else self._idle + 1
        patience = self._patience
        if best.is_within(1e-11) and errors[3] == floors[2]:  # only rounding is left
            patience //= 15 if best.gap_is_below_rounding else 4
        return self._idle >= max(patience, 2) or not np.isfinite(errors).all()

    def needs_recentring(self, best: Assessment, step: float) -> bool:
        """Whether steps have been short for so long that the iterate should be re-centred."""
        self._short_steps = self._short_steps + 1 if step < PARAMETERS.recentring_step else 0
        if (
            self._short_steps < PARAMETERS.recentring_after
            or self._recentrings == PARAMETERS.most_recentrings
        ):
            return False
        if best.is_within(1e-8):
            return False
        self._short_steps, self._idle, self._recentrings = 0, 0, self._recentrings + 1
        self._least_errors[:] = np.inf
        return True

    def review_linear_solver(self) -> None:
        """Fall back if solves keep missing the forcing terms, or cost more than the next choice."""
        system, solver = self._system, self._system.solver
        iterations, self._iterations_before = (
            solver.iterations - self._iterations_before,
            solver.iterations,
        )
        missed, system.missed_forcing_terms = system.missed_forcing_terms, False
        now = solver.choice
        is_late = (
            now.iteration_seconds(iterations) > PARAMETERS.disappointment * now.iteration_seconds()
        )
        later = solver.fallbacks.later(is_final=is_late and not now.factors_last)
        if later is None:
            return
        # Until it has been ordered, the fallback counts as too dear to be worth a change for speed.
        ratio = later.is_priced * now.iteration_seconds(iterations) / later.iteration_seconds()
        slower = later.is_direct and ratio > PARAMETERS.slower
        # A miss near rounding level does no harm, so a costly move waits for a real stall.
        harmful = missed and (self._idle >= 2 or (now.is_direct and ratio > PARAMETERS.affordable))
        self._complaints = self._complaints + 1 if slower or harmful else 0
        if self._complaints >= 2:
            solver.fall_back()
            self._complaints = self._idle = 0
