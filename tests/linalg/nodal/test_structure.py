"""What is found from the matrix alone is what the mesh has."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import system as assembled
from petsc4py import PETSc
from support import WORLD, gather, to_mat

from benchmarks.saddle.assembly import Space, box, skfem
from benchmarks.saddle.physics.meshes import delaunay
from petsc_kktpc import AutoPC
from petsc_kktpc.linalg.methods.two_level import find_linear_part
from petsc_kktpc.linalg.nodal.shared_graph import shared_nodes
from petsc_kktpc.linalg.system.operators import OperatorSystem
from petsc_kktpc.runtime import kernels, options
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = [
    pytest.mark.parallel,
    pytest.mark.skipif(bool(kernels.why_not_compiled()), reason="needs the C kernels"),
]
ELEMENTS = {
    "triangles": (2, True, "TriP2", "TriP1"),
    "quadrilaterals": (2, False, "Quad2", "Quad1"),
    "tetrahedra": (3, True, "TetP2", "TetP1"),
    "bricks": (3, False, "Hex2", "Hex1"),
    "Delaunay": (3, None, "TetP2", "TetP1"),
}


@pytest.fixture
def read():
    made = []

    def system_of(K):
        pc, context = PETSc.PC().create(WORLD), Context(options.defaults(AutoPC.OPTIONS))
        pc.setOperators(to_mat(K))
        made.append(OperatorSystem(Communicator(WORLD), context))
        made[-1].read(pc)
        return made[-1]

    yield system_of
    for system in made:
        system.destroy()


@cache
def stokes(name):
    """The space of velocities, K with no walls, and the true interpolation of a component."""
    d, simplices, *elements = ELEMENTS[name]
    rng, shape = np.random.default_rng(1), (216, (1,) * d)
    mesh = delaunay(*shape, rng) if simplices is None else box(*shape, rng, simplices)
    u, p = (Space(mesh, getattr(skfem, f"Element{element}")(), 4) for element in elements)
    hats = [
        [p.basis.elem.lbasis(x, k)[0] for x in u.basis.elem.doflocs] for k in range(p.basis.Nbfun)
    ]
    T = np.zeros((u.size, p.size))
    for k, values in enumerate(hats):
        T[u.basis.element_dofs, p.basis.element_dofs[k]] = np.array(values)[:, None]
    A = u.divergence(p)
    return u, sp.bmat([[u.strain(2 + np.sin(9 * u.x[0])), A.T], [A, None]], "csr"), T


def walls(u, kind):
    if kind == "clamped at one end":
        return np.repeat(u.boundary(lambda x: x[0] < 1e-9), u.dimension)
    if kind == "closed":
        return np.repeat(u.boundary(), u.dimension)
    return np.isclose(u.basis.doflocs, 0).T.ravel()  # slippery


@pytest.mark.parametrize("written", ["identity rows", "left out", "by component"])
@pytest.mark.parametrize("kind", ["clamped at one end", "closed", "slippery"])
@pytest.mark.parametrize("name", ELEMENTS)
def test_the_coarse_level_holds_the_linear_elements(read, name, kind, written):
    u, K, T = stokes(name)
    d, size = u.dimension, K.shape[0]
    n, held, order = d * u.size, np.zeros(size, bool), np.arange(size)
    held[:n] = walls(u, kind)
    K = sp.csr_matrix(sp.diags(1.0 - held) @ K @ sp.diags(1.0 - held) + sp.diags(1.0 * held))
    hats = np.r_[np.kron(T, np.eye(d)), np.zeros((size - n, d * T.shape[1]))]
    hats = hats[:, ~held[hats.argmax(axis=0)]] * ~held[:, None]
    if written == "left out":
        order = order[~held]
    elif written == "by component":
        order[:n] = order[:n].reshape(-1, d).T.ravel()
    system = read(K[order][:, order])
    part, hats = find_linear_part(system), hats[order]
    P = sp.vstack(WORLD.tompi4py().allgather(part.P.as_csr(part.coarse_size)))
    is_wrong = np.abs(P @ hats[gather(part.numbers(system)) >= 0] - hats).max(axis=1) > 1e-12
    # Where walls hide both ends of an edge, a vertex nearby can be taken for one of them.
    assert is_wrong.mean() <= (0.005 if kind == "clamped at one end" else 0.04)
    assert part.share > 0.7


@pytest.mark.parametrize("name", ["stabilised3d", "nonconforming3d", "mini2d", "folds2d", "yoke3d"])
def test_other_elements_are_declined(read, name):
    assert find_linear_part(read(assembled(name).matrix())) is None


def _orders(count, size):
    grouped = np.arange(count * size).reshape(size, count)
    return {
        "grouped": grouped.ravel(),
        "interleaved": grouped.T.ravel(),
        "vector first": np.r_[grouped[:-1].T.ravel(), grouped[-1]],
        "vector last": np.r_[grouped[-1], grouped[:-1].T.ravel()],
        "shuffled": np.random.default_rng(0).permutation(grouped.size),
    }


@pytest.mark.parametrize("numbering", _orders(1, 3))
@pytest.mark.parametrize("physics", ["species", "control"])
def test_fields_on_one_graph_are_found_in_any_numbering(read, physics, numbering):
    y = Space(box(500, (1, 1, 1), np.random.default_rng(0)), skfem.ElementTetP1(), 2)
    M, L = y.mass(), y.laplacian()
    if physics == "species":
        K = sp.kron(np.eye(3), L) + sp.kron([[3, 1, 2], [1, 4, -2], [-1, 3, 5]], M)
    else:
        K = sp.bmat([[M, None, L + M], [None, 1e-4 * M, -M], [L + M, -M, None]])
    order = _orders(y.size, 3)[numbering]
    nodes = shared_nodes(read(sp.csr_matrix(K)[order][:, order]))
    found = np.empty((2, 3, y.size), int)
    found.reshape(2, -1)[:, order] = gather(nodes.node), gather(nodes.field)
    assert nodes.size == 3 and (found[0] == found[0, 0]).all()
    assert np.unique(found[0]).size == y.size and (np.sort(found[1], axis=0).T == [0, 1, 2]).all()


@pytest.mark.parametrize("name", ["beam3d", "mortar3d", "aquifer3d", "biot3d", "magnet3d"])
def test_fields_on_different_graphs_are_declined(read, name):
    assert shared_nodes(read(assembled(name).matrix())) is None
