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
from .convergence import Progress
from .inverse import AutoInverse
from .level import WeakLevel, free_level, weak_level
from .measure import Measurements


def _fields(measured: Measurements, diagonal: np.ndarray) -> Fields:
    system = measured.system
    signatures = measured.is_constrained, *(() if system.symmetric else measured.lopsidedness)
    named = system.named_fields
    return Fields(
        system.comm, system.is_primal, system.fixed, diagonal, system.row_scale, signatures, named
    )


class AutoCorrector:
    """It falls back as it would under a flexible host. `apply` is the PC's own, which counts."""

    def __init__(
        self,
        inverse: AutoInverse,
        apply: Callable[[np.ndarray, bool], np.ndarray],
        amat: Operator,
        transposed: bool,
        limit: int,
    ) -> None:
        self._inverse, self._apply, self._left = inverse, apply, limit
        self._progress, measured = Progress(inverse.choice, 1.0, limit), inverse.measured
        level = None if transposed else measured.remembered(free_level)
        diagonal = 1 / np.square(measured.scales)
        is_copy = inverse.system.is_copy_of(amat.mat)
        if inverse.precedent and not (is_copy and inverse.precedent.suits(diagonal, transposed)):
            inverse.precedent = None
        fields = inverse.precedent.fields if inverse.precedent else _fields(measured, diagonal)
        self.equations = Equations(amat, fields, transposed, level)
        self._conjecture, self._patience = level, inverse.proven_iterations
        if not is_copy:
            self.equations.refutes_level()
        # An approximation of S leaves outliers: it keeps only the diagonal of a dense row, and it
        # takes A for the transpose of Aᵀ.
        is_unlike_s = measured.dense_count or not inverse.system.symmetric_constraints
        has_outliers = is_unlike_s and inverse.choice.strategy != "direct"
        self.shortfall = MOST_SHORTFALL if has_outliers else shortfall_at(inverse.rate)

    @property
    def precedent(self) -> Precedent | None:
        return self._inverse.precedent

    @precedent.setter
    def precedent(self, precedent: Precedent | None) -> None:
        self._inverse.precedent = precedent

    @cached_property
    def _weak_level(self) -> WeakLevel | None:
        equations, level = self.equations, self._conjecture
        if level and can_transpose(equations.K.mat):  # Amat holds what the copy leaves free
            return WeakLevel(*level, equations.K.mult_transpose(level.left))
        return weak_level(self._inverse.measured, equations.transposed)

    def solve(self, rhs: np.ndarray, transposed: bool, reduction: float) -> np.ndarray:
        inverse, equations = self._inverse, self.equations
        inverse.context.tolerance = inner_tolerance(reduction)
        x = self._apply(rhs, transposed)
        knows_level = inverse.choice.strategy == "direct" and not self._conjecture
        if knows_level or equations.level or transposed != equations.transposed:
            return x
        return self._weak_level.corrected(inverse.measured, rhs, x) if self._weak_level else x

    def watch(self, distance: float) -> bool:
        inverse = self._inverse
        inverse.accounts.note_iterations(inverse.choice, 1)
        self._progress.norms.append(distance)
        self._left -= 1
        # A restart in other weights begins slowly, even with a preconditioner that does well.
        is_early = len(self._progress.norms) < self._patience
        complaint = (
            self._progress.complaint(inverse.rival) if inverse.rival and not is_early else ""
        )
        return bool(complaint) and self.strengthen(complaint)

    def strengthen(self, why: str) -> bool:
        if self._inverse.rival is None:
            return False
        self._inverse.fall_back(why)
        self._patience = 0
        self._progress = Progress(self._inverse.choice, 1.0, self._left)
        return True
