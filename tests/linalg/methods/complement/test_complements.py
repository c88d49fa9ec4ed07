"""Both complements and every seed against dense algebra, and the decisions to buy one."""

import numpy as np
import pytest
import scipy.sparse as sp
from steering import controller
from support import (
    WORLD,
    dense_inverse,
    error_text,
    kkt,
    make_solver,
    random_blocks,
    solve,
    stats,
    to_mat,
)

from petsc_kktpc import gallery
from petsc_kktpc.linalg.methods.complement import prices, seeds
from petsc_kktpc.linalg.methods.complement.structure import smaller_complement

pytestmark = pytest.mark.parallel
PRIMAL = "-pc_kkt_factorization primal -pc_kkt_hessian full"
LAST = "-pc_kkt_factor_last true -ksp_rtol 1e-8"


def regression(seed, borders=0):
    """Core variables, slacks, caps and an uncoupled variable, in a shuffled order."""
    rng = np.random.default_rng(seed)
    n, m, k = rng.integers(3, 9), rng.integers(8, 16), rng.integers(0, 4)
    X, D = rng.normal(size=(m + borders, n)), rng.normal(size=(k, n))
    slacks = np.eye(m + borders, m // 2) * rng.uniform(1, 2, m // 2)
    caps = np.vstack([np.diag(rng.normal(size=k)) for _ in range(2)])
    core = np.vstack([X, D, rng.normal(size=(k, 1)) * D])
    A = np.c_[core, sp.block_diag([slacks, caps]).toarray(), np.zeros(len(core))]
    H = np.diag(rng.uniform(0.5, 2, A.shape[1]))
    H[:n, :n] += (seed % 2) * np.cov(rng.normal(size=(n, 20)))
    c = rng.uniform(0.1, 1, len(A))
    c[: m // 4] = c[m : m + borders] = 0.0
    K = kkt(H, A, np.diag(c))
    order = np.r_[rng.permutation(len(H)), len(H) + rng.permutation(len(A))]
    return K[np.ix_(order, order)], len(H), n


def complement(solver):
    return solver.pc.getPythonContext()._memory.inverse._M


@pytest.fixture(params=["dense", "blas", "band", "sparse"])
def seed_kind(request, monkeypatch):
    """Only that kind is on offer."""
    if request.param == "band" and WORLD.size > 1:
        pytest.skip("a band is for one rank")
    kinds = {"band": seeds.BandSeed, "sparse": seeds.SparseSeed}
    wanted, offer = kinds.get(request.param, seeds.DenseSeed), prices.Prices._offer
    monkeypatch.setattr(prices.Prices, "_offer", lambda p, s: type(s) is wanted and offer(p, s))
    monkeypatch.setattr(seeds, "PAIR", 1.0 if request.param == "blas" else 0.0)
    if request.param == "band":
        monkeypatch.setattr(prices, "WIDE", 0)
        monkeypatch.setattr(prices.Prices, "_settle_if_unbeatable", lambda _: None)
    return request.param


@pytest.mark.parametrize("seed", range(6))
def test_the_primal_route_is_the_inverse(seed_kind, seed):
    K, primal_size, core = regression(seed, borders=seed % 3)
    options = f"{PRIMAL} -pc_kkt_primal_size {primal_size}"
    solver = make_solver(to_mat(K), options=options)
    for sign, factor in (1, 1.0), (1, 3.0), (-1, 0.5):
        later = sign * (K + (factor - 1) * np.diag(np.diag(K)))
        later[:primal_size, :primal_size] += sign * 0.5 * K[:primal_size, :primal_size]
        solver.setOperators(to_mat(later))
        np.testing.assert_allclose(dense_inverse(solver.pc), np.linalg.inv(later), atol=1e-8)
    assert complement(solver).size == core and stats(solver).route == "primal"


@pytest.mark.parametrize("c", ["zero", "mixed"])
def test_without_a_flexible_method_factoring_last_is_exact(seed_kind, c):
    K = kkt(*random_blocks(0, c=c, diagonal_h=True))
    solver = make_solver(to_mat(K), "UpdatedConstraintPC", options=LAST)
    np.testing.assert_allclose(solve(solver, np.ones(20)), np.linalg.solve(K, np.ones(20)), 1e-8)
    assert solver.its == 1


@pytest.mark.parametrize(
    ("pc", "blocks", "words"),
    [
        ("ConstraintPC", random_blocks(0, 60, 30), "have neither"),
        ("ConstraintPC", random_blocks(0, c="general"), "need a diagonal C"),
        ("BlockPC", random_blocks(0, c="diagonal"), "only for ConstraintPC"),
    ],
)
def test_what_the_primal_route_refuses(pc, blocks, words):
    with pytest.raises(Exception) as caught:
        make_solver(to_mat(kkt(*blocks)), pc, options=PRIMAL).setUp()
    assert words in error_text(caught.value)


def newton_matrix(name, size, decades):
    """As in an interior-point method whose barrier terms span that many decades."""
    problem, rng = gallery.build(name, size), np.random.default_rng(0)
    barrier, rows = (10 ** (decades * rng.uniform(-0.5, 0.5, k)) for k in (problem.n, problem.m))
    H = problem.P + sp.diags(barrier * np.isfinite(problem.lb) + 1e-8)
    C = sp.diags(rows * (problem.l != problem.u) + 1e-10)
    return sp.bmat([[H, problem.A.T], [problem.A, -C]], "csr") if problem.m else sp.csr_matrix(H)


def check_solve(solver, K):
    b = K @ np.cos(np.arange(K.shape[0]))
    assert np.linalg.norm(K @ solve(solver, b) - b) <= 2e-8 * np.linalg.norm(b)


@pytest.mark.parametrize("method", ["fgmres", "RecycledGCR"])
def test_a_factor_is_bought_only_once_the_iterations_grow(method):
    solver, counts = None, []
    for decades in 0, 1, 14, 14.1:
        K = newton_matrix("SVM", 6000, decades)
        solver = solver or make_solver(to_mat(K), "UpdatedConstraintPC", method, f"{PRIMAL} {LAST}")
        solver.setOperators(to_mat(K))
        check_solve(solver, K)
        counts.append(stats(solver).factorizations)
    assert counts[:3] == [0, 0, 1] and stats(solver).backend == "LAPACK (dense)"


def test_a_factor_that_does_not_fit_is_never_formed(monkeypatch):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1000")
    monkeypatch.setattr(prices, "_size_by_ordering", None)
    K = newton_matrix("SVM", 3000, 8)
    solver = make_solver(to_mat(K), "UpdatedConstraintPC", "fgmres", f"{PRIMAL} {LAST}")
    check_solve(solver, K)
    assert stats(solver).factorizations == 0


def test_a_laplacian_gets_multigrid(monkeypatch):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1e6")
    line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (350, 350))
    K = sp.kronsum(line, line, "csr")
    options = f"{PRIMAL} {LAST} -pc_kkt_primal_size {K.shape[0]}"
    solver = make_solver(to_mat(K), "UpdatedConstraintPC", "fgmres", options)
    assert np.abs(K @ solve(solver, np.ones(K.shape[0])) - 1).max() < 1e-4
    assert stats(solver).backend in ("preonly with hypre", "preonly with gamg")


@pytest.mark.parametrize(
    ("name", "route"),
    [("SVM", "primal"), ("LASSO", "primal"), ("PICTURE", "primal"), ("CENSUS", "schur")],
)
def test_autopc_takes_the_smaller_complement_and_follows_it(monkeypatch, name, route):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "3e5")
    mat = to_mat(newton_matrix(name, 4000, 0))
    solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8")
    for decades in 0, 2:
        solver.setOperators(to_mat(K := newton_matrix(name, 4000, decades)))
        check_solve(solver, K)
        assert solver.its <= 6
    chooser = controller(solver)
    assert smaller_complement(chooser.system) == chooser.preconditioner.inverse._M.name == route
    assert (stats(solver).factorizations, stats(solver).updates) == (1, 1)
