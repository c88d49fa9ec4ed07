"""Turn other systems away from a few of their rows."""

import numpy as np

from ....runtime.matrix import Rows
from ....runtime.parallel import fetch
from ...system.system import System
from .patches import patch_gradients
from .spaces import Spaces

# A plane mesh of quadrilaterals has 2 edges to a node, and one of tetrahedra 7, or more by walls.
EDGES_TO_A_NODE = 1.5, 40
# The cells around a node have 12 edges in the plane and about 50 in space.
PATCH_SIZES = 8, 120
SAMPLE = 6  # nodes on each rank. Half must pass, since a corner's patch can have more null vectors


def looks_like_curl_curl(system: System) -> bool:
    """Whether H has a null vector of signs on the unknowns that a multiplier acts on."""
    comm, rows, (is_edge, is_node) = system.comm, system.rows, Spaces.of(system)
    nodes = np.flatnonzero(is_node)
    edge_count, node_count = comm.sum([is_edge.sum(), nodes.size])
    if not EDGES_TO_A_NODE[0] * node_count < edge_count < EDGES_TO_A_NODE[1] * node_count:
        return False
    lengths = rows.indptr[nodes + 1] - rows.indptr[nodes]
    nodes = nodes[(PATCH_SIZES[0] <= lengths) & (lengths <= PATCH_SIZES[1])]
    if 2 * comm.count(nodes.size) < node_count:
        return False
    nodes = np.random.default_rng(0).choice(nodes, min(SAMPLE, nodes.size), replace=False)
    owner, entries = rows.take(nodes)
    indptr = np.searchsorted(owner, np.arange(nodes.size + 1))
    patches = Rows(indptr, rows.columns[entries], rows.values[entries])
    patches = patches.where(fetch(comm, is_edge, patches.columns))
    is_null = patch_gradients(system.K.mat, patches)[1]
    passed, tried = comm.sum([is_null.sum(), nodes.size])
    return bool(2 * passed >= tried)
