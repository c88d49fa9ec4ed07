import numpy as np
import pytest
from support import WORLD, gather, own

from petsc_kktpc.linalg.methods.updated.schur_chebyshev import SchurChebyshev
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel
N = 120


def iteration_on(seed, condition, seed_cost):
    rng, rows = np.random.default_rng(seed), own(N)
    Q, scale = np.linalg.qr(rng.normal(size=(N, N)))[0], 10 ** rng.uniform(-2, 2, N)
    S = np.outer(scale, scale) * (Q * np.geomspace(1, condition, N) @ Q.T)
    old = np.linalg.inv(S + np.diag(S.diagonal() * rng.random(N) * 20 / condition))
    iteration = SchurChebyshev(
        Communicator(WORLD), lambda v: S[rows] @ gather(v), S.diagonal()[rows], 1.0
    )
    iteration.use_seed(lambda r: old[rows] @ gather(r), seed_cost)
    return iteration, S, scale * rng.normal(size=N)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("condition", [1.0, 50, 1e6])
@pytest.mark.parametrize("tolerance", [None, 1e-7])
def test_it_reaches_the_goal_that_it_reports(seed, condition, tolerance):
    iteration, S, b = iteration_on(seed, condition, 20.0)
    size = b @ (b / S.diagonal())
    y, converged = iteration.solve(b[own(N)], 1e5, tolerance and tolerance**2 * size)
    r = b - S @ gather(y)
    assert converged and r @ (r / S.diagonal()) < 1.01 * (tolerance or 0.1) ** 2 * size


def test_few_reductions_serve_many_products():
    iteration, _, b = iteration_on(0, 1e3, 100.0)
    iteration.solve(b[own(N)], 1e5)
    calls, total, before = [], iteration._sum, iteration.work
    iteration._sum = lambda values: calls.append(1) or total(values)
    assert iteration.solve(b[own(N)], 1e5)[1]
    assert len(calls) <= 4 and iteration.work - before > 20


def test_it_stops_at_its_budget_and_at_a_zero():
    iteration, _, b = iteration_on(0, 1e9, 5.0)
    assert not iteration.solve(b[own(N)], 30.0, 1e-30)[1] and iteration.work < 60
    y, converged = iteration.solve(0 * b[own(N)], 1e5)
    assert converged and not y.any()
