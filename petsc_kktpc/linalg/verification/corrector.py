"""What the check of an answer needs from a preconditioner."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from ...runtime.matrix import Operator
from ...runtime.parallel import fetch
from ..saddle.blocks import Blocks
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


def _fields(blocks: Blocks) -> Fields:
    comm, primal, own = blocks.comm, blocks.is_primal, np.abs(blocks.diagonal)
    squares = np.where(blocks.column == blocks.row + blocks.first, 0.0, blocks.values**2)

    def complement(diagonal: np.ndarray, others: np.ndarray) -> np.ndarray:
        """The diagonal that eliminating the others would add."""
        weights = np.divide(1.0, diagonal, out=np.zeros(own.size), where=others & (diagonal > 0))
        return np.bincount(blocks.row, squares * fetch(comm, weights, blocks.column), own.size)

    diagonal = own + ~primal * complement(own, primal)
    diagonal = np.where(diagonal > 0, diagonal, complement(diagonal, ~primal))
    fixed = (own > 0) & (np.bincount(blocks.row, squares, own.size) == 0)
    return Fields(comm, primal, fixed, np.where(diagonal > 0, diagonal, 1.0))


class FixedCorrector:
    """For a PC that has nothing to fall back on.

    `apply` is the PC's own, and `rate` the share of the residual that each application has left.
    """

    precedent: Precedent | None = None

    def __init__(
        self,
        blocks: Blocks,
        apply: Callable[[np.ndarray, bool], np.ndarray],
        amat: Operator,
        transposed: bool,
        rate: float,
    ) -> None:
        self._apply, self.shortfall = apply, shortfall_at(rate)
        self.equations = Equations(amat, _fields(blocks), transposed)

    def solve(self, rhs: np.ndarray, transposed: bool, reduction: float) -> np.ndarray:
        return self._apply(rhs, transposed)

    def watch(self, distance: float) -> bool:
        return False

    def strengthen(self, why: str) -> bool:
        return False
