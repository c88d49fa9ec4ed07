"""A compact part of the graph for each rank, with overlap, on which serial algorithms can run."""

import numpy as np

from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Halo, fetch
from ...runtime.partitioning import partition, partitioner
from ...runtime.redistribution import Redistribution, fetch_rows

LAYERS = 2  # of overlap: a node's parents, and what shows them to be vertices
SCATTERED = 0.25  # of the entries couple ranks in a layout that is worth partitioning anew


def _owners(K: Matrix, is_linked: np.ndarray) -> np.ndarray:
    comm, rows, (first, last) = K.comm, K.rows, K.mat.getOwnershipRange()
    crossing = comm.count(np.count_nonzero((rows.columns < first) | (rows.columns >= last)))
    if crossing < SCATTERED * K.nonzeros or (kind := partitioner(comm, rows.count)) is None:
        return np.full(rows.count, comm.rank)
    own, mirrored = (
        part._replace(values=np.ones(part.columns.size, bool)).as_csr(K.shape[1])
        for part in (rows, K.transposed_rows())
    )
    return partition(comm, Rows.of(own + mirrored), is_linked, kind)


class Subdomain:
    """Its unknowns have these global `numbers`, which are sorted. `layers` is 0 for those that this
    rank answers for. Only the `is_linked` ones bring in their neighbours. Those of one `node` stay
    together. Collective throughout."""

    def __init__(self, K: Matrix, is_linked: np.ndarray, node: np.ndarray | None = None) -> None:
        self.comm = comm = K.comm
        self.numbers = np.arange(*K.mat.getOwnershipRange())
        self.layers = np.zeros(self.numbers.size, np.int8)
        if comm.size == 1:
            return
        owners = _owners(K, is_linked)
        if node is not None:
            halo = Halo(comm, owners.size, node)
            greatest = halo.fetch(halo.send_max(np.where(is_linked, owners, -1)))
            owners = np.where(greatest < 0, owners, greatest).astype(int)
            halo.destroy()
        self._move = Redistribution(comm, owners)
        found = [self._move.forward(self.numbers)]
        for _ in range(LAYERS):
            reached = fetch_rows(K, found[-1][fetch(comm, is_linked, found[-1])]).indices
            found.append(np.setdiff1d(reached, np.concatenate(found)))
        order = np.argsort(numbers := np.concatenate(found))
        self.numbers = numbers[order]
        self.layers = np.repeat(np.arange(len(found), dtype=np.int8), list(map(len, found)))[order]

    def take(self, local: np.ndarray) -> np.ndarray:
        """From the host's layout."""
        return local if self.comm.size == 1 else fetch(self.comm, local, self.numbers)

    def give_back(self, values: np.ndarray) -> np.ndarray:
        """Those of layer 0, to the host's layout."""
        return values if self.comm.size == 1 else self._move.back(values[self.layers == 0])

    def rows(self, K: Matrix) -> Rows:
        """Of the square part of K that it covers."""
        if self.comm.size == 1:
            return K.rows
        rows = Rows.of(fetch_rows(K, self.numbers))
        places = np.searchsorted(self.numbers, rows.columns).astype(np.int32)
        is_inside = np.r_[self.numbers, -1][places] == rows.columns
        return rows._replace(columns=places).where(is_inside)
