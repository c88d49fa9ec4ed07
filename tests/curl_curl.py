"""Curl-curl systems with a gauge, on several kinds of mesh, with the mesh's own gradient."""

from functools import cache, reduce
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.spatial import Delaunay

skfem = pytest.importorskip("skfem")
from skfem.helpers import dot, inner  # noqa: E402

MESHES = "tetrahedra", "even", "delaunay", "bricks", "triangles", "quadrilaterals", "delaunay2d"


class Forms(NamedTuple):
    """On all edges and nodes. `on_wall` marks the edges, and then the nodes."""

    H: sp.csr_matrix
    M: sp.csr_matrix
    G: sp.csr_matrix
    on_wall: np.ndarray


def _reluctivity(x, contrast):
    return np.where((abs(x - 0.45) < 0.22).all(axis=0), 1 / contrast, 1.0)


def _mesh(name, cells):
    rng, d = np.random.default_rng(0), 3 if name in MESHES[:4] else 2
    kind = skfem.MeshTet if d == 3 else skfem.MeshQuad if "quad" in name else skfem.MeshTri
    mesh = kind.init_tensor(*[np.linspace(0, 1, cells + 1)] * d)
    shake = {"even": 0, "delaunay": 0.45, "delaunay2d": 0.45}.get(name, 0.15) / cells
    x = mesh.p + shake * rng.uniform(-1, 1, mesh.p.shape) * (abs(mesh.p - 0.5) < 0.499)
    corners = np.sort(Delaunay(x.T).simplices, axis=1).T if "delaunay" in name else mesh.t
    return kind(x, np.ascontiguousarray(corners))


def _bricks(cells, contrast, height):
    """From Kronecker products, since scikit-fem has no edge element on them."""
    step = sp.diags([-1.0, 1.0], [0, 1], (cells, cells + 1))
    widths, same = np.array([1, 1, height]) / cells, [sp.eye(cells), sp.eye(cells + 1)]
    middles = np.array(np.meshgrid(*[(np.arange(cells) + 0.5) / cells] * 3)).reshape(3, -1)
    at_points = np.polynomial.legendre.leggauss(2)[0] / 2 + 0.5

    def product(factor):
        return reduce(sp.kron, [factor(axis) for axis in range(3)]).tocsr()

    H = M = 0
    for point in np.array(np.meshgrid(*[at_points] * 3)).reshape(3, -1).T:
        hats = [sp.diags([1 - t, t], [0, 1], step.shape) for t in point]

        def value(k, along=None, hats=hats):
            """Of component k, or its derivative."""
            slope = step / widths[along or 0]
            return product(
                lambda a: same[0] / widths[k] if a == k else slope if a == along else hats[a]
            )

        slopes = [
            [None if i == k else value(k, 3 - i - k) * (-1) ** ((k - i) % 3) for k in range(3)]
            for i in range(3)
        ]
        curl, values = sp.bmat(slopes), sp.block_diag([value(k) for k in range(3)])
        H = H + curl.T @ sp.diags(np.tile(_reluctivity(middles, contrast), 3)) @ curl
        M = M + values.T @ values
    G = sp.vstack([product(lambda a, k=k: step if a == k else same[1]) for k in range(3)], "csr")
    inside = product(lambda _: sp.diags(np.r_[0, np.ones(cells - 1), 0])).diagonal()
    return Forms(H.tocsr(), M.tocsr(), G, np.r_[abs(G) @ inside == 0, inside == 0])


@cache
def forms(name, cells, contrast=1e3, height=1.0):
    """A box of that `height`, with a core whose reluctivity is less by the `contrast`."""
    if name == "bricks":
        return _bricks(cells, contrast, height)
    mesh = _mesh(name, cells)
    nu = _reluctivity(mesh.p[:, mesh.t].mean(axis=1), contrast)[:, None]
    mesh = mesh.scaled([1.0] * (mesh.dim() - 1) + [height])
    plane = skfem.ElementQuadN1 if "quad" in name else skfem.ElementTriN1
    E = skfem.Basis(mesh, (skfem.ElementTetN1 if mesh.dim() == 3 else plane)(), intorder=2)
    H = skfem.BilinearForm(lambda u, v, _: nu * inner(u.curl, v.curl)).assemble(E)
    M = skfem.BilinearForm(lambda u, v, _: dot(u, v)).assemble(E)
    ends = (mesh.edges if mesh.dim() == 3 else mesh.facets).T.ravel()
    G = sp.csr_matrix((np.tile([-1.0, 1.0], E.N), ends, 2 * np.arange(E.N + 1)))
    if "quad" in name:  # whose edges have other directions
        x = mesh.p.T @ [1.0, 0.7]
        G = (
            sp.diags(
                np.sign(E.project(lambda y: np.array([1 + 0 * y[0], 0.7 + 0 * y[0]])) * (G @ x))
            )
            @ G
        )
    walls = np.r_[E.get_dofs().all(), E.N + mesh.boundary_nodes()]
    return Forms(H, M, G, np.isin(np.arange(sum(G.shape)), walls))


class Magnet(NamedTuple):
    K: sp.csr_matrix
    G: sp.csr_matrix  # in K's numbering, on the unknowns that are free
    is_edge: np.ndarray

    def solution(self, transposed=False):
        """A random one, in which both fields count alike."""
        x, K = np.random.default_rng(1).normal(size=self.is_edge.size), self.K
        forces = ((K.T if transposed else K) @ (x * field) for field in self.fields())
        sizes = [np.linalg.norm(force[self.is_edge]) for force in forces]
        return np.where(self.is_edge, x, x * sizes[0] / sizes[1])

    def fields(self):
        return self.is_edge, ~self.is_edge


def magnet(name, cells, walls="identity", mass=0.0, c=0.0, mixed=False, **shape):
    """The `walls` are identity rows, the same with stored zeros, removed, or natural with one node
    pinned or none. A `mixed` one has a random order and random directions of its edges."""
    H, M, G, is_held = forms(name, cells, **shape)
    (n, m), rng, A = G.shape, np.random.default_rng(2), G.T @ M
    if walls in ("pinned", "natural"):
        is_held = (np.arange(n + m) == n) & (walls == "pinned")
    signs = sp.diags(np.r_[rng.choice([-1.0, 1.0], n) if mixed else np.ones(n), np.ones(m)])
    K = (signs @ sp.bmat([[H + mass * M, A.T], [A, -c * A @ G]], "csr") @ signs).tocoo()
    K.data *= ~(is_held[K.row] | is_held[K.col])
    held = np.flatnonzero(is_held)
    K = sp.csr_matrix((np.r_[K.data, np.ones(held.size)], (np.r_[K.row, held], np.r_[K.col, held])))
    if walls != "stored zeros":
        K.eliminate_zeros()
    free = sp.diags(1.0 * ~is_held)
    G = free @ signs @ sp.bmat([[sp.csr_matrix((n, n)), G], [sp.csr_matrix((m, n)), None]]) @ free
    kept = np.flatnonzero(~is_held) if walls == "removed" else np.arange(n + m)
    kept = rng.permutation(kept) if mixed else kept
    return Magnet(K[kept][:, kept], G.tocsr()[kept][:, kept], kept < n)


def second_order():
    """K for quadratic edge elements on triangles, whose gradient is no incidence matrix."""
    E = skfem.Basis(_mesh("triangles", 8), skfem.ElementTriN2(), intorder=4)
    Q = E.with_element(skfem.ElementTriP2())
    H = skfem.BilinearForm(lambda u, v, _: u.curl * v.curl).assemble(E)
    A = skfem.BilinearForm(lambda u, q, _: dot(u, q.grad)).assemble(E, Q)
    edges, nodes = (basis.complement_dofs(basis.get_dofs()) for basis in (E, Q))
    A = A[nodes][:, edges]
    return sp.bmat([[H[edges][:, edges], A.T], [A, None]], "csr")
