"""A converged reason is borne out by dense linear algebra, and the convergence test is obeyed."""

import numpy as np
import pytest
from penalty_support import VARIANTS, operator, penalty_solver
from petsc4py import PETSc
from support import WORLD, gather, kkt, make_solver, own, random_blocks, solve, to_mat, to_vec

Reason = PETSc.KSP.ConvergedReason
parallel = pytest.mark.parallel
METHODS = ["SQMR", "ProjectedCG", "RecycledGCR"]
CONTRADICTION = kkt(np.diag([5.0, 2]), np.array([[1.0, -1], [-1, 1]]), np.zeros((2, 2)))


@parallel
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(16))
def test_random_awkward_systems(method, seed):
    rng = np.random.default_rng(seed)
    dependent, contradicts, spread, transposed = (seed >> bit & 1 for bit in range(4))
    H, A, C = random_blocks(seed, c="zero" if dependent else "mixed")
    A[-1] = -A[0] if dependent else A[-1]
    K = kkt(H + spread * np.diag(10 ** rng.uniform(-4, 10, 14)), A, C)
    K[14:] *= rng.choice([1, -1])
    M = K.T if transposed else K
    b = M @ rng.normal(size=20)
    b[-1] += contradicts * 10 ** rng.uniform(-6, 0) * np.linalg.norm(b)
    options = "-ksp_rtol 1e-8 -ksp_max_it 200 -pc_kkt_primal_size 14"
    solver = make_solver(mat := to_mat(K), ksp=method, options=options)
    x = mat.createVecRight()
    (solver.solveTranspose if transposed else solver.solve)(to_vec(b, mat), x)
    residual = (b - M.astype(np.longdouble) @ gather(x.array)).astype(float)
    assert (solver.reason > 0) == (np.linalg.norm(residual) <= 1e-8 * np.linalg.norm(b))
    assert spread or (solver.reason > 0) != (dependent and contradicts)


@parallel
def test_projected_cg_soon_gives_up_on_constraints_that_contradict_each_other():
    H, A, C = random_blocks(0, n=200, m=40)
    K = kkt(H, A - A.mean(axis=0), C)
    b = K @ np.cos(np.arange(240)) + np.repeat([0, 0.01], [200, 40])
    solver = make_solver(to_mat(K), ksp="ProjectedCG")
    assert np.linalg.norm(b - K @ solve(solver, b)) < 0.1 * np.linalg.norm(b)
    assert solver.reason == Reason.DIVERGED_BREAKDOWN and solver.its < 30


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("last, converges", [(-0.98, False), (-1, True), (np.nan, False)])
def test_the_printed_reason_is_the_programs(method, last, converges, tmp_path):
    options = f"-ksp_converged_reason ascii:{tmp_path / 'reason'}"
    solver = make_solver(to_mat(CONTRADICTION), ksp=method, options=options)
    solve(solver, np.array([1, 2, 1, last]))
    reason, iterations = solver.reason, solver.its
    solver.destroy()
    name, _, count = (tmp_path / "reason").read_text().split()[-3:]
    assert (reason > 0, reason, iterations) == (converges, getattr(Reason, name), int(count))


@parallel
@pytest.mark.parametrize("variant", VARIANTS)
def test_penalty_cg_does_not_converge_by_running_off_along_a_null_vector(variant):
    for seed in range(12):
        H, A, _ = random_blocks(seed, n=4, m=1)
        null = np.linalg.svd(A)[2][-1]
        across = np.eye(4) - np.outer(null, null)
        mat = operator(across @ H @ across, A, 1e-4)
        solver = penalty_solver(mat, f"-ksp_penalty_variant {variant} -ksp_max_it 40")
        solve(solver, across @ np.cos(np.arange(4)) + 0.01 * null)
        assert solver.reason < 0


@parallel
def test_penalty_cg_does_not_take_a_zero_sigma_for_a_zero_residual():
    mat, pmat = operator(np.eye(4), np.ones((1, 4)), 1.0), to_mat(np.diag([1, -1, 1, -1]))
    solver = make_solver(mat, "mat", "PenaltyCG", "-ksp_penalty_variant plain", pmat=pmat)
    solve(solver, np.ones(4))
    assert solver.reason == Reason.DIVERGED_INDEFINITE_PC


@parallel
@pytest.mark.parametrize("method", [*METHODS, "PenaltyCG"])
def test_a_test_of_the_iterate_itself_decides(method):
    H, A, C = random_blocks(3, n=40, m=12, c="diagonal")
    if method == "PenaltyCG":
        K, solver = H + A.T @ np.linalg.solve(C, A), penalty_solver(operator(H, A, np.diag(C)))
    else:
        solver = make_solver(to_mat(K := kkt(H, A, C)), ksp=method)
    exact, errors = np.cos(np.arange(len(K))), {}

    def test(ksp, iteration, norm):
        x = gather(ksp.buildSolution(ksp.getRhs().duplicate()).array)
        errors[iteration] = np.abs(x - exact).max()
        return Reason.CONVERGED_RTOL if errors[iteration] < 1e-9 else 0

    solver.setTolerances(rtol=0.1)
    solver.setConvergenceTest(test)
    assert np.abs(solve(solver, K @ exact) - exact).max() < 1e-9 and solver.reason > 0
    assert solver.its == min(k for k, error in errors.items() if error < 1e-9)


@parallel
@pytest.mark.parametrize("pc", ["ConstraintPC", "BlockPC"])
@pytest.mark.parametrize("block", [0, 1])
def test_sqmr_gives_a_trust_region_a_step_that_goes_downhill(pc, block):
    K, primal = kkt(*random_blocks(4, n=40, m=12)), np.arange(52) < 40
    b, mat = np.cos(np.arange(52)) * (primal != block), to_mat(K)

    def residual(snes, u, f):
        v = gather(u.array_r)
        f.array[:] = (K @ v + primal * v**3 - b)[own(52)]

    def jacobian(snes, u, J, P):
        to_mat(K + np.diag(3 * primal * gather(u.array_r) ** 2)).copy(P)

    make_solver(mat, pc, options="-snes_type newtontr -snes_tr_delta0 1e-2")
    snes = PETSc.SNES().create(WORLD)
    snes.setFunction(residual, mat.createVecLeft())
    snes.setJacobian(jacobian, mat)
    snes.setFromOptions()
    snes.solve(None, mat.createVecRight())
    assert snes.reason > 0 and snes.getFunctionNorm() < 1e-6
    snes.destroy()
