"""Move the items of a distributed array to other ranks and back, and copy a matrix's rows."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp

from .matrix import Matrix, Rows
from .parallel import Communicator


class Redistribution:
    """Items that arrive on one rank keep their order. Every method is collective."""

    def __init__(self, comm: Communicator, destinations: np.ndarray) -> None:
        self._comm, self._order = comm, np.argsort(destinations, kind="stable")
        counts = np.bincount(destinations, minlength=comm.size)
        self._sent, self._received = np.cumsum(counts), np.cumsum(comm.exchange(counts.tolist()))
        first = comm.offset(int(self._received[-1]))
        self.share = slice(first, first + int(self._received[-1]))

    def new_numbers(self) -> np.ndarray:
        """For the items that were here before."""
        return self.back(np.arange(self.share.start, self.share.stop))

    def forward(self, values: np.ndarray) -> np.ndarray:
        return np.concatenate(self._comm.exchange(np.split(values[self._order], self._sent[:-1])))

    def back(self, values: np.ndarray) -> np.ndarray:
        result = np.empty(self._order.size, values.dtype)
        parts = self._comm.exchange(np.split(values, self._received[:-1]))
        result[self._order] = np.concatenate(parts)
        return result

    def forward_rows(self, matrix: sp.csr_matrix) -> sp.csr_matrix:
        parts = [matrix[rows] for rows in np.split(self._order, self._sent[:-1])]
        return sp.vstack(self._comm.exchange(parts), format="csr")


def fetch_rows(K: Matrix, numbers: np.ndarray) -> sp.csr_matrix:
    """The rows with these sorted global numbers, wherever they are. Collective."""
    comm, local = K.comm, K.rows.as_csr(K.shape[1])
    starts = np.cumsum([0, *comm.gather(local.shape[0])])
    asked = comm.exchange([numbers[a:b] for a, b in pairwise(np.searchsorted(numbers, starts))])
    return sp.vstack(comm.exchange([local[part - starts[comm.rank]] for part in asked]), "csr")


def assembled(
    comm: Communicator, entries: tuple[np.ndarray, ...], local_rows: int, width: int
) -> Rows:
    """This rank's rows, from any rank's global rows, columns and values. Collective."""
    if comm.size > 1:
        ends = np.cumsum(comm.gather(local_rows))
        move = Redistribution(comm, np.searchsorted(ends, entries[0], "right"))
        entries = tuple(map(move.forward, entries))
    row, column, values = entries
    places = row - comm.offset(local_rows), column
    return Rows.of(sp.csr_matrix((values, places), (local_rows, width)))
