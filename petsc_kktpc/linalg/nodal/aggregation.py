"""Smoothed aggregation of nodes (Vaněk, Mandel and Brezina, 1996), the same for every field."""

import numpy as np
import scipy.sparse as sp

from ...runtime.graphs import aggregates, node_graph
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, noise
from ...runtime.redistribution import assembled
from .nodes import Nodes
from .smoother import Layout
from .subdomain import Subdomain

SAMPLE = 200  # nodes, at which the blocks are compared
PEAKED = 0.2  # of a row's magnitudes lies on the diagonal of a Laplacian, and none on a gradient's
DAMPING = 4 / 3  # of Jacobi's method, over the bound on the largest eigenvalue
STRONG = 0.01  # of the diagonal. Weaker links do not join an aggregate
SLIGHT = 0.15  # of a row's greatest weight. Dropping less halves the work of Pᵀ K P


def _most_like_a_laplacian(comm: Communicator, rows: Rows, members: np.ndarray) -> tuple[int, int]:
    """The fields of that block's rows and columns. Its rows come nearest to a sum of zero."""
    size, chance = members.shape[1], SAMPLE / max(len(members), 1)
    node, field = np.full(rows.count, -1), np.zeros(rows.count, int)
    node[members[members >= 0]], field[members[members >= 0]] = np.nonzero(members >= 0)
    sample = members[np.abs(noise(np.arange(len(members)))) < chance].ravel()
    owner, entries = rows.take(sample := sample[sample >= 0])
    columns, values = rows.columns[entries], rows.values[entries]
    sums, magnitudes, peaks = (
        np.abs(np.bincount(owner * size + field[columns], terms, sample.size * size))
        for terms in (values, np.abs(values), values * (node[columns] == node[sample][owner]))
    )
    merits = (peaks > PEAKED * magnitudes) * (1 - sums / np.where(magnitudes > 0, magnitudes, 1))
    blocks = (size * field[sample][:, None] + np.arange(size)).ravel()
    return divmod(int(comm.sum(np.bincount(blocks, merits, size**2)).argmax()), size)


def _truncated(P: Rows) -> Rows:
    """Without its slight entries, but with the same sum in each row."""
    kept = P.where(P.values >= SLIGHT * P.spread(P.maxima()))
    whole, left = (np.bincount(rows.row_numbers(), rows.values, P.count) for rows in (P, kept))
    return kept._replace(values=kept.values * kept.spread(whole / np.where(left > 0, left, 1.0)))


class Level:
    """What lasts of one level while its pattern does: its nodes, and the way to the next level.
    The unknowns that are not `is_free` are in no node. Collective."""

    def __init__(self, K: Matrix, nodes: Nodes, is_free: np.ndarray) -> None:
        self._comm, self.size = K.comm, nodes.size
        self._domain = domain = Subdomain(K, is_free, nodes.node)
        rows, self._members = domain.rows(K), nodes.table(domain, domain.take(is_free))
        with K.comm.together():
            self._graph = node_graph(rows, self._members)
            self.layout = Layout(domain, rows, self._members, self._graph)
        self.P: Rows | None = None

    def _laplacian(self, rows: Rows) -> sp.csr_matrix:
        """On the nodes, symmetric and with a positive diagonal wherever its fields are."""
        members = self._members
        fields = _most_like_a_laplacian(self._comm, rows, members)
        present = np.flatnonzero((members[:, fields] >= 0).all(axis=1))
        lengths, node = np.zeros(len(members) + 1, int), np.full(rows.count, -1, np.int32)
        node[members[present, fields[1]]] = present
        block = Rows.of(rows.as_csr(rows.count)[members[present, fields[0]]])
        block = block._replace(columns=node[block.columns])
        block = block.where(block.columns >= 0)
        lengths[present + 1] = np.diff(block.indptr)
        L = block._replace(indptr=lengths.cumsum()).as_csr(len(members))
        L.data *= Rows.of(L).spread(np.sign(L.diagonal()))
        return L + L.T.tocsr()

    def coarsen(self, K: Matrix) -> None:
        """Find `P`, and the number of its `local_columns`. Each aggregate has all the fields."""
        comm, domain, members, size = self._comm, self._domain, self._members, self.size
        L, is_present = self._laplacian(domain.rows(K)), members >= 0
        own = np.flatnonzero(np.r_[domain.layers, -1][members].max(axis=1, initial=-1) == 0)
        diagonal, entries = L.diagonal(), Rows.of(L)
        is_bare = diagonal == 0  # such as a pressure on a wall
        root = np.sqrt(np.where(is_bare, 1.0, diagonal))
        strengths = np.abs(entries.values) / entries.spread(root) / root[entries.columns]
        strong = entries._replace(values=strengths).where(strengths > STRONG).as_csr(len(members))
        strong = strong + STRONG * self._graph.multiply(is_bare[:, None]).tocsr()
        found, count = aggregates(strong if comm.size == 1 else strong[own][:, own].tocsr())

        # Each unknown carries the number of its aggregate's unknown to the other ranks.
        self.local_columns, first = size * count, comm.offset(count)
        carried = np.full(domain.numbers.size + 1, -1)
        carried[members[own]] = first + found[:, None]
        aggregate = np.r_[domain.take(domain.give_back(carried[:-1])), -1][members].max(axis=1)
        total = comm.count(count)
        tentative = Rows(np.arange(aggregate.size + 1), aggregate, np.ones(aggregate.size))
        bound = entries._replace(values=np.abs(entries.values)).as_csr(len(members)).sum(axis=1)
        step = sp.diags(DAMPING / np.where(is_bare, 1.0, np.asarray(bound).ravel())) @ L
        smoothing = sp.csr_matrix(sp.identity(len(members)) - step)[own]
        parts, shared = [], smoothing @ tentative.as_csr(total)
        for field in range(size):
            has = is_present[:, field]
            P = shared
            if not has.all():
                P = smoothing @ tentative._replace(values=1.0 * has).as_csr(total)
            P = _truncated(Rows.of(P[has[own]]))
            values = P.values
            if comm.any((has & is_bare).any()):  # no wall holds this field, as it does L's
                values = values / P.spread(np.bincount(P.row_numbers(), values, P.count))
            row = domain.numbers[members[own[has[own]], field]]
            parts.append((P.spread(row), size * P.columns + field, values))
        entries = tuple(map(np.concatenate, zip(*parts, strict=True)))
        self.P = assembled(comm, entries, K.local_rows, size * total)
        del self._graph, self._members
