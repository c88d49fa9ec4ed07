"""What every general Krylov method of ours must do."""

import numpy as np
import pytest
from petsc4py import PETSc
from support import gather, kkt, make_solver, random_blocks, solve, to_mat, to_vec

Reason = PETSc.KSP.ConvergedReason
pytestmark = [pytest.mark.parallel, pytest.mark.parametrize("method", ["SQMR", "RecycledGCR"])]
K = kkt(*random_blocks(1, n=40, m=12, c="mixed"))
B = np.random.default_rng(1).normal(size=52)


@pytest.mark.parametrize("pc", ["ConstraintPC", "none"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-11])
def test_meets_the_tolerance_on_the_true_residual(method, rtol, pc):
    solver = make_solver(to_mat(K), pc, method, f"-ksp_rtol {rtol}")
    norm = np.linalg.norm(B - K @ solve(solver, B))
    assert solver.reason == Reason.CONVERGED_RTOL
    assert norm <= rtol * np.linalg.norm(B)
    assert solver.getResidualNorm() == pytest.approx(norm, rel=1e-3, abs=1e-13)


def test_monitors_and_history_see_each_iterate_once(method):
    solver, seen = make_solver(to_mat(K), ksp=method), []

    def monitor(ksp, iteration, norm):
        x = gather(ksp.buildSolution(ksp.getRhs().duplicate()).array)
        seen.append((iteration, norm, np.linalg.norm(B - K @ x)))

    solver.setMonitor(monitor)
    solver.setConvergenceHistory()
    solve(solver, B)
    iterations, norms, true_norms = np.array(seen).T
    assert list(iterations) == list(range(solver.its + 1))
    np.testing.assert_allclose(norms, true_norms, rtol=1e-6, atol=1e-12)
    np.testing.assert_array_equal(solver.getConvergenceHistory(), norms)


def test_initial_guess(method):
    mat = to_mat(K)
    solver = make_solver(mat, ksp=method, options="-ksp_initial_guess_nonzero")
    solver.solve(to_vec(B, mat), to_vec(np.linalg.solve(K, B), mat))
    assert (solver.its, solver.reason > 0) == (0, True)
    x = to_vec(np.ones(52), mat)
    solver.solve(to_vec(B, mat), x)
    np.testing.assert_allclose(K @ gather(x.array), B, atol=1e-8)


def test_iteration_limit_and_own_convergence_test(method):
    solver = make_solver(to_mat(K), ksp=method, options="-ksp_max_it 2")
    solve(solver, B)
    assert (solver.its, solver.reason) == (2, Reason.DIVERGED_MAX_IT)
    solver.setConvergenceTest(lambda ksp, its, norm: Reason.CONVERGED_ITS if its else 0)
    solve(solver, B + 1)
    assert (solver.its, solver.reason) == (1, Reason.CONVERGED_ITS)


@pytest.mark.parametrize("part", ["constraints", "range of the transpose", "zero"])
def test_right_hand_sides_that_cause_breakdown(method, part):
    H, A, C = random_blocks(2)
    b = np.r_[np.zeros(14), np.ones(6)] if part == "constraints" else np.zeros(20)
    if part == "range of the transpose":
        b[:14] = A.T @ np.ones(6)
    solver = make_solver(to_mat(kkt(H, A, C)), ksp=method)
    np.testing.assert_allclose(kkt(H, A, C) @ solve(solver, b), b, atol=1e-8)
    assert solver.reason > 0


def test_never_claims_the_impossible(method):
    solver = make_solver(to_mat(K), ksp=method, options="-ksp_rtol 1e-19 -ksp_max_it 500")
    np.testing.assert_allclose(K @ solve(solver, B), B, atol=1e-10)
    assert solver.reason < 0
    solve(solver, np.r_[np.nan, B[1:]])
    assert solver.reason == Reason.DIVERGED_NANORINF
    inconsistent = make_solver(to_mat(np.diag([1.0, 2, 0])), "none", method)
    solve(inconsistent, np.ones(3))
    assert inconsistent.reason < 0


def test_transposed_solve(method):
    mat = to_mat(K)
    solver, x = make_solver(mat, ksp=method), mat.createVecRight()
    solver.solveTranspose(to_vec(B, mat), x)
    np.testing.assert_allclose(K.T @ gather(x.array), B, atol=1e-8)
