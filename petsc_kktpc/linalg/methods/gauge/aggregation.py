"""A coarser mesh from the graph: groups of nodes, and one edge between neighbouring groups."""

from typing import NamedTuple

import numpy as np

from ....runtime.matrix import Matrix, Rows, read_rows
from ....runtime.parallel import Communicator, Halo, noise
from ....runtime.redistribution import Redistribution
from .spaces import WALL, Ends

STRONG = 0.2  # of a row's greatest coupling. Weaker ones lie along the long side of flat cells
# Links from a group's root. The near radius saves iterations. It pays only on the coarse levels,
# and where nodes have so many neighbours, as in three dimensions, that its groups are not tiny.
NEAR, FAR, MANY_NEIGHBOURS = 1, 2, 9
COARSEST = 6000  # edges, up to which a factor costs less than the levels that it saves
LEAST_COARSENING = 1.2  # in the edges, below which further levels are of no use


class Level(NamedTuple):
    """The rows of an interpolation, and how many of its columns this rank owns."""

    rows: Rows
    width: int


def hierarchy(laplacian: Matrix, ends: Ends) -> list[Level]:
    """The interpolations of edges, finest first. Collective."""
    comm, rows, edges = laplacian.comm, laplacian.rows, laplacian.comm.count(ends.head.size)
    levels: list[Level] = []
    while True:
        has_many = comm.sum(rows.values.size - MANY_NEIGHBOURS * rows.count) > 0
        groups, count = _groups(comm, rows, NEAR if levels and has_many else FAR)
        level, ends = _coarse_edges(comm, ends.looked_up(comm, groups), comm.count(count))
        before, edges = edges, comm.count(level.width)
        if edges:
            levels.append(level)
        if edges < COARSEST or LEAST_COARSENING * edges > before:
            return levels
        rows = _coarse_laplacian(comm, rows, groups, count)


def _coarse_edges(comm: Communicator, ends: Ends, groups: int) -> tuple[Level, Ends]:
    """`ends` has each edge's groups. Coarse gradients are interpolated to gradients (Reitzinger
    and Schöberl, 2002). The coarse edges are dealt out evenly, wherever the nodes are."""
    crosses, width = ends.tail != ends.head, groups + 1
    pairs = (np.maximum(*ends) * width + np.minimum(*ends) - WALL)[crosses]
    pairs, places = np.unique(pairs, return_inverse=True)
    owners = Redistribution(comm, pairs // width * comm.size // groups)
    owned, numbers = np.unique(owners.forward(pairs), return_inverse=True)
    columns = owners.back(numbers + comm.offset(owned.size))[places]
    rows = Rows(np.r_[0, np.cumsum(crosses)], columns, np.sign(ends.head - ends.tail)[crosses])
    return Level(rows, owned.size), Ends(owned % width + WALL, owned // width)


def _coarse_laplacian(comm: Communicator, rows: Rows, groups: np.ndarray, count: int) -> Rows:
    fine = Matrix(comm, rows, rows.count)
    P = Matrix(comm, Rows(np.arange(rows.count + 1), groups, np.ones(rows.count)), count)
    coarse = fine.mat.ptap(P.mat)
    rows = read_rows(coarse, comm=comm)
    for made in (coarse, fine, P):
        made.destroy()
    return rows


def _groups(comm: Communicator, laplacian: Rows, radius: int) -> tuple[np.ndarray, int]:
    """Each node's group, and the number of local roots. The ranks have no bearing on them."""
    count, first = laplacian.count, comm.offset(laplacian.count)
    couplings = laplacian._replace(values=-laplacian.values)
    is_own = couplings.columns == couplings.spread(first + np.arange(count))
    floors = np.maximum(STRONG * couplings.maxima(), 0)
    graph = couplings.where(is_own | (couplings.values > couplings.spread(floors)))
    halo = Halo(comm, count, graph.columns)

    def greatest_near(values: np.ndarray) -> np.ndarray:
        for _ in range(radius):
            values = graph._replace(values=halo.fetch(values)).maxima()
        return values

    # Luby's method: an undecided node becomes a root if it outranks those near it.
    rank, is_root = 2 + noise(first + np.arange(count)), np.zeros(count, bool)
    while comm.any(rank.any()):
        is_new = (rank > 0) & (greatest_near(rank) == rank)
        is_root |= is_new
        rank[greatest_near(1.0 * is_new) > 0] = 0
    roots = int(is_root.sum())
    groups = np.where(is_root, comm.offset(roots) + np.cumsum(is_root) - 1, -1)
    rows = graph.row_numbers()
    for _ in range(radius):  # a node joins its strongest neighbour that has a group
        offered = halo.fetch(groups)
        pull = np.where((offered >= 0) & (groups < 0)[rows], graph.values, 0.0)
        is_taken = (pull > 0) & (pull == graph._replace(values=pull).maxima()[rows])
        groups[rows[is_taken]] = offered[is_taken]
    halo.destroy()
    return groups, roots
