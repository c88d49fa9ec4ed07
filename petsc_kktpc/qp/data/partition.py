"""Choose a rank for each variable and row, so that neighbours share one and the loads are even."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...linalg.cost.level_structure import find_level_structure
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, fetch
from ...runtime.partitioning import partition, partitioner
from .parameters import PARAMETERS


def better_owners(comm: Communicator, P: sp.csr_matrix, A: sp.csr_matrix) -> np.ndarray | None:
    """For this rank's rows of P and then of A. None if they had best stay. Collective."""
    if comm.size == 1 or comm.count(P.nnz + 2 * A.nnz) < PARAMETERS.partitioned_entries:
        return None
    graph = _graph(comm, P, A)
    is_row = np.arange(graph.count) >= P.shape[0]
    best, least = None, _waste(comm, graph, is_row, np.full(graph.count, comm.rank, np.int32))
    to_beat = PARAMETERS.partition_gain * least
    proposals = _proposals(comm, graph, is_row)
    while least > PARAMETERS.good_partition and (owners := next(proposals, None)) is not None:
        if (waste := _waste(comm, graph, is_row, owners)) < min(least, to_beat):
            best, least = owners, waste
    return best


def _graph(comm: Communicator, P: sp.csr_matrix, A: sp.csr_matrix) -> Rows:
    """The pattern of [P Aᵀ; A 0], with each rank's variables followed by its rows."""
    n, size = P.shape[0], P.shape[0] + A.shape[0]
    first, total = comm.offset(size), comm.count(size)
    place = np.arange(first, first + size, dtype=PETSc.IntType)
    matrix = Matrix(comm, Rows.of(A), n)
    transposed = matrix.transposed_rows()
    matrix.destroy()

    def renumbered(rows: Rows, places: np.ndarray) -> sp.csr_matrix:
        columns = fetch(comm, places, rows.columns)
        return Rows(rows.indptr, columns, np.ones(columns.size, bool)).as_csr(total)

    upper = renumbered(Rows.of(P), place[:n]) + renumbered(transposed, place[n:])
    return Rows.of(sp.vstack([upper, renumbered(Rows.of(A), place[:n])], format="csr"))


def _waste(comm: Communicator, graph: Rows, is_row: np.ndarray, owners: np.ndarray) -> float:
    """The share of the entries that cross ranks, plus the busiest rank's share of extra work."""
    crossing = np.count_nonzero(fetch(comm, owners, graph.columns) != graph.spread(owners))
    work = np.diff(graph.indptr) + 1.0
    # An iteration on a Schur complement works on the variables alone, or on the rows.
    loads = comm.sum([np.bincount(owners, work * kind, comm.size) for kind in (is_row, ~is_row)])
    uneven = comm.size * loads.max(axis=1).sum() / loads.sum() - 1
    return float(comm.sum(crossing) / comm.sum(graph.columns.size) + uneven)


def _proposals(comm: Communicator, graph: Rows, is_row: np.ndarray) -> Iterator[np.ndarray]:
    """The cheap ones first. Models often number one of the two kinds along their mesh."""
    here = np.full(graph.count, comm.rank, np.int32)
    if comm.any(is_row.any()):
        links = graph.where(fetch(comm, is_row, graph.columns) != graph.spread(is_row))
        lengths = np.diff(links.indptr)
        for follows in (~is_row & (lengths > 0), is_row & (lengths > 0)):
            owners, middles = here.copy(), (links.indptr[:-1] + lengths // 2)[follows]
            owners[follows] = fetch(comm, here, links.columns[middles])
            yield owners
    size, lengths = comm.count(graph.count), np.diff(graph.indptr)
    active = (lengths > 1) & (lengths < 10 * size**0.5)
    if (kind := partitioner(comm, graph.count)) is None:
        return
    # A graph of hubs has no small cut, and the search for one would take longer than the solve.
    if find_level_structure(comm, graph, active).is_deep(size):
        yield partition(comm, graph, active | (lengths <= 1), kind)
