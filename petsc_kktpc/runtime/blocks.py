"""The incomplete factorisation of blocks.c. It needs the compiled library."""

import numpy as np
import scipy.sparse as sp

from .graphs import csr_record
from .kernels import call, flushing_denormals, record
from .matrix import Rows

LARGEST_BLOCK, MOST_IN_BLOCK, LANES = 6, 8, 4  # as in blocks.c


class BlockPattern:
    """`members` has each node's unknowns, in the order of elimination and padded with -1. `lower`
    is the strict lower triangle of the nodes' symmetric graph, in that order."""

    def __init__(self, members: np.ndarray, lower: sp.csr_matrix, unknowns: int) -> None:
        upper = lower.T.tocsr()
        both = sp.vstack([upper.T.tocsr(), upper[::-1]], "csr")  # the transposition sorts
        self.indptr, self.columns = (a.astype(np.int32) for a in (both.indptr, both.indices))
        self.longest = int((np.diff(lower.indptr) + np.diff(upper.indptr)).max(initial=0))
        self.members = np.ascontiguousarray(members, np.int32)
        node, slot = np.nonzero(members >= 0)
        self.slots = np.full(unknowns, -1, np.int32)
        self.slots[members[node, slot]] = MOST_IN_BLOCK * node + slot
        # A vector of blocks ends in zeros, which also serve the unknowns that are in no node.
        self.sources = np.r_[self.members.ravel(), [-1] * LANES].astype(np.intp)
        self.places = np.full(unknowns, -1)
        self.places[members[node, slot]] = members.shape[1] * node + slot


class BlockFactors:
    """Of E A E, where E holds the `scales`. Each diagonal block grows by the mean of its unknowns'
    `shifts`, as a share. With none it is symmetric Gauss–Seidel."""

    def __init__(
        self,
        pattern: BlockPattern,
        A: Rows,
        scales: np.ndarray,
        shifts: np.ndarray | None,
        is_symmetric: bool = False,
    ) -> None:
        self._pattern, (count, size) = pattern, pattern.members.shape
        self._scales = np.r_[scales, 0.0][pattern.sources]
        self._is_symmetric = bool(is_symmetric)
        skipped = int(pattern.indptr[count]) * self._is_symmetric
        values = np.empty(size**2 * (pattern.columns.size - skipped) + LANES, np.float32)
        values[-LANES:], inverses = 0, np.zeros(size**2 * count + LANES)
        arrays = pattern.indptr, pattern.columns, values, inverses
        self._record = record(count, size, self._is_symmetric, skipped, *arrays)
        means = np.zeros(count)
        if shifts is not None:
            present = np.count_nonzero(pattern.members >= 0, axis=1)
            means = np.r_[shifts, 0.0][pattern.members].sum(axis=1) / present
        source = record(pattern.members, pattern.slots, scales, means, shifts is not None)
        row = np.empty((pattern.longest + 2) * size * MOST_IN_BLOCK)
        with flushing_denormals():
            call("factor_blocks", self._record, csr_record(A), source, np.zeros(count, "i4"), row)

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        x = rhs.take(self._pattern.sources) if rhs.size else np.zeros(LANES)
        x *= self._scales
        transposed &= not self._is_symmetric
        call("solve_blocks_transposed" if transposed else "solve_blocks", self._record, x)
        x *= self._scales
        return x.take(self._pattern.places)
