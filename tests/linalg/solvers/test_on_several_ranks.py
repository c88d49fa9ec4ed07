"""Predicting a factor with no gathering, and making one on the first rank."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import HAS_MUMPS, WORLD, gather, own, to_mat

from petsc_kktpc import FactorizationError
from petsc_kktpc.linalg.cost import ordering
from petsc_kktpc.linalg.cost.factoring import FactorSize
from petsc_kktpc.linalg.solvers import inner_solver
from petsc_kktpc.linalg.solvers.first_rank import pays_to_gather
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.runtime.capabilities import has_factor_package
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.orderings import has_minimum_degree, minimum_degree_counts
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel
COMM = Communicator(WORLD)
several = pytest.mark.skipif(
    WORLD.size == 1 or not (HAS_MUMPS and has_factor_package("cholmod")),
    reason="needs several ranks, CHOLMOD and MUMPS",
)


def laplacian(*sides):
    matrix = sp.csr_matrix((1, 1))
    for side in sides:
        matrix = sp.kronsum(matrix, sp.diags([-1.0, 2, -1], [-1, 0, 1], (side, side)), "csr")
    return matrix


@pytest.mark.skipif(not has_minimum_degree(), reason="needs SuiteSparse's AMD")
@pytest.mark.parametrize("sides", [(5000,), (70, 70), (17, 17, 17)])
@pytest.mark.parametrize("hub", [False, True])
def test_the_estimate_from_parts_is_near_that_of_the_whole(monkeypatch, sides, hub):
    whole = laplacian(*sides)
    if hub:
        ones = np.ones((1, whole.shape[0]))
        whole = sp.bmat([[whole, ones.T], [ones, [[1]]]], "csr")
    monkeypatch.setattr(ordering, "is_ordered_whole", lambda *_: False)
    monkeypatch.setattr(Communicator, "gather_on_first", lambda *_: pytest.fail("it gathered"))
    size = ordering.size_by_ordering(COMM, whole[own(whole.shape[0])].astype(bool))
    assert 1 / 3 < size.nonzeros / minimum_degree_counts(whole)[0] < 3


@pytest.mark.parametrize("seed", range(4))
def test_the_pattern_of_a_product(seed):
    B = sp.random(2 + 9 * seed, 20, 0.15, "csr", random_state=seed).astype(bool)
    rows = own(20)
    pattern = ordering.gram_pattern(COMM, B[own(B.shape[0])], rows.stop - rows.start)
    assert np.array_equal(pattern.toarray(), (B.T @ B).toarray()[rows])


@several
@pytest.mark.parametrize("package", [None, "mumps"])
def test_a_cheap_factor_is_made_on_one_rank_unless_the_user_says(package):
    options = {"kkt_factor_pc_factor_mat_solver_type": package} if package else {}
    solver = InnerSolver(COMM, context := Context({}, "", options), definite=True)
    K, B = laplacian(40, 40), np.random.default_rng(0).normal(size=(1600, 3))
    with pytest.raises(FactorizationError):
        solver.factor(to_mat(K - sp.eye(1600)))
    solver.destroy()
    for matrix in (K,) if package else (K, 2 * K, K @ K):
        solver.factor(to_mat(matrix))
        assert matrix @ gather(solver.solve_block(B[own(1600)])) == pytest.approx(B, abs=1e-7)
        assert matrix @ gather(solver.solve(B[own(1600), 1].copy())) == pytest.approx(
            B[:, 1], abs=1e-7
        )
    assert ("MUMPS" if package else "first rank") in context.stats.backend
    solver.destroy()


@several
def test_a_factor_of_many_flops_or_much_memory_stays_spread(monkeypatch):
    sparse = FactorSize(10**5, 3e6, 3e8)
    assert pays_to_gather(COMM, sparse, definite=True)
    assert not pays_to_gather(COMM, FactorSize(20000, 2e8, 3e12), definite=False)
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1e8")
    assert not pays_to_gather(COMM, sparse, definite=True)


@several
def test_mumps_orders_a_large_matrix_in_parallel_if_it_can(monkeypatch):
    monkeypatch.setattr(inner_solver, "PARALLEL_ANALYSIS", 0)
    monkeypatch.setattr(inner_solver, "has_partitioner", lambda _: True)
    solver = InnerSolver(COMM, Context({}), definite=False, pivoting=True)
    K = laplacian(12, 12, 12) - 0.5 * sp.eye(1728)
    solver.factor(to_mat(K))
    assert K @ gather(solver.solve(np.ones(1728)[own(1728)])) == pytest.approx(1)
    kind = solver._pc.getFactorMatrix().getMumpsInfog(32)
    assert kind == (2 if solver._may_analyse_in_parallel else 1)
    solver.destroy()
