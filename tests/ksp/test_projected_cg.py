import numpy as np
import pytest
from petsc4py import PETSc
from support import error_text, gather, kkt, make_solver, random_blocks, solve, to_mat, to_vec

Reason = PETSc.KSP.ConvergedReason
pytestmark = pytest.mark.parallel
B = np.random.default_rng(1).normal(size=52)


@pytest.mark.parametrize("c", ["zero", "diagonal", "mixed", "general"])
@pytest.mark.parametrize("scale", [1, 1e-9])
@pytest.mark.parametrize("signs", [(1, 1), (-1, -1), (1, -1)])
def test_converges_like_cg_on_the_constraints(signs, scale, c):
    H, A, C = random_blocks(1, n=40, m=12, c=c)
    K = np.repeat(signs, [40, 12])[:, None] * kkt(H, A, scale * C)
    solver = make_solver(to_mat(K), ksp="ProjectedCG", options="-pc_kkt_primal_size 40")
    seen = []

    def monitor(ksp, iteration, norm):
        residual = B - K @ gather(ksp.buildSolution(ksp.getRhs().duplicate()).array)
        seen.append((iteration, norm, np.linalg.norm(residual), np.abs(residual[40:]).max()))

    solver.setMonitor(monitor)
    assert np.linalg.norm(B - K @ solve(solver, B)) <= 1e-10 * np.linalg.norm(B)
    iterations, norms, true_norms, violations = np.array(seen).T
    assert list(iterations) == list(range(solver.its + 1))
    np.testing.assert_allclose(norms, true_norms, rtol=1e-4, atol=1e-12)
    if c == "zero":
        assert violations[1:].max() < 1e-12
    root = np.sqrt(np.linalg.cond(H / np.sqrt(np.outer(np.diag(H), np.diag(H)))))
    assert solver.its <= 2 + np.log(1e-10 / 2) / np.log((root - 1) / (root + 1))


def test_guess_transpose_limit_and_zero():
    K = np.repeat([1, -1], [40, 12])[:, None] * kkt(*random_blocks(2, n=40, m=12, c="mixed"))
    mat = to_mat(K)
    solver = make_solver(mat, ksp="ProjectedCG", options="-pc_kkt_primal_size 40")
    assert not solve(solver, 0 * B).any()
    assert solver.reason > 0
    x = to_vec(np.ones(52), mat)
    solver.setInitialGuessNonzero(True)
    solver.solveTranspose(to_vec(B, mat), x)
    np.testing.assert_allclose(K.T @ gather(x.array), B, atol=1e-8)
    solver.setTolerances(max_it=2)
    solve(solver, B)
    assert (solver.its, solver.reason) == (2, Reason.DIVERGED_MAX_IT)
    solver.setTolerances(rtol=1e-19, max_it=1000)
    np.testing.assert_allclose(K @ solve(solver, B), B, atol=1e-10)
    assert solver.reason < 0


def test_negative_curvature():
    H, A, C = random_blocks(3, n=40, m=12)
    H[30, 31] = H[31, 30] = 100
    solver = make_solver(to_mat(kkt(H, A, C)), ksp="ProjectedCG")
    solve(solver, B)
    assert solver.reason in (Reason.DIVERGED_INDEFINITE_MAT, Reason.DIVERGED_DTOL)


@pytest.mark.parametrize("pc", ["UpdatedConstraintPC", "jacobi"])
def test_needs_the_exact_preconditioner(pc):
    solver = make_solver(to_mat(kkt(*random_blocks(3, n=40, m=12))), pc, "ProjectedCG")
    with pytest.raises(Exception) as caught:
        solve(solver, B)
    assert "needs the preconditioner petsc_kktpc.ConstraintPC" in error_text(caught.value)
