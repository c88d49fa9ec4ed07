"""Each way of finding the blocks, and each matrix format, gives the dense formula's inverse."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import (
    WORLD,
    dense_inverse,
    error_text,
    gather,
    kkt,
    make_solver,
    own,
    random_blocks,
    solve,
    to_mat,
)

from petsc_kktpc import ConstraintPC

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(1, c="mixed")
K = kkt(H, A, C)


def expected(matrix, primal):
    """The inverse of the matrix without the off-diagonal entries of its primal block."""
    mask = np.isin(np.arange(len(matrix)), primal)
    return np.linalg.inv(np.where(np.outer(mask, mask) > np.eye(len(mask)), 0, matrix))


def check(solver, matrix, primal):
    np.testing.assert_allclose(dense_inverse(solver.pc), expected(matrix, primal), atol=1e-9)


def index_set(indices):
    """Dealt out to the ranks with no regard to who owns the rows."""
    part = np.array(indices, PETSc.IntType)[WORLD.rank :: WORLD.size]
    return PETSc.IS().createGeneral(part, comm=WORLD)


def nest_order(*sizes):
    """For each row of a nest with fields of these sizes, its number in the block matrix."""
    starts = np.cumsum([0, *sizes])
    parts = [first + np.arange(size)[own(size)] for first, size in zip(starts, sizes, strict=False)]
    return gather(np.concatenate(parts))


def test_sources_in_their_order():
    # Quasidefinite, so that any subset of the positive unknowns would do as the primal ones.
    matrix = kkt(H, A, 5 * np.eye(6))
    check(make_solver(to_mat(matrix)), matrix, range(14))
    mat = to_mat(matrix)
    solver = make_solver(mat, options="-pc_kkt_primal_size 20")
    np.testing.assert_allclose(np.diag(dense_inverse(solver.pc)), 1 / np.abs(np.diag(matrix)))
    mat.compose("kktpc_primal", index_set(range(14, 20)))
    solver = make_solver(mat)
    check(solver, matrix, range(14, 20))
    solver.pc.getPythonContext().set_primal(index_set(range(14)))
    check(solver, matrix, range(14))


def test_index_set_in_the_constructor():
    order = np.random.default_rng(0).permutation(20)
    matrix, primal = K[np.ix_(order, order)], np.flatnonzero(order < 14)
    solver = PETSc.KSP().create(WORLD)
    solver.setOperators(to_mat(matrix))
    solver.pc.setType("python")
    solver.pc.setPythonContext(ConstraintPC(primal=index_set(primal)))
    check(solver, matrix, primal)


@pytest.mark.parametrize("kind", ["baij", "sbaij", "dense"])
def test_formats(kind):
    sizes = [2 * part.size for part in np.array_split(np.arange(10), WORLD.size)]
    mat = PETSc.Mat().create(WORLD)
    mat.setSizes([(sizes[WORLD.rank], 20)] * 2, bsize=2)
    mat.setType(kind)
    mat.setUp()
    for row in range(*mat.getOwnershipRange()):
        columns = np.flatnonzero(K[row]).astype(PETSc.IntType)
        columns = columns[columns >= row - row % 2] if kind == "sbaij" else columns
        mat.setValues([row], columns, K[row, columns])
    mat.assemble()
    check(make_solver(mat), K, range(14))


@pytest.mark.parametrize("form", ["plain", "no C", "transpose", "sbaij", "dual first", "three"])
def test_nests(form):
    matrix = kkt(H, A, 0 * C) if form == "no C" else K
    sizes, primal = {"dual first": (6, 14), "three": (8, 6, 6)}.get(form, (14, 6)), np.arange(14)
    if form == "dual first":
        matrix, primal = np.roll(K, 6, axis=(0, 1)), primal + 6
    cuts = np.cumsum(sizes)[:-1]
    blocks = [
        [to_mat(block) if block.any() else None for block in np.hsplit(rows, cuts)]
        for rows in np.vsplit(matrix, cuts)
    ]
    if form == "transpose":
        blocks[0][1] = PETSc.Mat().createTranspose(blocks[1][0])
    if form == "sbaij":
        blocks[0][0].setOption(PETSc.Mat.Option.SYMMETRIC, True)
        blocks[0][0] = blocks[0][0].convert("sbaij", PETSc.Mat())
    order = nest_order(*sizes)
    solver = make_solver(PETSc.Mat().createNest(blocks, comm=WORLD))
    check(solver, matrix[np.ix_(order, order)], np.flatnonzero(np.isin(order, primal)))
    assert solver.pc.getAttr("kktpc_memory").system.source == "the MatNest"


@pytest.mark.parametrize("method", ["SQMR", "RecycledGCR", "ProjectedCG", "gmres", "fgmres"])
def test_nested_vectors(method):
    blocks = [[to_mat(H), to_mat(A.T)], [to_mat(A), to_mat(-C)]]
    mat = PETSc.Mat().createNest(blocks, comm=WORLD)
    b_parts, x_parts = ([row[0].createVecLeft() for row in blocks] for _ in range(2))
    b_parts[0].set(1.0)
    b_parts[1].set(2.0)
    b, x = (PETSc.Vec().createNest(parts, comm=WORLD) for parts in (b_parts, x_parts))
    solver = make_solver(mat, ksp=method)
    for scale in (1, 3):
        b.scale(scale)
        solver.solve(b, x)
        found = np.concatenate([gather(part.array) for part in x_parts])
        np.testing.assert_allclose(K @ found, scale * np.repeat([1, 2], [14, 6]), atol=1e-7)


def test_fields_of_a_dm():
    # H has a negative diagonal entry, which misleads the signs.
    dm = PETSc.DMDA().create([7], dof=3, stencil_width=1, comm=WORLD)
    hessian, a, _ = random_blocks(2, m=7)
    hessian[13, 13] *= -1
    order = np.arange(21).reshape(3, 7).T.ravel()
    ends = gather(np.array([dm.getRanges()[0][1] * 3]))
    matrix = kkt(hessian, a, np.zeros((7, 7)))[np.ix_(order, order)]
    solver = make_solver(to_mat(matrix, list(np.diff(ends, prepend=0))))
    solver.pc.setDM(dm)
    check(solver, np.where(np.eye(21), np.abs(matrix), matrix), np.flatnonzero(order < 14))
    assert solver.pc.getAttr("kktpc_memory").system.source == "the DM's fields"


def test_zeros_on_the_diagonal_of_h():
    hessian = H.copy()
    hessian[:3], hessian[:, :3] = 0, 0
    matrix = kkt(hessian, A, 0 * C)
    solver = make_solver(to_mat(matrix))
    np.testing.assert_allclose(matrix @ solve(solver, np.ones(20)), 1, atol=1e-8)
    assert solver.pc.getPythonContext().blocks(solver.pc).n == 14


@pytest.mark.parametrize("matrix", [H, kkt(0 * H, A, 0 * C)], ids=["one sign", "zero diagonal"])
def test_ambiguous_split_names_the_option(matrix):
    with pytest.raises(Exception) as caught:
        make_solver(to_mat(matrix), prefix="flow_").setUp()
    assert "-flow_pc_kkt_primal_size" in error_text(caught.value)


@pytest.mark.parametrize("pc", ["ConstraintPC", "UpdatedConstraintPC"])
@pytest.mark.parametrize("route", ["schur", "augmented"])
@pytest.mark.parametrize("layout", [(20, 0, 0), (0, 14, 6), (0, 0, 20), (3, 17, 0)])
def test_ranks_without_rows_or_constraints(layout, route, pc):
    sizes = [*layout[: WORLD.size - 1], sum(layout[WORLD.size - 1 :])]
    options = f"-pc_kkt_factorization {route} -pc_kkt_refresh never"
    solver = make_solver(to_mat(K, sizes), pc, options=options)
    check(solver, K, range(14))
    later = K + np.diag(100.0 * (np.arange(20) < 2))
    solver.setOperators(to_mat(later, sizes))
    np.testing.assert_allclose(later @ solve(solver, np.ones(20)), 1, atol=1e-8)


@pytest.mark.parametrize("route", ["schur", "augmented"])
@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("how", ["zeroRows", "zeroRowsColumns"])
def test_boundary_rows(how, sign, route):
    fixed = [9, 12, 17]  # two primal unknowns and a pinned multiplier
    solver = None
    for hessian in (H, 2 * H):
        matrix = sign * kkt(hessian, A, C)
        stored = sp.csr_matrix(np.where(np.eye(20), 1, matrix))  # PETSc wants a whole diagonal
        stored.setdiag(np.diag(matrix))
        mat = to_mat(stored)
        getattr(mat, how)(fixed if WORLD.rank == 0 else [], 1.0)
        matrix[fixed] = 0
        if how == "zeroRowsColumns":
            matrix[:, fixed] = 0
        matrix[fixed, fixed] = 1
        options = f"-pc_kkt_primal_size 14 -pc_kkt_factorization {route}"
        solver = solver or make_solver(mat, options=options)
        solver.setOperators(mat)
        free = sorted(set(range(14)) - set(fixed))
        check(solver, matrix, free)
        transposed = dense_inverse(solver.pc, transpose=True)
        np.testing.assert_allclose(transposed.T, expected(matrix, free), atol=1e-9)
    for method in ("SQMR", "ProjectedCG", "RecycledGCR", "gmres"):
        solver = make_solver(mat, ksp=method)
        np.testing.assert_allclose(matrix @ solve(solver, np.arange(20.0)), range(20), atol=1e-7)
        assert solver.its <= 12, method
