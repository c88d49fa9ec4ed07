"""What the check of an answer needs from a preconditioner."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...runtime.matrix import Operator
from ..system.system import System
from .equations import Equations
from .fields import Fields
from .precedent import Precedent
from .shortfall import shortfall_at


class Corrector(Protocol):
    """A preconditioner for some equations. Its last two methods say whether it has changed."""

    equations: Equations
    shortfall: float  # the factor by which a preconditioned residual may fall short of the error
    precedent: Precedent | None

    def solve(self, rhs: np.ndarray, transposed: bool, reduction: float) -> np.ndarray:
        """An inner iteration need not reduce the residual further than by `reduction`."""

    def watch(self, distance: float) -> bool:
        """After each iteration: the residual is so many times its goal."""

    def strengthen(self, why: str) -> bool: ...


class FixedCorrector:
    """For a PC that has nothing to fall back on.

    `apply` is the PC's own, and `rate` the share of the residual that each application has left.
    """

    precedent: Precedent | None = None

    def __init__(
        self,
        system: System,
        apply: Callable[[np.ndarray, bool], np.ndarray],
        amat: Operator,
        transposed: bool,
        rate: float,
    ) -> None:
        self._apply, self.shortfall = apply, shortfall_at(rate)
        self.equations = Equations(amat, Fields(system), transposed)

    def solve(self, rhs: np.ndarray, transposed: bool, reduction: float) -> np.ndarray:
        return self._apply(rhs, transposed)

    def watch(self, distance: float) -> bool:
        return False

    def strengthen(self, why: str) -> bool:
        return False
