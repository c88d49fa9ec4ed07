"""The discrete gradient that a host has attached, in K's numbering."""

import numpy as np

from ....runtime.matrix import read_rows
from ....runtime.parallel import fetch
from ...system.system import System
from .spaces import WALL, Ends, Spaces


def offered_ends(system: System) -> Ends | None:
    """None if there is none of a shape that fits. It is yet to be confirmed. Collective."""
    comm, G, (is_edge, is_node) = system.comm, system.host_gradient, Spaces.of(system)
    if G is None or sum(G.getSize()) != system.K.shape[0]:
        return None
    numbers, edge_count = system.first + np.arange(system.size), G.getSize()[0]
    # The identity rows of multipliers count as primal, unless the host has stated the split.
    has_row = system.is_primal if system.n == edge_count else numbers < edge_count
    rows, ends = (
        read_rows(G, "the discrete gradient", comm),
        np.full((2, G.getLocalSize()[0]), WALL),
    )
    for end, is_end in zip(ends, (rows.values < 0, rows.values > 0), strict=True):
        end[rows.row_numbers()[is_end]] = rows.columns[is_end]
    nodes = Ends(*ends).looked_up(comm, np.where(is_node, numbers, WALL)[~has_row])
    wanted = comm.offset(int(has_row.sum())) + np.arange(has_row.sum())
    placed = np.full((2, system.size), WALL)
    placed[:, has_row] = [fetch(comm, end, wanted) for end in nodes]
    return Ends(*np.where(is_edge, placed, WALL))
