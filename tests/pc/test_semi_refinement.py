import numpy as np
import pytest
from penalty_support import HESSIANS, error, operator, parts, penalty_solver, reference
from petsc4py import PETSc
from support import (
    HAS_MUMPS,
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

from petsc_kktpc import gallery, penalty_operator
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(1, c="diagonal")
D, B = np.diag(C), np.cos(np.arange(14))


def refusal(solver, b=B):
    with pytest.raises((ValueError, ArithmeticError, PETSc.Error)) as caught:
        solve(solver, b)
    return error_text(caught.value)


@pytest.mark.parametrize("kind", HESSIANS)
def test_applies_the_inverse_of_w(kind):
    band = np.triu(np.tril(H, 1), -1) if "tri" in kind else np.diag(np.diag(H))
    enhanced = band + np.diag(np.abs(H - band).sum(axis=1))
    M = {"diagonal": band, "identity": np.eye(14), "full": H}.get(kind, enhanced)
    solver = penalty_solver(operator(H, A, D), f"-pc_kkt_hessian {kind}")
    expected = np.linalg.inv(M + A.T @ (A / D[:, None]))
    for transpose in (False, True):
        np.testing.assert_allclose(dense_inverse(solver.pc, transpose), expected, atol=1e-12)


@pytest.mark.parametrize("ksp", ["cg", "gmres"])
@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_with_petsc_methods(ksp, route):
    options = f"-pc_kkt_factorization {route} -ksp_rtol 1e-10"
    solver = penalty_solver(operator(H, A, 1e-8 * D), options, ksp)
    assert error(solve(solver, B), reference(H, A, 1e-8 * D, B)) < 1e-6
    assert solver.reason > 0 and solver.its <= 14


@pytest.mark.parametrize("sign", [1, -1])
def test_assembled_matrix_in_any_order(sign):
    order = np.random.default_rng(0).permutation(20)
    K, b = sign * kkt(H, A, 1e-8 * C)[np.ix_(order, order)], np.sin(np.arange(20))
    solver = penalty_solver(to_mat(K), ksp="gmres")
    assert error(solve(solver, b), np.linalg.solve(K, b)) < 1e-10


def test_semi_refinement_keeps_digits_that_one_solve_loses():
    # Small integers and a power of two, so that g = W r holds exactly.
    rng, d = np.random.default_rng(3), 2.0**-40
    M, A = np.diag(rng.integers(3, 9, 14)), rng.integers(-3, 4, (6, 14))
    r = d * rng.integers(1, 9, 14)
    g = np.r_[M @ r + A.T @ (A @ r / d), np.zeros(6)]
    errors = {}
    for pc in ("ConstraintPC", "SemiRefinementPC"):
        solver = make_solver(to_mat(kkt(M, A, d * np.eye(6))), pc, "preonly")
        x = solve(solver, g)[:14]
        errors[pc] = error(A @ x, A @ r)  # these are the digits that D⁻¹ magnifies
    assert errors["SemiRefinementPC"] < 1e-12 and errors["ConstraintPC"] > 1e-6
    assert stats(solver).semi_refinements == 1


def test_semi_refines_only_when_s_swamps_r():
    mat = operator(H, A, 1e-10)
    solver, y = penalty_solver(mat), mat.createVecLeft()
    solver.pc.apply(to_vec(B, mat), y)
    assert stats(solver).semi_refinements == 0
    solver.pc.apply(to_vec(A.T @ D, mat), y)
    assert (stats(solver).semi_refinements, stats(solver).applications) == (1, 2)
    np.testing.assert_allclose(A @ gather(y.array), 1e-10 * D, rtol=1e-8)


@pytest.mark.parametrize("ksp", ["PenaltyCG", "cg"])
@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_new_penalties_cost_one_numeric_factorization(ksp, route, monkeypatch):
    analyses, analyse = [], InnerSolver._start
    monkeypatch.setattr(InnerSolver, "_start", lambda *a: analyses.append(analyse(*a)))
    h, a, d = parts(H, A, D)
    view = d.array  # PETSc cannot see writes through it
    solver = penalty_solver(penalty_operator(h, a, d), f"-pc_kkt_factorization {route}", ksp)
    changes = [lambda: None, lambda: d.scale(0.01), lambda: view.fill(1e-4), lambda: d.set(1e-4)]
    for change, count in zip(changes, [1, 2, 3, 3], strict=True):
        change()
        assert error(solve(solver, B), reference(H, A, gather(view), B)) < 1e-9
        assert stats(solver).factorizations == count
    assert max(gather(np.array([len(analyses)]))) == 1


def test_follows_new_matrices_and_operators():
    h, a, d = parts(H, A, 1e-8)
    solver = penalty_solver(penalty_operator(h, a, d))
    solve(solver, B)
    h.shift(1.0)
    a.scale(2.0)
    assert error(solve(solver, B), reference(H + np.eye(14), 2 * A, 1e-8, B)) < 1e-10
    H2, A2, _ = random_blocks(2, m=4)
    solver.setOperators(operator(H2, A2, 1e-6))
    assert error(solve(solver, B), reference(H2, A2, 1e-6, B)) < 1e-10


@pytest.mark.parametrize("ksp", ["PenaltyCG", "cg"])
@pytest.mark.parametrize("value", [0.0, -1.0, np.nan])
def test_a_penalty_that_turns_bad_is_named_and_can_be_mended(ksp, value):
    h, a, d = parts(H, A, D)
    solver = penalty_solver(penalty_operator(h, a, d), ksp=ksp)
    solve(solver, B)
    to_vec(np.r_[D[:5], value], a).copy(d)
    assert f"entry 5 is {value}" in refusal(solver)
    d.set(0.5)
    assert error(solve(solver, B), reference(H, A, 0.5, B)) < 1e-10


@pytest.mark.parametrize(
    ("block", "message"),
    [
        (np.diag(np.r_[D[:5], 0]), "entry 5 is 0.0"),
        (np.diag(np.r_[D[:5], -1]), "entry 5 is -1.0"),
        (np.diag(np.r_[D[:5], np.nan]), "NaN"),
        (C + 0.01, "must be diagonal"),
    ],
)
def test_refuses_a_bad_assembled_block(block, message):
    solver = penalty_solver(to_mat(kkt(H, A, block)), "-pc_kkt_primal_size 14", "gmres")
    assert message in refusal(solver, np.ones(20))


def test_refuses_bad_parts():
    assert "H holds a NaN" in refusal(penalty_solver(operator(H * np.nan, A, D)))
    mat = to_mat(H)
    mat.compose("kktpc_H", to_mat(H))
    assert "lacks kktpc_A and kktpc_D" in refusal(penalty_solver(mat))


@pytest.mark.skipif(not HAS_MUMPS, reason="the augmented route needs pivoting to do better")
def test_auto_leaves_an_inaccurate_schur_route():
    twice = np.vstack([A, A[:2]])  # S is singular but for D
    for d, route in ((1e-6, "schur"), (1e-14, "augmented")):
        solver = penalty_solver(operator(H, twice, d))
        assert error(solve(solver, B), reference(H, A, d / np.r_[2, 2, 1, 1, 1, 1], B)) < 1e-9
        assert stats(solver).route == route


@pytest.mark.skipif(not HAS_MUMPS, reason="zeros are filled in without pivoting")
def test_pivoting_keeps_the_zeros_of_a_diagonal_hessian():
    problem = gallery.ubh1(10)
    H, A = problem.P.toarray(), problem.A.toarray()
    H += np.diag(0.1 * np.isfinite(problem.lb))
    assert not np.diag(H).all()
    solver = penalty_solver(operator(H, A, 1e-8), "-pc_kkt_factorization augmented -ksp_rtol 1e-8")
    b = np.ones(len(H))
    assert error(solve(solver, b), reference(H, A, 1e-8, b)) < 1e-8
    assert solver.its == 1
