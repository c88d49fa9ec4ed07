"""The loops of graphs.c, on SciPy's matrices. They need the compiled library."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from .kernels import call, record
from .matrix import Rows


def csr_record(matrix: Any) -> Any:
    """The Csr of kernels.h, for `Rows` or a SciPy matrix. Only real values are passed."""
    indptr, columns, values = matrix if isinstance(matrix, Rows) else Rows.of(matrix)
    indices = (np.ascontiguousarray(array, np.int32) for array in (indptr, columns))
    return record(indptr.size - 1, *indices, values)


def _blank(count: int, room: int) -> Rows:
    """Pages that are never written take no memory."""
    return Rows(np.zeros(count + 1, np.int32), np.empty(room + 1, np.int32), np.empty(0))


def _unseen(count: int) -> np.ndarray:
    return np.full(count + 1, -1, np.int32)


def pattern(indptr: np.ndarray, columns: np.ndarray, width: int) -> sp.csr_matrix:
    ones = np.ones(indptr[-1], bool)
    return sp.csr_matrix((ones, columns[: ones.size], indptr), (indptr.size - 1, width))


def likeness_to_next(matrix: Rows, rows: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """The columns that each of these rows has in common with the next, as shares of their mean
    length and of the shorter one's. Both are 0 if the second is below `least`."""
    common, lengths = np.zeros(max(rows.size - 1, 0), np.int32), np.diff(matrix.indptr)[rows]
    call("common_with_next", csr_record(matrix), rows.size, rows.astype(np.int32), least, common)
    one, other = lengths[:-1].clip(1), lengths[1:].clip(1)
    return 2 * common / (one + other), common / np.minimum(one, other)


def best_runs(gains: np.ndarray, size: int, short: float, switch: float) -> np.ndarray:
    """For each item, the length of the run that it ends, or 0. It is -1 outside the stretches of
    runs."""
    count = gains.size + 1
    out, choices = np.zeros(count, np.int8), np.empty((count + 1, 2), np.int8)
    call("best_runs", count, gains, size, short, switch, np.empty((count + 1, 2)), choices, out)
    return out


def node_graph(matrix: Rows, members: np.ndarray | Rows) -> sp.csr_matrix:
    """Symmetric, sorted and with loops. `members` lists each node's unknowns, as a row that is
    padded with -1, or as a row's columns."""
    listed = members
    if not isinstance(listed, Rows):
        is_member = listed >= 0
        listed = Rows(np.r_[0, is_member.sum(axis=1).cumsum()], listed[is_member], np.empty(0))
    count, nodes = listed.count, np.full(matrix.count, -1, np.int32)
    nodes[listed.columns] = listed.row_numbers()
    out = _blank(count, matrix.columns.size + count)
    call("node_graph", *map(csr_record, (matrix, listed)), nodes, _unseen(count), csr_record(out))
    mirrored = pattern(out.indptr, out.columns, count).T.tocsr()  # which sorts it
    return mirrored + mirrored.T.tocsr()


def nodes_under(graph: sp.csr_matrix) -> tuple[np.ndarray, np.ndarray]:
    """The pairs of distinct nodes in which the second has all the neighbours of the first."""
    count = graph.shape[0]
    out = _blank(count, graph.nnz)
    call("nodes_under", csr_record(graph), _unseen(count), csr_record(out))
    return out.columns[: out.indptr[-1]].astype(np.intp), out.row_numbers()


def filled(lower: sp.csr_matrix, most: int) -> sp.csr_matrix | None:
    """The strict lower triangle of a symmetric pattern after each pair of a node's later
    neighbours has been linked. None if that takes more than `most` entries."""
    count = lower.shape[0]
    out, triangles = _blank(count, most + count), map(csr_record, (lower, lower.T.tocsr()))
    done = call("filled_lower", *triangles, most + count, _unseen(count), csr_record(out))
    return pattern(out.indptr, out.columns, count) if done == count else None


def aggregates(strengths: sp.csr_matrix) -> tuple[np.ndarray, int]:
    """Each node's aggregate, and how many there are. The graph must have its loops."""
    out = np.full(strengths.shape[0], -1, np.int32)
    return out, call("aggregate", csr_record(strengths), out)
