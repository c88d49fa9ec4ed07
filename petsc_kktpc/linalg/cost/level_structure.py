"""Predict the cost of a factorisation from a breadth-first search, on any number of ranks.

An ordering would tell more, but costs as much as a solve by multigrid and needs the whole graph
on one rank. On a mesh, the search's middle level is about the top separator of nested dissection.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components

from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator, fetch
from .factoring import FactorSize

MOST_LEVELS = 1000  # a graph this deep is so narrow that its first levels tell enough
ATTEMPTS, SOME_SIZE = 3, 0.05  # to start in a connected component with that share of the graph
DENSE = 10  # times the root of the order: entries that make a row dense, as in AMD
COMPACT = 0.7  # a compact graph has half its greatest width after this share of its levels
# The depth of a mesh in three dimensions, over the cube root of its size. Hubs make it less.
DEEP, SHALLOW = 0.5, 0.3  # with linear elements, and with quadratic ones
LINKS = 16  # of each row, evenly spread, which are enough to tell what hangs together
WHOLE = 0.5  # of a mesh's middle level hangs together. That of a network falls apart
# Fitted to METIS on meshes. Flops are so many cubes of the top separator, and more where its square
# is below so many times the unknowns, as in two dimensions. A column has that share of its length.
CUBES, BULK, LEAST_BULK, COLUMN = 5.0, 10.0, 0.5, 0.65
LONG = 2.5  # pieces, up to which the search overestimates the separator less and less


class LevelStructure(NamedTuple):
    depth: int  # levels, from a corner to the middle of the graph
    separator: float
    marked_separator: float  # what separates the marked unknowns, if they have paths of two links
    pieces: float  # how many compact parts the graph has, each with such a separator
    cohesion: float = 1.0  # the share of the middle level in its largest connected part

    def is_deep(self, size: int) -> bool:
        return self.depth >= DEEP * size ** (1 / 3)

    def is_of_a_mesh(self, size: int) -> bool:
        return self.depth >= SHALLOW * size ** (1 / 3) and self.cohesion >= WHOLE

    def of_marked(self) -> "LevelStructure":
        return self._replace(separator=self.marked_separator)

    def factor_size(self, size: int, entries: float) -> FactorSize:
        separator = max(min(self.separator * min(1.0, self.cohesion / WHOLE), size), 1.0)
        bulk = max(separator**2 * self.pieces / max(size, 1), LEAST_BULK)
        cubes = CUBES * max(1.0, BULK / bulk) ** 0.5 * min(self.pieces, LONG) * self.pieces
        flops = min(cubes * separator**3, size**3 / 3)
        return FactorSize(size, min(entries / 2 + flops / COLUMN / separator, size**2 / 2), flops)


def find_level_structure(
    comm: Communicator,
    rows: Rows,
    active: np.ndarray | None = None,
    marked: np.ndarray | None = None,
) -> LevelStructure:
    """For the graph of the `active` unknowns, by default those that are coupled but not dense."""
    if active is None:
        lengths = np.diff(rows.indptr)
        active = (lengths > 1) & (lengths < DENSE * comm.count(rows.count) ** 0.5)
    marked, total = active if marked is None else marked, comm.count(np.count_nonzero(active))
    level = np.where(active, -1, -2).astype(np.int32)
    widths: list[int] = []
    for _ in range(ATTEMPTS):
        level[level >= 0] = -2
        found = _search(comm, rows, level, total)
        if sum(found) > sum(widths):
            widths, best = found, level.copy()
        if sum(widths) >= SOME_SIZE * total or len(widths) == MOST_LEVELS:
            break
    if len(widths) < 2:
        return LevelStructure(1, 1.0, 1.0, total)
    middle = int(np.argmax(widths[:-1]))
    # Only those with a neighbour in the next level separate anything.
    inner, in_shell = np.flatnonzero(best == middle), (best == middle) | (best == middle + 1)
    owner, entries = rows.take(inner)
    outward = fetch(comm, best, rows.columns[entries]) == middle + 1
    separator, both_levels, joined, shell = comm.sum(
        [
            np.count_nonzero(np.bincount(owner[outward])),
            marked[in_shell].sum(),
            _largest_part(comm, rows, np.flatnonzero(in_shell)),
            in_shell.sum(),
        ]
    )
    # A compact graph widens all the way to its middle, and a long one stops early.
    widened = 1 + int(np.argmax(np.array(widths) >= widths[middle] / 2))
    pieces = max(1.0, COMPACT * len(widths) / widened) * max(1.0, total / 2 / sum(widths))
    return LevelStructure(len(widths), separator, both_levels, pieces, joined / shell)


def _largest_part(comm: Communicator, rows: Rows, chosen: np.ndarray) -> int:
    """How many of these local unknowns hang together."""
    first, starts = comm.offset(rows.count), rows.indptr[chosen, None].astype(np.int64)
    lengths = rows.indptr[chosen + 1, None] - starts
    columns = rows.columns[starts + lengths * np.arange(LINKS) // LINKS].ravel() - first
    places = np.full(rows.count + 1, chosen.size)  # the last stands for other ranks' unknowns
    places[chosen] = np.arange(chosen.size)
    links = places[np.where((columns >= 0) & (columns < rows.count), columns, rows.count)]
    part = Rows(LINKS * np.arange(chosen.size + 1), links, np.ones(links.size, bool))
    part = part.where(links < chosen.size)
    labels = connected_components(part.as_csr(chosen.size), directed=False)[1]
    return int(np.bincount(labels).max(initial=0))


def _search(comm: Communicator, rows: Rows, level: np.ndarray, total: int) -> list[int]:
    """Number the levels up to one past the middle, and return their widths."""
    starts = np.cumsum([0, *comm.gather(rows.count)])
    first, last = starts[comm.rank : comm.rank + 2]
    # An unknown with the fewest neighbours lies in a corner.
    lengths = np.where(level == -1, np.diff(rows.indptr), np.inf)
    fewest = comm.gather(lengths.min(initial=np.inf))
    starts_here = np.argmin(fewest) == comm.rank and min(fewest) < np.inf
    frontier = np.array([lengths.argmin()] if starts_here else [], dtype=int)
    widths: list[int] = []
    reached, slot = 0, np.empty(rows.count, np.intp)
    while len(widths) < MOST_LEVELS and (width := comm.count(frontier.size)):
        level[frontier] = len(widths)
        widths.append(width)
        if 2 * reached >= total:
            break
        reached += width
        neighbours = rows.columns[rows.take(frontier)[1]].astype(np.intp)
        if comm.size > 1:
            remote = (neighbours < first) | (neighbours >= last)
            theirs = np.unique(neighbours[remote])
            received = comm.exchange(np.split(theirs, np.searchsorted(theirs, starts[1:-1])))
            neighbours = np.concatenate([neighbours[~remote], *received]) - first
        neighbours = neighbours[level[neighbours] == -1]
        slot[neighbours] = places = np.arange(neighbours.size)  # drops repeats, with no sorting
        frontier = neighbours[slot[neighbours] == places]
    return widths
