"""Interior-point matrices on graphs that are not meshes."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from numpy.random import Generator
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial import Delaunay

BARRIER = 3  # decades, that the diagonal of H spans on either side of 1


def _flows(rng: Generator, tails: np.ndarray, heads: np.ndarray) -> sp.csr_matrix:
    """A flow on each edge, and a balance at each node but the first."""
    edges = np.arange(tails.size)
    signs = np.repeat([1.0, -1.0], edges.size)
    A = sp.csr_matrix((signs, (np.r_[tails, heads], np.r_[edges, edges])))[1:]
    H = sp.diags(10 ** rng.uniform(-BARRIER, BARRIER, edges.size))
    return sp.bmat([[H, A.T], [A, None]], "csr")


def _planar(rng: Generator, nodes: int, extra: float) -> tuple[np.ndarray, np.ndarray]:
    """The shortest tree through random points, and that share of the other short edges."""
    points = rng.uniform(size=(nodes, 2))
    starts, neighbours = Delaunay(points).vertex_neighbor_vertices
    tails = np.repeat(np.arange(nodes), np.diff(starts))
    lengths = np.linalg.norm(points[tails] - points[neighbours], axis=1)
    graph = sp.triu(sp.csr_matrix((lengths, neighbours, starts)), format="csr")
    others = graph.copy()
    others.data *= rng.uniform(size=others.nnz) < extra
    return (minimum_spanning_tree(graph) + others).nonzero()


def power_grid(rng: Generator, scale: float) -> sp.csr_matrix:
    """Nearly a tree, with a few long lines."""
    nodes = int(60_000 * scale)
    tails, heads = _planar(rng, nodes, 0.08)
    far = rng.permutation(nodes)[: nodes // 200 * 2].reshape(2, -1)
    return _flows(rng, np.r_[tails, far[0]], np.r_[heads, far[1]])


def roads(rng: Generator, scale: float) -> sp.csr_matrix:
    return _flows(rng, *_planar(rng, int(50_000 * scale), 0.4))


def hubs(rng: Generator, scale: float) -> sp.csr_matrix:
    """Each new node joins two old ones, and prefers the oldest."""
    tails = np.repeat(np.arange(1, int(20_000 * scale)), 2)
    return _flows(rng, tails, (tails * rng.uniform(size=tails.size) ** 3).astype(int))


def expander(rng: Generator, scale: float) -> sp.csr_matrix:
    """A ring with random chords, whose factor is dense."""
    ring = np.arange(int(10_000 * scale))
    chords = rng.permutation(ring)
    return _flows(rng, np.r_[ring, chords[1:]], np.r_[np.roll(ring, 1), chords[:-1]])


KINDS: dict[str, Callable[[Generator, float], sp.csr_matrix]] = {
    kind.__name__: kind for kind in (power_grid, roads, hubs, expander)
}
