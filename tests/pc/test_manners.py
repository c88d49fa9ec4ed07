"""The preconditioners behave as PETSc's own do."""

import sys

import numpy as np
import pytest
from petsc4py import PETSc
from support import (
    WORLD,
    dense_inverse,
    error_text,
    gather,
    kkt,
    make_solver,
    random_blocks,
    solve,
    stats,
    to_mat,
    to_vec,
)

import petsc_kktpc

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(1, c="mixed")
K, B = kkt(H, A, C), np.arange(1.0, 21)
INVERSE = np.linalg.inv(kkt(np.diag(np.diag(H)), A, C))


def check(solver, matrix=K):
    np.testing.assert_allclose(matrix @ solve(solver, B), B, atol=1e-6)
    assert solver.reason > 0


def remove_options():
    for name in PETSc.Options().getAll():
        PETSc.Options().delValue(name)


class Product:
    def __init__(self, mat):
        self.mat = mat

    def mult(self, _, x, y):
        self.mat.mult(x, y)


def matrix_free(mat):
    shell = PETSc.Mat().createPython(mat.getSizes(), Product(mat), comm=WORLD)
    shell.setUp()
    shell.assemble()
    return shell


@pytest.mark.parametrize("way", ["createPython", "setPythonContext", "setPythonType"])
def test_types_set_from_python_read_the_options(way):
    PETSc.Options().insertString("-pc_kkt_hessian full")

    def make(cls, name):
        if way == "createPython":
            return cls().createPython(getattr(petsc_kktpc, name)(), comm=WORLD)
        made = cls().create(WORLD)
        made.setType("python")
        if way == "setPythonType":
            made.setPythonType(f"petsc_kktpc.{name}")
        else:
            made.setPythonContext(getattr(petsc_kktpc, name)())
        return made

    solver = make(PETSc.KSP, "SQMR")
    solver.setPC(make(PETSc.PC, "ConstraintPC"))
    solver.setOperators(to_mat(K))
    check(solver)
    assert solver.its == 1


def test_seed_outlives_set_from_options():
    solver = make_solver(to_mat(K), "UpdatedConstraintPC", options="-pc_kkt_refresh never")
    check(solver)
    solver.setFromOptions()
    solver.setOperators(to_mat(kkt(2 * H, A, C)))
    check(solver, kkt(2 * H, A, C))
    assert (stats(solver).factorizations, stats(solver).updates) == (1, 1)


def test_two_prefixes_and_options_removed_after_reading():
    first = make_solver(to_mat(K), prefix="a_", options="-pc_kkt_hessian full")
    second = make_solver(to_mat(K), prefix="b_", options="-kkt_factor_pc_type jacobi")
    remove_options()
    check(first)
    check(second)
    assert first.its == 1 < second.its
    assert "jacobi" in stats(second).backend
    assert not PETSc.Options().getAll()


@pytest.mark.parametrize("method", ["gmres", "fgmres", "bcgs", "gcr", "tfqmr"])
def test_inside_petscs_methods(method):
    check(make_solver(to_mat(K), ksp=method))


def test_minres_refuses_the_indefinite_preconditioner():
    solver = make_solver(to_mat(K), ksp="minres")
    solve(solver, np.r_[np.zeros(14), np.ones(6)])
    assert solver.reason < 0


@pytest.mark.parametrize("method", ["SQMR", "ProjectedCG", "RecycledGCR"])
def test_matrix_free_operator_with_assembled_pmat(method):
    pmat = to_mat(kkt(np.diag(np.diag(H)), A, C))
    check(make_solver(matrix_free(to_mat(K)), ksp=method, pmat=pmat))


def test_transpose_with_negated_constraints():
    sign = np.diag(np.repeat([1.0, -1.0], [14, 6]))
    solver = make_solver(to_mat(sign @ K), options="-pc_kkt_primal_size 14")
    np.testing.assert_allclose(dense_inverse(solver.pc), INVERSE @ sign, atol=1e-10)
    np.testing.assert_allclose(dense_inverse(solver.pc, True), sign @ INVERSE, atol=1e-10)


def test_mat_apply():
    solver = make_solver(to_mat(K))
    block = np.random.default_rng(0).normal(size=(20, 4))
    X = to_mat(block).convert("dense", PETSc.Mat())
    Y = X.duplicate()
    solver.pc.matApply(X, Y)
    np.testing.assert_allclose(gather(Y.getDenseArray()), INVERSE @ block, atol=1e-10)


def test_reset_allows_another_size():
    solver = make_solver(to_mat(kkt(*random_blocks(2, n=9, m=3))))
    solve(solver, np.ones(12))
    solver.reset()
    solver.setOperators(to_mat(K))
    check(solver)


def test_inside_fieldsplit():
    matrix = np.block([[K, np.zeros((20, 5))], [np.ones((5, 20)), np.eye(5)]])
    mat = to_mat(matrix)
    inner = "-fieldsplit_kkt_"
    options = (
        f"{inner}ksp_type python {inner}ksp_python_type petsc_kktpc.SQMR {inner}ksp_rtol 1e-13 "
        f"{inner}pc_type python {inner}pc_python_type petsc_kktpc.ConstraintPC"
    )
    solver = make_solver(mat, "fieldsplit", "fgmres", options)
    rows = np.arange(*mat.getOwnershipRange(), dtype=PETSc.IntType)
    for name, part in (("kkt", rows[rows < 20]), ("rest", rows[rows >= 20])):
        solver.pc.setFieldSplitIS((name, PETSc.IS().createGeneral(part, comm=WORLD)))
    np.testing.assert_allclose(matrix @ solve(solver, np.ones(25)), 1, atol=1e-9)
    assert solver.its == 1
    assert stats(solver.pc.getFieldSplitSubKSP()[0]).factorizations == 1


def test_inside_tao():
    # TAO's primal-dual interior-point method hands its own KKT matrices to the KSP.
    mat_h, mat_a = to_mat(H), to_mat(A)
    x, values = mat_a.createVecs()
    tao = PETSc.TAO().create(WORLD)
    if not hasattr(tao, "setJacobianEquality"):
        pytest.skip("this petsc4py cannot give TAO constraints")

    def objective(_, x, gradient):
        mat_h.mult(x, gradient)
        return x.dot(gradient) / 2

    def constraints(_, x, values):
        mat_a.mult(x, values)
        values.shift(-1.0)

    tao.setType("pdipm")
    tao.setSolution(x)
    lower, upper = x.duplicate(), x.duplicate()
    lower.set(PETSc.NINFINITY)
    upper.set(PETSc.INFINITY)
    tao.setVariableBounds((lower, upper))
    tao.setObjectiveGradient(objective, x.duplicate())
    tao.setHessian(lambda *_: None, mat_h)
    tao.setEqualityConstraints(constraints, values)
    tao.setJacobianEquality(lambda *_: None, mat_a)
    PETSc.Options().insertString(
        "-tao_gatol 1e-9 -tao_catol 1e-9 -ksp_type gmres -ksp_rtol 1e-12 "
        "-pc_type python -pc_python_type petsc_kktpc.ConstraintPC"
    )
    tao.setFromOptions()
    tao.solve()
    expected = np.linalg.solve(kkt(H, A, 0 * C), np.repeat([0.0, 1.0], [14, 6]))
    np.testing.assert_allclose(gather(x.array), expected[:14], atol=1e-6)
    assert stats(tao.getKSP()).applications > 0


def spoilt(cause):
    if cause == "indefinite S":
        return to_mat(kkt(H, A, -50 * np.eye(6))), "not positive definite"
    if cause == "indefinite S, positive diagonal":
        return to_mat(kkt(H, A, 50 * (np.ones((6, 6)) - np.eye(6)))), "not positive definite"
    if cause == "matrix-free":
        return matrix_free(to_mat(K)), "cannot be read"
    if cause == "matrix-free block":
        blocks = [[matrix_free(to_mat(H)), to_mat(A.T)], [to_mat(A), None]]
        return PETSc.Mat().createNest(blocks, comm=WORLD), "block (0, 0) of Pmat"
    matrix = K.copy()
    matrix[19, 19] = float(cause)  # on the last rank alone
    return to_mat(matrix), "row 19, column 19"


@pytest.mark.parametrize("pc", ["ConstraintPC", "UpdatedConstraintPC"])
@pytest.mark.parametrize(
    "cause", ["nan", "inf", "indefinite S", "indefinite S, positive diagonal", "matrix-free"]
)
def test_all_ranks_fail_and_the_next_matrix_solves(cause, pc):
    solver = make_solver(to_mat(K), pc, options="-pc_kkt_primal_size 14")
    check(solver)
    mat, message = spoilt(cause)
    solver.setOperators(mat)
    # PETSc skips setUp at the second try, and goes straight to apply.
    for attempt in (lambda: solve(solver, B), lambda: dense_inverse(solver.pc)):
        with pytest.raises(Exception) as caught:
            attempt()
        assert message in error_text(caught.value)
    solver.setOperators(to_mat(K))
    check(solver)


def test_matrix_free_block_is_named():
    mat, message = spoilt("matrix-free block")
    with pytest.raises(Exception) as caught:
        make_solver(mat).setUp()
    assert message in error_text(caught.value)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("-pc_kkt_hessian banded", "expected one of diagonal"),
        ("-pc_kkt_primal_size 21", "the matrix has 20 rows"),
        ("-pc_kkt_hessian full -pc_kkt_factorization schur", "use augmented"),
        ("-kkt_factor_pc_type nonesuch", "-kkt_factor_"),
        ("-kkt_factor_pc_factor_mat_solver_type nonesuch", "-kkt_factor_"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(Exception) as caught:
        make_solver(to_mat(K), options=options).setUp()
    assert message in error_text(caught.value)


@pytest.mark.parametrize("scalar", [np.complex128, np.float32])
@pytest.mark.parametrize("name", ["ConstraintPC", "SQMR"])
def test_other_scalar_types_are_refused(name, scalar, monkeypatch):
    monkeypatch.setattr(sys.modules["petsc4py.PETSc"], "ScalarType", scalar)
    with pytest.raises(petsc_kktpc.InputError, match="real double precision"):
        getattr(petsc_kktpc, name)()


@pytest.mark.parametrize("method", ["SQMR", "ProjectedCG", "RecycledGCR", "gmres"])
@pytest.mark.parametrize("route", ["schur", "augmented"])
@pytest.mark.parametrize("attach", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_dependent_and_empty_constraints(seed, attach, route, method):
    hessian, a, _ = random_blocks(seed)
    a = np.vstack([a, a[0] + a[1]] if attach else [a, a[0] + a[1], a[2], 0 * a[0]])
    matrix = kkt(hessian, a, np.zeros((len(a), len(a))))
    mat, b = to_mat(matrix), matrix @ np.random.default_rng(seed).normal(size=len(matrix))
    null = np.r_[np.zeros(14), 1, 1, 0, 0, 0, 0, -1] / np.sqrt(3)
    if attach:
        mat.setNullSpace(PETSc.NullSpace().create(vectors=[to_vec(null, mat)], comm=WORLD))
    solver = make_solver(mat, ksp=method, options=f"-pc_kkt_factorization {route}")
    x = solve(solver, b)
    assert solver.reason > 0
    np.testing.assert_allclose(matrix @ x, b, atol=1e-7)
    assert solver.its <= 15
    assert abs(null @ x) < 1e-8 if attach else np.abs(x).max() < 1e3


@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_rounding_errors_are_not_blown_up_along_a_null_vector(route):
    dependent, independent = np.vstack([A, A.sum(axis=0)]), np.vstack([A, np.arange(14)])
    solver = None
    for a in (dependent, independent, dependent):
        matrix = kkt(np.diag(np.diag(H)), a, np.zeros((7, 7)))
        solver = solver or make_solver(to_mat(matrix), options=f"-pc_kkt_factorization {route}")
        solver.setOperators(to_mat(matrix))
        inverse = dense_inverse(solver.pc)
        np.testing.assert_allclose(matrix @ inverse @ matrix, matrix, atol=1e-6)
        assert np.abs(inverse).max() < 100


def test_projected_cg_sees_a_change_in_place():
    mat = to_mat(K)
    solver = make_solver(mat, ksp="ProjectedCG", options="-pc_kkt_primal_size 14")
    check(solver)
    mat.scale(-1.0)
    check(solver, -K)


@pytest.mark.parametrize("method", ["SQMR", "ProjectedCG", "RecycledGCR"])
def test_inconsistent_system_diverges(method):
    matrix = kkt(H, np.vstack([A, A[0]]), np.zeros((7, 7)))
    solver = make_solver(to_mat(matrix), ksp=method, options="-ksp_max_it 200")
    solve(solver, np.arange(21.0))
    assert solver.reason < 0
