import numpy as np
import pytest
import scipy.sparse as sp
from support import dense_inverse, kkt, make_solver, random_blocks, solve, stats, to_mat

pytestmark = pytest.mark.parallel


def updated_solver(K, options=""):
    solver = make_solver(to_mat(K), pc="UpdatedConstraintPC", options=options)
    solver.setUp()
    return solver


def published_inverse(A, seed_weights, weights, rank):
    """The definition, in dense algebra."""
    m, n = A.shape
    columns = np.hstack([A, np.eye(m)])
    gamma = np.divide(weights, seed_weights, out=np.ones(n + m), where=seed_weights > 0)
    large = [j for j in np.argsort(-gamma) if gamma[j] > 10]
    small = [j for j in np.argsort(gamma) if gamma[j] < 0.1]
    large = large[: max(rank // 2, rank - len(small))]
    chosen = large + small[: rank - len(large)]
    mixed = seed_weights.copy()
    mixed[chosen] = weights[chosen]
    S = columns * mixed @ columns.T
    return np.linalg.inv(kkt(np.diag(1 / weights[:n]), A, S - A * weights[:n] @ A.T))


@pytest.mark.parametrize("route", ["schur", "augmented"])
@pytest.mark.parametrize("rank", [0, 2, 6, 50])
@pytest.mark.parametrize("c", ["zero", "mixed"])
def test_applies_the_inverse_of_bellavia_et_al(c, rank, route):
    rng = np.random.default_rng(rank)
    H, A, C = random_blocks(1, c=c)
    options = f"-pc_kkt_update_rank {rank} -pc_kkt_refresh never -pc_kkt_factorization {route}"
    solver = updated_solver(kkt(H, A, C), options)
    seed_weights = np.r_[1 / np.diag(H), np.diag(C)]
    for _ in range(3):  # each time, the seed is corrected, not the last correction
        weights = seed_weights * 10 ** rng.uniform(-2.5, 2.5, 20)
        later = H + np.diag(1 / weights[:14] - np.diag(H))
        solver.setOperators(to_mat(kkt(later, A, np.diag(weights[14:]))))
        expected = published_inverse(A, seed_weights, weights, rank)
        error = np.abs(dense_inverse(solver.pc) - expected).max()
        assert error < 1e-9 * np.abs(expected).max()
    assert (stats(solver).factorizations, stats(solver).updates) == (1, 3)


@pytest.mark.parametrize("options", ["", "-pc_kkt_update_rank 4"])
def test_few_moved_entries_are_corrected_exactly(options):
    K = kkt(*random_blocks(2, c="diagonal", diagonal_h=True))
    solver = updated_solver(K, options)
    K[[0, 5, 9, 16], [0, 5, 9, 16]] *= [1e3, 1e-2, 50, 1e3]
    solver.setOperators(to_mat(K))
    np.testing.assert_allclose(dense_inverse(solver.pc), np.linalg.inv(K), atol=1e-9)
    solve(solver, np.ones(20))
    assert (solver.its, stats(solver).factorizations, stats(solver).rank) == (1, 1, 4)


@pytest.mark.parametrize("what", ["A", "pattern", "general C"])
def test_refreshes_when_more_than_the_diagonals_change(what):
    H, A, C = random_blocks(3, c="general")
    solver = updated_solver(kkt(H, A, C), "-pc_kkt_refresh never")
    if what == "A":
        A[-1, 5] *= 3  # one rank sees this in A, and another in Aᵀ
    elif what == "pattern":
        A[0, np.flatnonzero(A[0] == 0)[0]] = 1.0
    else:
        C = C + np.diag(np.diag(C))
    solver.setOperators(to_mat(kkt(H, A, C)))
    expected = np.linalg.inv(kkt(np.diag(np.diag(H)), A, C))
    np.testing.assert_allclose(dense_inverse(solver.pc), expected, atol=1e-10)
    assert (stats(solver).factorizations, stats(solver).updates) == (2, 0)


def test_an_unsafe_downdate_refreshes():
    H, A, C = random_blocks(4, diagonal_h=True)
    solver = updated_solver(kkt(H, A, C), "-pc_kkt_refresh never -pc_kkt_update_rank 14")
    solver.setOperators(to_mat(kkt(1e15 * H, A, C)))
    product = dense_inverse(solver.pc) @ kkt(1e15 * H, A, C)
    np.testing.assert_allclose(np.diag(product), 1, atol=1e-8)
    assert stats(solver).factorizations == 2


@pytest.mark.parametrize(
    ("rule", "least", "most"), [("count", 3, 3), ("time", 3, 5), ("never", 1, 1)]
)
def test_refresh_rules(rule, least, most):
    H, A, C = random_blocks(5)
    solver = updated_solver(kkt(H, A, C), f"-pc_kkt_refresh {rule} -pc_kkt_max_updates 2")
    for step in range(8):
        H[step, step] *= 100
        solver.setOperators(to_mat(kkt(H, A, C)))
        np.testing.assert_allclose(kkt(H, A, C) @ solve(solver, np.ones(20)), 1, atol=1e-8)
    assert least <= stats(solver).factorizations <= most
    assert stats(solver).factorizations + stats(solver).updates == 9


def grid_system(weights, wobble=0.0):
    """Flow on a 24 × 24 grid, whose S is a weighted Laplacian."""
    step, eye = sp.diags([1.0, -1.0], [0, -1], (25, 24)), sp.eye(24)
    A = sp.vstack([sp.kron(step, eye), sp.kron(eye, step)]).T.tocsr()
    A.data *= 1 + wobble * np.cos(np.arange(A.nnz))
    return sp.bmat([[sp.diags(weights * np.ones(1200)), A.T], [A, None]], "csr")


def solve_next(solver, K):
    solver.setOperators(to_mat(K))
    b = np.cos(np.arange(K.shape[0]))
    assert np.linalg.norm(K @ solve(solver, b) - b) < 2e-8 * np.linalg.norm(b)
    return solver.its


@pytest.mark.parametrize("method", ["SQMR", "fgmres", "RecycledGCR", "gmres"])
def test_the_seed_outlives_a_small_change_of_a(method):
    options = "-ksp_rtol 1e-8 -ksp_pc_side right" if method == "gmres" else "-ksp_rtol 1e-8"
    solver = make_solver(to_mat(grid_system(1.0)), "UpdatedConstraintPC", method, options)
    solve_next(solver, grid_system(1.0))
    assert solve_next(solver, grid_system(1.0, 1e-3)) < 12
    assert (stats(solver).factorizations, stats(solver).updates) == (1, 1)
    assert solve_next(solver, grid_system(1.0, 0.9)) <= 2
    assert stats(solver).factorizations == 2


def test_projected_cg_gets_the_present_a():
    solver = make_solver(to_mat(grid_system(1.0)), "ConstraintPC", "ProjectedCG")
    assert [solve_next(solver, grid_system(1.0, wobble)) for wobble in (0, 1e-3)] == [1, 1]


@pytest.mark.parametrize("method", ["SQMR", "fgmres", "gcr"])
def test_a_solve_that_overruns_gets_a_new_factor(method):
    solver = make_solver(to_mat(grid_system(1.0)), "UpdatedConstraintPC", method, "-ksp_rtol 1e-8")
    solve_next(solver, grid_system(1.0))
    weights = 10 ** np.random.default_rng(0).uniform(-4, 4, 1200)
    assert 10 < solve_next(solver, grid_system(weights)) < 35
    assert (stats(solver).factorizations, stats(solver).updates) == (2, 1)


@pytest.mark.parametrize("method", ["fgmres", "RecycledGCR", "SQMR"])
def test_knolls_guess_in_a_sequence(method):
    H, A, C = random_blocks(5, n=40, m=12, c="mixed")
    b = np.cos(np.arange(52))
    solver = make_solver(to_mat(kkt(H, A, C)), "UpdatedConstraintPC", method, "-ksp_knoll")
    for step in range(3):
        solver.setOperators(to_mat(K := kkt(H + step * np.diag(np.linspace(0, 3, 40)), A, C)))
        np.testing.assert_allclose(K @ solve(solver, b), b, atol=1e-8)
        assert solver.reason > 0
