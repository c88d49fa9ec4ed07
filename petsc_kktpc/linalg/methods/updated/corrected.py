"""The inverse of K itself, from the factors of a seed that differs on a few diagonal entries."""

import numpy as np
import scipy.sparse as sp

from ....runtime.context import Context
from ...system.blocks import Change
from ...system.system import System
from ..exact.inverse import ExactInverse
from .woodbury import Woodbury


class DiagonalWoodbury(Woodbury):
    """Corrects the whole matrix in place of S: the columns of U are unit vectors."""

    def _all_columns(self) -> sp.csr_matrix:
        blocks = self._elimination.blocks
        return sp.eye(blocks.size, blocks.n + blocks.m, blocks.first, format="csr")

    def _solve_seed(self, rhs: np.ndarray) -> np.ndarray:
        return self._route.solve(rhs) if rhs.ndim == 1 else self._route.solve_block(rhs)


class CorrectedInverse(ExactInverse):
    """Refactorises, unless `corrects` promises that only the diagonal differs from the seed's.

    Then every changed entry goes into the correction, so the result is exact, on either route
    and for any H. An unsafe correction raises FactorizationError.
    """

    def __init__(self, blocks: System, context: Context) -> None:
        super().__init__(blocks, context)
        self.corrects = False
        self._correction: Woodbury | None = None

    def update(self, change: Change) -> None:
        stats = self.context.stats
        if not self.corrects or change > Change.DIAGONAL_BLOCKS:
            self._correction, stats.rank = None, 0
            super().update(change)
            self._seed_diagonal = self.blocks.diagonal.copy()
            return
        changes = self.blocks.diagonal - self._seed_diagonal
        changed = np.flatnonzero(changes)
        with stats.timing("update"):
            self._correction = self._correction or DiagonalWoodbury(self.elimination, self.route)
            self._correction.correct(changed, changes[changed])
        stats.updates += 1
        stats.rank = self._correction.rank

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return super().solve(rhs) if self._correction is None else self._correction.solve(rhs)
