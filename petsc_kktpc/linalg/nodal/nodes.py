"""Group unknowns into the nodes of a mesh.

On a subdomain the nodes are a *table*, with a row for each node and a column for each field. It
holds the unknowns, and -1 where one is held or absent.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...runtime.blocks import LARGEST_BLOCK
from ...runtime.graphs import best_runs, likeness_to_next, node_graph
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, fetch, noise
from ...runtime.redistribution import fetch_rows
from .subdomain import Subdomain

MARGIN = 100  # rows of the next ranks, by which all agree on a node that two of them share
RELABELLINGS = 2  # by the neighbours' last guesses, after which next to none changes
SIZES = 3, 2, 4  # of a node, the commonest first
# The share of their columns that two rows of one node have in common, though zeros may not be
# stored. Neighbouring nodes have less, and below the second share it is not worth counting.
ALIKE, UNLIKE = 0.82, 0.6
CONTAINED = 0.92  # what it counts for if one has all the other's, as when a component is uncoupled
WHOLE = 0.7  # of the unknowns in runs are in whole ones, if the size is right
SHARPNESS = 4  # a power of those shares, which sets equal rows well apart from similar ones
SHORT_RUN, NEW_STRETCH = 0.15, 4.0  # what they cost, beside those powers


class Nodes(NamedTuple):
    """Each local unknown has one of `size` fields, and a `node`: a number below K's order or -1."""

    node: np.ndarray
    field: np.ndarray
    size: int
    source: str = ""

    def table(self, domain: Subdomain, is_used: np.ndarray) -> np.ndarray:
        """On the subdomain, for those of its unknowns. Collective."""
        node, field = map(domain.take, (self.node, self.field))
        used = np.flatnonzero(is_used & (node >= 0))
        names, places = np.unique(node[used], return_inverse=True)
        members = np.full((names.size, self.size), -1)
        members[places, field[used]] = used
        return members


def _runs(
    comm: Communicator, likeness: np.ndarray, containment: np.ndarray, is_known: np.ndarray
) -> Iterator[tuple[int, np.ndarray]]:
    """Sizes, and runs of that size as `best_runs` gives them."""
    gains = np.maximum(likeness, CONTAINED * containment) ** SHARPNESS - ALIKE**SHARPNESS
    gains *= is_known[:-1] & is_known[1:]  # a fixed row says nothing
    guesses = [best_runs(gains, size, SHORT_RUN, NEW_STRETCH)[: is_known.size] for size in SIZES]
    scores = [
        gains @ (lengths[:-1] == 0) - SHORT_RUN * np.count_nonzero((lengths > 0) & (lengths < size))
        for size, lengths in zip(SIZES, guesses, strict=True)
    ]
    for best in np.argsort(-np.array(comm.sum(scores)), kind="stable"):
        size = SIZES[best]
        yield size, guesses[best]
        # A host that stores its zeros may put other fields between the nodes, cell by cell.
        places = np.arange(is_known.size)
        starts = np.flatnonzero(np.r_[True, likeness < 1][: places.size])
        run = np.searchsorted(starts, places, "right") - 1
        inside, length = places - starts[run], np.diff(np.r_[starts, places.size])[run]
        yield (
            size,
            np.where(inside < length - length % size, size * (inside % size == size - 1), -1),
        )


def vector_nodes(K: Matrix, is_candidate: np.ndarray, is_free: np.ndarray) -> Iterator[Nodes]:
    """Guesses, the likeliest first, where a node's candidates follow each other. Collective."""
    comm, (first, last) = K.comm, K.mat.getOwnershipRange()
    numbers = np.arange(max(first - MARGIN, 0), min(last + MARGIN, K.shape[0]))
    rows = K.rows if comm.size == 1 else Rows.of(fetch_rows(K, numbers))
    sequence = np.flatnonzero(fetch(comm, is_candidate, numbers))
    is_known, numbers = fetch(comm, is_free, numbers[sequence]), numbers[sequence]
    is_own = (first <= numbers) & (numbers < last)
    for size, lengths in _runs(comm, *likeness_to_next(rows, sequence, UNLIKE), is_known):
        places, ends = (
            np.flatnonzero(is_own & is_known & (lengths >= 0)),
            np.flatnonzero(lengths > 0),
        )
        ends = ends[np.searchsorted(ends, places)]
        whole, in_runs, free = comm.sum([(lengths[ends] == size).sum(), ends.size, is_free.sum()])
        if 2 * whole > free and whole > WHOLE * in_runs:
            starts, local = ends - lengths[ends] + 1, numbers[places] - first
            node, field = np.full((2, last - first), -1)
            node[local] = numbers[starts]
            field[local] = np.where(lengths[ends] == size, places - starts, -1)
            yield Nodes(node, _completed(K, field, (node >= 0) & (field < 0), size), size)


def _completed(K: Matrix, field: np.ndarray, is_open: np.ndarray, size: int) -> np.ndarray:
    """A host may leave out one component at a wall. An unknown's couplings then tell which it is.
    Those to its own component are the largest, and add up to minus its diagonal entry."""
    (first, _), places = K.mat.getOwnershipRange(), np.flatnonzero(is_open)
    rows = K.rows.part(places)
    couplings = rows.values * (rows.columns != rows.spread(first + places))
    for terms in (np.square(couplings), *[-couplings] * RELABELLINGS):
        keys = (size + 1) * rows.row_numbers() + fetch(K.comm, field, rows.columns) % (size + 1)
        sums = np.bincount(keys, terms, rows.count * (size + 1)).reshape(-1, size + 1)
        field[places] = sums[:, :size].argmax(axis=1)
    return field


def single_nodes(mask: np.ndarray) -> np.ndarray:
    return np.flatnonzero(mask)[:, None]


def left_over(members: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """The mask without the nodes' unknowns."""
    mask = mask.copy()
    mask[members[members >= 0]] = False
    return mask


def stacked(*tables: np.ndarray) -> np.ndarray:
    width = max(table.shape[1] for table in tables)
    padded = (np.pad(t, ((0, 0), (0, width - t.shape[1])), constant_values=-1) for t in tables)
    return np.concatenate(list(padded))


def joined(rows: Rows, members: np.ndarray, singles: np.ndarray) -> np.ndarray:
    """With one more column, for each of the `singles` that has just the neighbours of a node, as a
    temperature has, or a pressure at a vertex. The rest stay nodes of their own."""
    count = len(members)
    if not (count and singles.size) or members.shape[1] == LARGEST_BLOCK:
        return stacked(members, singles)
    weights = np.zeros(count + singles.size)
    weights[:count] = np.round(2**31 * noise(np.arange(count)))  # whole, so that sums are exact
    sums = node_graph(rows, stacked(members, singles)) @ weights
    ranking = np.argsort(sums[:count], kind="stable")
    order = np.argsort(sums[count:], kind="stable")
    wanted, singles = sums[count:][order], singles[order]
    # Twins take those that match them in turn.
    places = np.searchsorted(sums[ranking], wanted) + np.arange(wanted.size)
    places -= np.searchsorted(wanted, wanted)
    fits = np.r_[sums[ranking], np.nan].take(places, mode="clip") == wanted
    if 2 * np.count_nonzero(fits) < fits.size:
        return stacked(members, singles)
    column = np.full((count, 1), -1)
    column[ranking[places[fits]]] = singles[fits]
    return stacked(np.hstack([members, column]), singles[~fits])
