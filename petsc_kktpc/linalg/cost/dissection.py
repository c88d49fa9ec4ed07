"""Nested dissection of a matrix, for which METIS is shown as small a graph as will do."""

import numpy as np
import scipy.sparse as sp

from ...runtime import kernels
from ...runtime.graphs import likeness_to_next, node_graph, nodes_under
from ...runtime.matrix import Rows
from ...runtime.orderings import nested_dissection
from .ordering import pattern_of

ALIKE = 0.9  # the share of their columns that neighbouring rows have in common to count as one
FEW_VERTICES = (
    0.35  # of the nodes lie under no other with quadratic elements, and many more without
)


def dissection(rows: Rows) -> np.ndarray:
    """Each unknown's place, counted from 1. On one process."""
    if kernels.why_not_compiled():
        return nested_dissection(pattern_of(rows, rows.count)).astype(np.int32) + 1
    unknowns = np.arange(rows.count)
    is_first = np.r_[True, likeness_to_next(rows, unknowns, ALIKE)[0] < ALIKE]
    node, starts = np.cumsum(is_first) - 1, np.r_[np.flatnonzero(is_first), rows.count]
    graph = node_graph(rows, Rows(starts, unknowns, np.empty(0)))
    places = np.empty(rows.count, np.int32)
    places[np.argsort(_keys(graph, np.diff(starts))[node], kind="stable")] = unknowns + 1
    return places


def _keys(graph: sp.csr_matrix, sizes: np.ndarray) -> np.ndarray:
    """A node whose neighbours are all another's adds no fill if it goes just before that one."""
    degrees, (below, above) = np.diff(graph.indptr), nodes_under(graph)
    is_strict = (degrees[below] < degrees[above]) | (below < above)
    is_top = (np.bincount(below[is_strict], minlength=degrees.size) == 0) & (degrees > 1)
    if np.count_nonzero(is_top) > FEW_VERTICES * np.count_nonzero(degrees > 1):
        is_top = degrees > 1  # or the uncoupled ones would count towards the balance
    keys, is_used = np.full(degrees.size, np.inf), is_top[above] & ~is_top[below]
    if is_top.any():
        below, above = below[is_used], above[is_used]
        shares = sizes[below] / np.bincount(below)[below]
        weights = np.ceil(sizes + np.bincount(above, shares, sizes.size))
        keys[is_top] = nested_dissection(graph[is_top][:, is_top], weights[is_top])
        np.minimum.at(keys, below, keys[above])
    return keys + degrees / (degrees.max() + 1)
