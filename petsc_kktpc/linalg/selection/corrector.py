"""What the check of an answer needs from AutoPC: fields, and a preconditioner that can change."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...runtime.context import inner_tolerance
from ...runtime.matrix import Operator
from ...runtime.native import can_transpose
from ..verification.equations import Equations
from ..verification.fields import Fields
from ..verification.precedent import Precedent
from ..verification.shortfall import MOST_SHORTFALL, shortfall_at
from .controller import Controller
from .convergence import Progress
from .level import WeakLevel, free_level, weak_level


class AutoCorrector:
    """It falls back as it would under a flexible host. `apply` is the PC's own, which counts.
    `is_copy` says that the system is `amat` as it now is."""

    def __init__(
        self,
        controller: Controller,
        apply: Callable[[np.ndarray, bool], np.ndarray],
        amat: Operator,
        is_copy: bool,
        transposed: bool,
        limit: int,
    ) -> None:
        self._controller, self._apply, self._left = controller, apply, limit
        self._progress = Progress(controller.choice, 1.0, limit)
        found = controller.system.properties
        level = None if transposed else found.remembered(free_level)
        precedent = controller.precedent
        if precedent and not (is_copy and precedent.suits(found.host_diagonal, transposed)):
            controller.precedent = precedent = None
        fields = precedent.fields if precedent else Fields(controller.system)
        self.equations = Equations(amat, fields, transposed, level)
        self._conjecture, self._patience = level, controller.proven_iterations
        if not is_copy:
            self.equations.refutes_level()
        built, self.shortfall = controller.preconditioner, MOST_SHORTFALL
        if built is not None and not built.has_outliers:
            self.shortfall = max(shortfall_at(controller.rate), built.least_shortfall)

    @property
    def precedent(self) -> Precedent | None:
        return self._controller.precedent

    @precedent.setter
    def precedent(self, precedent: Precedent | None) -> None:
        self._controller.precedent = precedent

    @cached_property
    def _weak_level(self) -> WeakLevel | None:
        equations, level = self.equations, self._conjecture
        if level and can_transpose(equations.K.mat):  # Amat holds what the copy leaves free
            return WeakLevel(*level, equations.K.mult_transpose(level.left))
        return weak_level(self._controller.system, equations.transposed)

    def solve(self, rhs: np.ndarray, transposed: bool, reduction: float) -> np.ndarray:
        controller, equations = self._controller, self.equations
        controller.context.tolerance = inner_tolerance(reduction)
        x = self._apply(rhs, transposed)
        knows_level = controller.choice.estimate.is_exact and not self._conjecture
        if knows_level or equations.level or transposed != equations.transposed:
            return x
        return self._weak_level.corrected(controller.system, rhs, x) if self._weak_level else x

    def watch(self, distance: float) -> bool:
        controller = self._controller
        controller.ledger.note_iterations(controller.choice, 1)
        self._progress.norms.append(distance)
        self._left -= 1
        # A restart in other weights begins slowly, even with a preconditioner that does well.
        is_early = len(self._progress.norms) < self._patience
        complaint = "" if is_early else controller.reason_against(self._progress.complaint)
        return bool(complaint) and self.strengthen(complaint)

    def strengthen(self, why: str) -> bool:
        if self._controller.fallback(is_final=True) is None:
            return False
        self._controller.fall_back(why)
        self._patience = 0
        self._progress = Progress(self._controller.choice, 1.0, self._left)
        return True
