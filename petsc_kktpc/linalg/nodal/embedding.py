"""Find the linear elements inside quadratic ones, from the graph of the nodes.

A node lies *under* another that has all its neighbours. Those under no other are the vertices of
the mesh, and the vertices above a node are its parents. Nodes with the same neighbours are *twins*,
as a vertex on a free boundary is with the node next inside it. A node whose parents are in doubt
stays on the coarse level, which is always safe.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.graphs import nodes_under

DIMENSIONS = 3  # and so the longest chain of nodes under a vertex: edge, face, cell
BRICKS = 0.15  # of the nodes have four parents or more on quadrilaterals and bricks


class Embedding(NamedTuple):
    """Each `child` takes that `weight` of its `parent`'s value."""

    is_coarse: np.ndarray
    child: np.ndarray
    parent: np.ndarray
    weight: np.ndarray


class _Order:
    """Which nodes lie under which. Twins are ranked by `stiffness`, the least at a boundary."""

    def __init__(self, graph: sp.csr_matrix, stiffness: np.ndarray) -> None:
        self.size, self.degrees = graph.shape[0], np.diff(graph.indptr)
        self.below, self.above = below, above = nodes_under(graph)
        is_twin = self.degrees[below] == self.degrees[above]
        one, other = below[is_twin], above[is_twin]
        is_stiffer = np.where(
            stiffness[one] == stiffness[other], one > other, stiffness[one] > stiffness[other]
        )
        self.twins, self.rank = 1 + self.count(one), self.count(one[is_stiffer])
        self.strictly = below[~is_twin], above[~is_twin]

    def count(self, nodes: np.ndarray) -> np.ndarray:
        return np.bincount(nodes, minlength=self.size)

    def vertices(self) -> np.ndarray:
        """Among twins, the outermost is a vertex if all that lies above them may hold one."""
        below, above = self.strictly
        may_hold = (self.count(below) == 0) | (self.twins > 1)
        for _ in range(DIMENSIONS):
            may_hold &= self.count(below[~may_hold[above]]) == 0
        return may_hold & (self.rank == 0)

    def depths(self) -> np.ndarray:
        """The longest chain of nodes above each."""
        (below, above), depths = self.strictly, np.zeros(self.size, int)
        for depth in range(DIMENSIONS):
            depths[below[depths[above] >= depth]] = depth + 1
        return depths


def _on_bricks(order: _Order, child: np.ndarray, parent: np.ndarray) -> Embedding:
    """Each step down halves the weight. The outermost twin lies in the boundary, and so do its
    parents. Twins between that and the innermost cannot be told apart."""
    twins, rank = order.twins, order.rank
    is_outer = (rank == 0) & (twins > 1)
    is_true = ~is_outer[child] | (twins[parent] >= twins[child])
    weights = np.where(is_outer, twins, 1) * 0.5 ** order.depths()
    child, parent = child[is_true], parent[is_true]
    return Embedding((rank > 0) & (rank < twins - 1), child, parent, weights[child])


def _on_simplices(order: _Order, child: np.ndarray, parent: np.ndarray) -> Embedding:
    """An edge with few cells round it may also lie under a third vertex. Other edges then join that
    to both true parents."""
    shape = order.size, order.size
    for _ in range(2):
        counts = order.count(child)[child]
        plain, crowded = (
            sp.csr_matrix((np.ones(mask.sum()), (child[mask], parent[mask])), shape)
            for mask in (counts == 2, counts > 2)
        )
        if not crowded.nnz:
            break
        edges = (plain.T @ plain).astype(bool) > sp.identity(order.size, bool)
        joined = np.asarray((crowded @ edges)[child[counts > 2], parent[counts > 2]]).ravel()
        is_true = counts <= 2
        is_true[~is_true] = joined < counts[counts > 2] - 1
        child, parent = child[is_true], parent[is_true]
    # Of two nodes that claim one edge, that with fewer neighbours has lost a parent to a wall.
    counts, ends = order.count(child), np.zeros((2, order.size), np.int64)
    ends[0, child[::-1]], ends[1, child] = parent[::-1], parent
    pairs = np.flatnonzero(counts == 2)
    keys = ends[0, pairs] * order.size + ends[1, pairs]
    ranking = np.lexsort((-order.degrees[pairs], keys))
    in_doubt = counts > 2
    in_doubt[pairs[ranking[1:][np.diff(keys[ranking]) == 0]]] = True
    return Embedding(in_doubt, child, parent, np.full(child.size, 0.5))


def find_embedding(graph: sp.csr_matrix, stiffness: np.ndarray, is_held: np.ndarray) -> Embedding:
    """`is_held` marks the nodes at which a constant has energy. Only they can be next to a wall,
    and so lack parents."""
    order = _Order(graph, stiffness)
    is_vertex = order.vertices()
    is_link = is_vertex[order.above] & ~is_vertex[order.below]
    child, parent = order.below[is_link], order.above[is_link]
    has_bricks = np.count_nonzero(order.count(child) >= 4) > BRICKS * order.size
    in_doubt, child, parent, weight = (_on_bricks if has_bricks else _on_simplices)(
        order, child, parent
    )
    totals = np.bincount(child, weight, order.size)
    is_coarse = is_vertex | in_doubt | (totals > 1) | ((totals < 1) & ~is_held)
    is_fine = ~is_coarse[child]
    return Embedding(is_coarse, child[is_fine], parent[is_fine], weight[is_fine])
