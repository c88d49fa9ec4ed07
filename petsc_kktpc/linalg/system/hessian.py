"""The cheap matrix G that stands in for H."""

from functools import cached_property

import numpy as np

from ...runtime.options import Option
from ...runtime.parallel import fetch
from .system import System

HESSIAN = Option(
    "pc_kkt_hessian",
    "diagonal",
    "What stands in for H",
    ("diagonal", "identity", "enhanced_diagonal", "enhanced_tridiagonal", "full"),
)
ZERO_STAND_IN = 1e-6  # for a zero on the diagonal, relative to a typical entry


class HessianChoice:
    """G's pattern: the diagonal, and the off-diagonal entries of H that `kept` lists."""

    def __init__(self, blocks: System, kind: str) -> None:
        self._blocks, self.kind = blocks, kind
        self.keeps_all = kind == "full" or blocks.h_is_diagonal
        if kind == "enhanced_tridiagonal":
            self.is_diagonal = not blocks.comm.any(self.kept.size)
        else:
            self.is_diagonal = kind != "full" or blocks.h_is_diagonal

    @cached_property
    def _keeps(self) -> np.ndarray:
        blocks, entries = self._blocks, self._blocks.h_entries
        if self.kind != "enhanced_tridiagonal":
            return np.full(entries.size, self.kind == "full")
        number = blocks.numbers_in_block()
        column = fetch(blocks.comm, number, blocks.column[entries])
        return np.abs(column - number[blocks.row[entries]]) == 1

    @cached_property
    def kept(self) -> np.ndarray:
        return self._blocks.h_entries[self._keeps]

    @cached_property
    def _dropped(self) -> np.ndarray:
        return self._blocks.h_entries[~self._keeps]

    def diagonal(self, zero: float = ZERO_STAND_IN) -> np.ndarray:
        """G's diagonal on the local primal unknowns. It is positive unless G is H itself."""
        blocks = self._blocks
        g = blocks.diagonal[blocks.primal]
        if self.kind == "identity":
            return np.ones_like(g)
        if self.kind.startswith("enhanced"):
            dropped = np.abs(blocks.values[self._dropped])
            g = g + np.bincount(blocks.row[self._dropped], dropped, blocks.size)[blocks.primal]
        return g if self.kind == "full" and not self.is_diagonal else positive(blocks, g, zero)


def positive(blocks: System, g: np.ndarray, zero: float = ZERO_STAND_IN) -> np.ndarray:
    """Magnitudes, with `zero` times a typical one in place of each zero."""
    g = np.abs(g)
    if blocks.comm.any(not g.all()):
        logs, count = blocks.comm.sum([np.log(g[g > 0]).sum(), np.count_nonzero(g)])
        g[g == 0] = zero * np.exp(logs / count) if count else 1.0
    return g
