"""Guess each edge's ends from the pattern of K and the values of Aᵀ."""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from ....runtime.matrix import Rows, read_rows
from ....runtime.parallel import fetch, noise
from ...system.system import System
from .spaces import WALL, Ends, Spaces

WORD, BITS_OF_A_NODE = 52, 3  # a double carries so many bits between ranks exactly
PART = 200_000  # entries of K at a time, so that no array of its size is made
CANCELLED = 1e-9  # of a row of Aᵀ. Its sum is no more if no wall is near


def guessed_ends(system: System) -> Ends:
    """For every local unknown, in K's numbering. Collective.

    Aᵀ is a mass matrix times G, so it tends to be least at the tail and greatest at the head.
    """
    rows, is_inner = _candidates(system)
    edges, ends = rows.row_numbers(), Ends(*np.full((2, system.size), WALL))
    for end, values in zip(ends, (-rows.values, rows.values), strict=True):
        is_greatest = values == rows._replace(values=values).maxima()[edges]
        is_end = is_greatest & ((values > 0) | is_inner[edges])
        end[edges[is_end]] = rows.columns[is_end]
    return Ends(*np.where(ends.tail == ends.head, WALL, ends))


def _candidates(system: System) -> tuple[Rows, np.ndarray]:
    """The entries of Aᵀ whose node acts on every neighbour of their edge, as an end does, and a
    mask of the edges that are far from the walls, and so have two ends.

    A set of nodes is hashed into one word, so that this takes one pass over K.
    """
    comm, (is_edge, is_node), At = system.comm, Spaces.of(system), _upper_block(system)
    numbers = BITS_OF_A_NODE * (system.first + np.flatnonzero(is_node))
    places = (noise(numbers + np.arange(BITS_OF_A_NODE)[:, None]) + 1) / 2 * WORD
    words = np.zeros(system.size, np.int64)
    words[is_node] = np.bitwise_or.reduce(1 << places.astype(np.int64))
    of_entries = fetch(comm, words, At.columns)
    around = np.where(is_edge, _reduced(np.bitwise_or, At, of_entries), (1 << WORD) - 1)
    shared = np.concatenate(
        [
            _reduced(np.bitwise_and, part, fetch(comm, around, part.columns))
            for part in _parts(system)
        ]
    )
    is_candidate = (At.spread(shared) & of_entries) == of_entries
    sums, sizes, counts = (
        _reduced(np.add, At, values) for values in (At.values, np.abs(At.values), 1 * is_candidate)
    )
    is_inner = np.abs(sums) < CANCELLED * sizes
    # Where a host drops zeros, an end may fail that test.
    return At.where(is_candidate | At.spread(is_inner & (counts < 2))), is_inner


def _upper_block(system: System) -> Rows:
    """Aᵀ without the walls, in K's numbering."""
    is_edge, is_node = Spaces.of(system)
    rows, lengths = read_rows(system.At.mat, comm=system.comm), np.zeros(system.size + 1, int)
    lengths[1:][system.primal] = np.diff(rows.indptr)
    numbers = np.where(is_node, system.first + np.arange(system.size), WALL)[system.dual]
    rows = Rows(np.cumsum(lengths), fetch(system.comm, numbers, rows.columns), rows.values)
    is_free = (rows.columns != WALL) & rows.spread(is_edge)
    return rows if is_free.all() else rows.where(is_free)


def _parts(system: System) -> Iterator[Rows]:
    """K's local rows, in as many parts on each rank."""
    indptr, columns, values = system.rows
    count = 1 + int(system.comm.max(columns.size)) // PART
    for first, last in pairwise(np.linspace(0, system.size, count + 1).astype(int)):
        entries = slice(indptr[first], indptr[last])
        yield Rows(indptr[first : last + 1] - indptr[first], columns[entries], values[entries])


def _reduced(operation: np.ufunc, rows: Rows, values: np.ndarray) -> np.ndarray:
    """Over each row's entries, with zero for an empty row."""
    result, filled = np.zeros(rows.count, values.dtype), np.flatnonzero(np.diff(rows.indptr))
    result[filled] = operation.reduceat(values, rows.indptr[filled])
    return result
