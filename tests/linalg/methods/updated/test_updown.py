import sys
from importlib.util import find_spec

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, dense_inverse, error_text, kkt, make_solver, random_blocks, stats, to_mat

from petsc_kktpc import FactorizationError
from petsc_kktpc.linalg.methods.exact.inverse import ExactInverse
from petsc_kktpc.linalg.methods.updated.updown import FactorUpdate, make_updatable
from petsc_kktpc.linalg.system.blocks import Change
from petsc_kktpc.linalg.system.reader import HostSystem
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.parallel import Communicator

needs_extra = pytest.mark.skipif(not find_spec("sksparse"), reason="scikit-sparse is not installed")


def updated(K, method, options="", n=14):
    options += f" -pc_kkt_update_method {method} -pc_kkt_refresh never -pc_kkt_primal_size {n}"
    return make_solver(to_mat(K), "UpdatedConstraintPC", options=options, prefix=f"{method}_")


def seeded(K, n):
    context = Context({"hessian": "diagonal", "factorization": "schur"})
    blocks = HostSystem.split_as(
        Communicator(WORLD), Rows.of(sp.csr_matrix(K)), np.arange(len(K)) < n
    )
    inverse = ExactInverse(blocks, context)
    make_updatable(inverse.route, context)
    inverse.update(Change.PATTERN)
    return inverse, FactorUpdate(inverse.elimination, inverse.route)


@needs_extra
@pytest.mark.parametrize(("n", "m"), [(14, 6), (300, 200)])  # simplicial, and supernodal
def test_each_correction_starts_from_the_seed(n, m):
    H, A, C = random_blocks(1, n, m, c="mixed")
    inverse, correction = seeded(kkt(H, A, C), n)
    rng, columns = np.random.default_rng(1), np.c_[A, np.eye(m)]
    for rank in (6, 0, 3):
        w = np.r_[1 / np.diag(H), np.diag(C)]
        chosen = np.sort(rng.choice(n + m, rank, replace=False))
        changes = (w[chosen] + 0.01) * 10 ** rng.uniform(-2, 2, rank) - w[chosen]
        correction.correct(chosen, changes)
        w[chosen] += changes
        b = rng.normal(size=m)
        np.testing.assert_allclose(columns * w @ columns.T @ correction.solve(b), b, atol=1e-9)
        assert correction.rank == rank
    inverse.destroy()


@needs_extra
@pytest.mark.parametrize("left", [-1.0, 0.0, 1e-13])
def test_an_unsafe_downdate_is_caught(left):
    inverse, correction = seeded(kkt(np.eye(2), np.eye(2), np.zeros((2, 2))), 2)
    with pytest.raises(FactorizationError):
        correction.correct(np.array([0]), np.array([left - 1]))
    np.testing.assert_allclose(correction.solve(np.ones(2)), 1)
    inverse.destroy()


@needs_extra
def test_an_indefinite_seed_is_refused():
    with pytest.raises(FactorizationError, match="not positive definite"):
        seeded(kkt(np.eye(2), np.eye(2), np.array([[1.0, 5], [5, 1]])), 2)


@needs_extra
@pytest.mark.parametrize("c", ["zero", "diagonal", "mixed"])
@pytest.mark.parametrize("rank", [0, 4, 20])
def test_applies_the_same_operator_as_woodbury(rank, c):
    H, A, C = random_blocks(2, c=c)
    rng = np.random.default_rng(2)
    options = f"-pc_kkt_update_rank {rank}"
    solvers = [updated(kkt(H, A, C), method, options) for method in ("woodbury", "factor")]
    for iteration in range(4):
        K = kkt(H + np.diag(10 ** rng.uniform(-2, 3, 14)), A, C * 10 ** rng.uniform(-2, 2, 6))
        for solver in solvers:
            solver.setOperators(to_mat(K))
        np.testing.assert_allclose(*(dense_inverse(solver.pc) for solver in solvers), atol=1e-8)
        counts = stats(solvers[1])
        assert (counts.factorizations, counts.updates) == (1, iteration)
        assert "scikit-sparse" in counts.backend
        assert (counts.rank > 0) == (rank > 0 and iteration > 0)


@needs_extra
def test_the_pc_refreshes_after_an_unsafe_downdate():
    seed, K = (kkt(np.diag([h, 1.0]), np.eye(2), np.zeros((2, 2))) for h in (1e-17, 1))
    solver = updated(seed, "factor", "-pc_kkt_update_rank 2", n=2)
    solver.setUp()
    solver.setOperators(to_mat(K))
    np.testing.assert_allclose(dense_inverse(solver.pc), np.linalg.inv(K), atol=1e-12)
    assert (stats(solver).factorizations, stats(solver).updates) == (2, 0)
    assert "scikit-sparse" in stats(solver).backend


def failure(options=""):
    with pytest.raises(Exception) as caught:
        updated(kkt(*random_blocks(3)), "factor", options).setUp()
    return error_text(caught.value)


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "sksparse.cholmod", None)
    assert "pip install 'petsc-kktpc[factor]'" in failure()


@pytest.mark.parametrize("options", ["-pc_kkt_factorization augmented", "-pc_kkt_hessian full"])
def test_the_augmented_route_is_named(options):
    assert "the augmented route is in use" in failure(options)


@pytest.mark.parallel
@pytest.mark.skipif(WORLD.size == 1, reason="needs several ranks")
def test_several_ranks_are_named():
    assert f"runs on one rank, not {WORLD.size}" in failure()
