"""Group the components of a vector field into nodes.

A node is a row of a table, with a column for each component and -1 where that is held or absent.
"""

from collections.abc import Iterator

import numpy as np

from ...runtime.blocks import LARGEST_BLOCK
from ...runtime.graphs import best_runs, likeness_to_next, node_graph
from ...runtime.matrix import Rows
from ...runtime.parallel import noise

SIZES = 3, 2, 4  # of a node, the commonest first
# The share of their columns that two rows of one node have in common, though zeros may not be
# stored. Neighbouring nodes have less, and below the second share it is not worth counting.
ALIKE, UNLIKE = 0.82, 0.6
CONTAINED = 0.92  # what it counts for if one has all the other's, as when a component is uncoupled
SHARPNESS = 4  # a power of those shares, which sets equal rows well apart from similar ones
SHORT_RUN, NEW_STRETCH = 0.3, 4.0  # what they cost, beside those powers


def _gains(rows: Rows, sequence: np.ndarray, is_free: np.ndarray) -> np.ndarray:
    """Of keeping each unknown in one node with the next. A fixed row says nothing."""
    likeness, containment = likeness_to_next(rows, sequence, UNLIKE)
    gains = np.maximum(likeness, CONTAINED * containment) ** SHARPNESS - ALIKE**SHARPNESS
    return gains * (is_free[sequence[:-1]] & is_free[sequence[1:]])


def vector_nodes(rows: Rows, is_candidate: np.ndarray, is_free: np.ndarray) -> Iterator[np.ndarray]:
    """Guesses at the nodes, the likeliest first, where a node's unknowns follow each other."""
    sequence = np.flatnonzero(is_candidate)
    if sequence.size < 2:
        return
    gains, guesses = _gains(rows, sequence, is_free), []
    for size in SIZES:
        lengths = best_runs(gains, size, SHORT_RUN, NEW_STRETCH)
        short = np.count_nonzero((lengths > 0) & (lengths < size))
        guesses.append((gains @ (lengths[:-1] == 0) - SHORT_RUN * short, size, lengths))
    for _, size, lengths in sorted(guesses, key=lambda guess: -guess[0]):
        ends = np.flatnonzero(lengths > 0)
        places = (ends - lengths[ends] + 1)[:, None] + np.arange(size)
        members = np.where(places <= ends[:, None], sequence.take(places, mode="clip"), -1)
        is_short = lengths[ends] < size
        members[~is_free[members]] = -1
        is_used = (members >= 0).any(axis=1)
        if 2 * np.count_nonzero(members >= 0) > np.count_nonzero(is_free[sequence]):
            yield _sorted_by_component(rows, members[is_used], is_short[is_used])


def _sorted_by_component(rows: Rows, members: np.ndarray, is_short: np.ndarray) -> np.ndarray:
    """A host may leave out one component at a wall. An unknown's couplings to its own component
    then tell which it is, since they are negative on the whole and the others cancel."""
    if not is_short.any():
        return members
    node, slot = np.nonzero((members >= 0) & is_short[:, None])
    unknowns, whole = members[node, slot], members[~is_short]
    components = np.zeros((rows.count + 1, members.shape[1]))
    components[whole, np.arange(members.shape[1])] = 1
    sums = rows.as_csr(rows.count)[unknowns] @ components[:-1]
    members[is_short] = -1
    members[node, sums.argmin(axis=1)] = unknowns
    return members[(members >= 0).any(axis=1)]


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
