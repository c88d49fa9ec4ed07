"""The size of a factor by ordering its matrix, on any number of ranks with no large gathering."""

from itertools import pairwise

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...runtime import deadline
from ...runtime.matrix import Rows
from ...runtime.orderings import has_minimum_degree, minimum_degree_counts
from ...runtime.parallel import Communicator, fetch
from .factoring import FactorSize, ordering_work
from .level_structure import DENSE, find_level_structure
from .machine import seconds

MOST_GATHERED = 500_000  # entries of a pattern, which take a few megabytes


def pattern_of(rows: Rows, width: int) -> sp.csr_matrix:
    return rows._replace(values=np.ones(rows.columns.size, bool)).as_csr(width)


def gram_pattern(comm: Communicator, B: sp.csr_matrix, local_columns: int) -> sp.csr_matrix:
    """This rank's rows of the pattern of BᵀB, from its rows of B. Collective."""
    if comm.size == 1:
        return sp.csr_matrix((sp.csr_matrix(B.T) @ B).T)  # the conversion sorts it
    # Each rank multiplies the rows that it has, and sends away what belongs to others.
    columns, places = np.unique(B.indices, return_inverse=True)
    used = sp.csr_matrix((B.data, places, B.indptr), (B.shape[0], columns.size))
    products, starts = sp.csr_matrix(used.T) @ B, np.cumsum([0, *comm.gather(local_columns)])
    ends = np.searchsorted(columns, starts)
    parts = [(columns[a:b], products[a:b]) if a < b else None for a, b in pairwise(ends)]
    pattern = sp.csr_matrix((local_columns, products.shape[1]), dtype=bool)
    for numbers, part in filter(None, comm.exchange(parts)):
        lengths = np.zeros(local_columns + 1, part.indptr.dtype)
        lengths[numbers - starts[comm.rank] + 1] = np.diff(part.indptr)
        part.sort_indices()
        pattern += sp.csr_matrix((part.data, part.indices, lengths.cumsum()), pattern.shape)
    return pattern


def is_ordered_whole(comm: Communicator, entries: float) -> bool:
    return comm.size == 1 or entries <= MOST_GATHERED


def size_by_ordering(comm: Communicator, pattern: sp.csr_matrix) -> FactorSize:
    """From each rank's rows of a symmetric pattern. Collective."""
    if comm.size == 1:
        return _ordered(pattern)
    if not is_ordered_whole(comm, entries := comm.count(pattern.nnz)):
        rough = find_level_structure(comm, Rows.of(pattern)).factor_size(pattern.shape[1], entries)
        return min(_by_subdomains(comm, pattern), rough, key=lambda size: size.flops)
    parts = comm.gather_on_first(pattern)
    with comm.together():
        size = parts and _ordered(sp.vstack(parts, format="csr"))
    return comm.broadcast(size)


def _ordered(pattern: sp.csr_matrix) -> FactorSize:
    """On one process: by AMD, or without it by a band's upper bound."""
    size = pattern.shape[0]
    if not pattern.nnz:
        return FactorSize(size, size, size)
    modelled = seconds(ordering_work(size, pattern.nnz))
    deadline.require(Communicator(PETSc.COMM_SELF), "an ordering", modelled=modelled)
    if has_minimum_degree():
        return FactorSize(size, *minimum_degree_counts(pattern))
    return _envelope(pattern)


def _envelope(pattern: sp.csr_matrix) -> FactorSize:
    """Dense rows go last, as in AMD, or one of them would make the whole band dense."""
    size = pattern.shape[0]
    dense = np.diff(pattern.indptr) > DENSE * size**0.5
    order = np.flatnonzero(~dense)
    if order.size:
        order = order[reverse_cuthill_mckee(pattern[order][:, order], symmetric_mode=True)]
    place, entries = np.argsort(np.r_[order, np.flatnonzero(dense)]), pattern.tocoo()
    reach = np.arange(size)
    np.minimum.at(reach, place[entries.row], place[entries.col])
    heights = np.cumsum(np.bincount(reach, minlength=size)) - np.arange(size, dtype=float)
    return FactorSize(size, heights.sum(), heights @ heights)


def _by_subdomains(comm: Communicator, pattern: sp.csr_matrix) -> FactorSize:
    """Each rank orders its own unknowns. Those that separate the ranks come last, and are dense."""
    rows, (count, size) = Rows.of(pattern), pattern.shape
    first, lengths = comm.offset(count), np.diff(rows.indptr)
    crossing = rows.where((rows.columns < first) | (rows.columns >= first + count))
    # Of the two ends of a crossing entry, the one with more neighbours separates.
    here, there = crossing.spread(lengths), fetch(comm, lengths, crossing.columns)
    covers = (here > there) | ((here == there) & (crossing.columns < first))
    is_inside = np.bincount(crossing.row_numbers()[covers], minlength=count) == 0
    with comm.together():
        own = _ordered(pattern[is_inside][:, first + np.flatnonzero(is_inside)])
    nonzeros, flops, last = comm.sum([own.nonzeros, own.flops, count - own.rows])
    return FactorSize(size, nonzeros + last**2 / 2, flops + last**3 / 3)
