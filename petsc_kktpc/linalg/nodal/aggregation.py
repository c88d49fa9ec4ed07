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


def _laplacian(comm: Communicator, rows: Rows, members: np.ndarray) -> sp.csr_matrix:
    """On the nodes, symmetric and with a positive diagonal wherever its fields are."""
    fields = _most_like_a_laplacian(comm, rows, members)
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


def _strong_links(L: sp.csr_matrix, graph: sp.csr_matrix, is_bare: np.ndarray) -> sp.csr_matrix:
    entries, root = Rows.of(L), np.sqrt(np.where(is_bare, 1.0, L.diagonal()))
    strengths = np.abs(entries.values) / entries.spread(root) / root[entries.columns]
    strong = entries._replace(values=strengths).where(strengths > STRONG).as_csr(root.size)
    return strong + STRONG * graph.multiply(is_bare[:, None]).tocsr()


def _jacobi_step(L: sp.csr_matrix, is_bare: np.ndarray) -> sp.csr_matrix:
    bounds = np.where(is_bare, 1.0, abs(L) @ np.ones(is_bare.size))
    return sp.csr_matrix(sp.identity(is_bare.size) - sp.diags(DAMPING / bounds) @ L)


class Level:
    """What lasts of one level while its pattern does: the `layout` of its nodes, and the `P` from
    the next, which has all the fields in each aggregate. Only the `is_free` unknowns are in nodes.
    Collective."""

    def __init__(self, K: Matrix, nodes: Nodes, is_free: np.ndarray) -> None:
        comm, domain = K.comm, Subdomain(K, is_free, nodes.node)
        rows, members = domain.rows(K), nodes.table(domain, domain.take(is_free))
        L, is_present = _laplacian(comm, rows, members), members >= 0
        is_bare = L.diagonal() == 0  # such as a pressure on a wall
        own = np.flatnonzero(np.r_[domain.layers, -1][members].max(axis=1) == 0)
        with comm.together():
            graph = node_graph(rows, members)
            self.layout, strong = (
                Layout(domain, rows, members, graph),
                _strong_links(L, graph, is_bare),
            )
            found, count = aggregates(strong if comm.size == 1 else strong[own][:, own].tocsr())
        carried = np.full(rows.count + 1, -1)  # to the other ranks, by the nodes' unknowns
        carried[members[own]] = comm.offset(count) + found[:, None]
        aggregate = np.r_[domain.take(domain.give_back(carried[:-1])), -1][members].max(axis=1)
        total, smoothing, parts = comm.count(count), _jacobi_step(L, is_bare)[own], []
        for field, has in enumerate(is_present.T):
            if not field or (has != is_present[:, field - 1]).any():
                tentative = Rows(np.arange(has.size + 1), aggregate, 1.0 * has).where(
                    aggregate >= 0
                )
                P = _truncated(Rows.of((smoothing @ tentative.as_csr(total))[has[own]]))
            weights = P.values
            if comm.any((has & is_bare).any()):  # no wall holds this field, as it does L's
                weights = weights / P.spread(np.bincount(P.row_numbers(), weights, P.count))
            row = domain.numbers[members[own[has[own]], field]]
            parts.append((P.spread(row), nodes.size * P.columns + field, weights))
        entries = tuple(map(np.concatenate, zip(*parts, strict=True)))
        self.P = assembled(comm, entries, K.local_rows, nodes.size * total)
        self.local_columns = nodes.size * count
