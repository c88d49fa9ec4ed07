"""Each inner solver has its own prefix, and is told about its own block."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import (
    WORLD,
    dense_inverse,
    gather,
    kkt,
    make_solver,
    own,
    random_blocks,
    to_mat,
    to_vec,
)

from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(0, n=12, m=6)
FULL = "-pc_kkt_hessian full "


@pytest.fixture
def inner(monkeypatch):
    """What each inner solver was given, by its prefix."""
    seen, start = {}, InnerSolver._start

    def watched(self, mat):
        start(self, mat)
        spaces = mat.getNearNullSpace(), mat.getNullSpace()
        near, null = ([gather(v.array_r) for v in s.getVecs()] if s else [] for s in spaces)
        seen[self._ksp.getOptionsPrefix()] = {
            "pc": self._pc.getType(),
            "size": mat.getSize()[0],
            "block_size": mat.getBlockSize(),
            "near": np.array(near),
            "null": np.array(null),
        }

    monkeypatch.setattr(InnerSolver, "_start", watched)
    return seen


@pytest.mark.parametrize(
    ("options", "expected"),
    [
        (FULL + "-kkt_factor_pc_type gamg", {"primal": ("gamg", 12), "factor": ("gamg", 6)}),
        (
            FULL + "-kkt_factor_pc_type gamg -kkt_schur_pc_type jacobi",
            {"primal": ("gamg", 12), "schur": ("jacobi", 6)},
        ),
        (
            "-kkt_primal_pc_type sor -kkt_schur_pc_type none",
            {"primal": ("sor", 12), "schur": ("none", 6)},
        ),
        ("-kkt_schur_pc_type jacobi", {"schur": ("jacobi", 6)}),
    ],
)
def test_options_reach_their_own_block(inner, options, expected):
    make_solver(to_mat(kkt(H, A, C)), "BlockPC", "fgmres", options, prefix="my_").setUp()
    found = {prefix: (given["pc"], given["size"]) for prefix, given in inner.items()}
    assert found == {f"my_kkt_{name}_": value for name, value in expected.items()}


def test_the_two_solvers_make_the_block_preconditioner():
    options = "-kkt_primal_ksp_type preonly -kkt_schur_pc_type jacobi"
    solver = make_solver(to_mat(kkt(H, A, C)), "BlockPC", "minres", options)
    expected = sp.block_diag([np.linalg.inv(H), np.diag(1 / (A**2 @ (1 / H.diagonal())))])
    np.testing.assert_allclose(dense_inverse(solver.getPC()), expected.toarray(), atol=1e-10)


def spans(basis, vectors):
    return len(basis) == len(vectors) and np.allclose(vectors @ basis.T @ basis, vectors)


def null_space(vectors, mat):
    basis = np.linalg.qr(vectors.T)[0].T
    return PETSc.NullSpace().create(vectors=[to_vec(v, mat) for v in basis], comm=WORLD)


@pytest.mark.parametrize("form", ["nest", "index set", "interleaved"])
def test_block_sizes_and_null_spaces_are_handed_on(inner, form):
    B = A - A.mean(axis=0)  # so that a constant multiplier does nothing
    modes, constant = np.random.default_rng(0).normal(size=(3, 12)), np.r_[np.zeros(12), np.ones(6)]
    # Each node holds two primal unknowns and a dual one.
    order = np.column_stack([np.arange(12).reshape(6, 2), np.arange(12, 18)]).ravel()
    if form == "nest":
        blocks = [[to_mat(H), to_mat(B.T)], [to_mat(B), None]]
        blocks[0][0].setBlockSize(2)
        blocks[0][0].setNearNullSpace(null_space(modes, blocks[0][0]))
        mat = PETSc.Mat().createNest(blocks, comm=WORLD)
        order = gather(np.r_[np.arange(12)[own(12)], np.arange(12, 18)[own(6)]])
    else:
        mat = to_mat(kkt(H, B, C)[order][:, order])
    if form == "index set":
        primal = np.flatnonzero(order < 12)[own(12)].astype(PETSc.IntType)
        index_set = PETSc.IS().createGeneral(primal, comm=WORLD)
        index_set.setBlockSize(2)
        index_set.compose("nearnullspace", null_space(modes, to_mat(H)))
        mat.compose("kktpc_primal", index_set)
    if form == "interleaved":
        mat.setBlockSize(3)
        mat.setNearNullSpace(null_space(np.c_[modes, np.zeros((3, 6))][:, order], mat))
    mat.setNullSpace(null_space(constant[None, order], mat))
    make_solver(mat, "BlockPC", "fgmres", "-kkt_primal_pc_type sor -kkt_schur_pc_type sor").setUp()
    first, second = inner["kkt_primal_"], inner["kkt_schur_"]
    assert (first["block_size"], second["block_size"]) == (2, 1)
    assert spans(first["near"], modes) and not first["null"].size
    assert spans(second["null"], np.ones((1, 6))) and not second["near"].size
