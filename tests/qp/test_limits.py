"""A solve that is cut short returns its best point, and says why."""

import os
import signal

import numpy as np
import pytest
from qp import oracle
from support import WORLD

from petsc_kktpc import LimitError, Solver, gallery, solve_qp
from petsc_kktpc.runtime.orderings import has_minimum_degree

pytestmark = pytest.mark.parallel
QP = oracle.parts(gallery.cvxqp(1, 100))
LAST_RANK = WORLD.rank == WORLD.size - 1


def check_best_point(result):
    """The figures belong to x, y and z, and no iterate had a clearly smaller worst error."""
    values, _ = oracle.errors(QP, result)
    reported = result.primal_residual, result.dual_residual, result.duality_gap
    assert values == pytest.approx(reported, rel=1e-6, abs=1e-9)
    assert result.objective == pytest.approx(QP.objective(result.x))
    worst = [max(h.primal_residual, h.dual_residual, h.duality_gap) for h in result.history]
    assert max(reported) == min(worst)
    assert len(result.history) == result.iterations + 1


def solve(**settings):
    return solve_qp(*QP, eps_abs=1e-7, eps_rel=0, **settings)


@pytest.mark.parametrize("limit", [0, 1, 4])
def test_iteration_limit(limit):
    result = solve(max_iter=limit)
    assert (result.status, result.iterations) == ("max_iter", limit)
    check_best_point(result)


def test_a_solution_in_the_last_iteration_is_optimal():
    assert solve(max_iter=solve().iterations).status == "optimal"


def test_time_limit():
    result = solve(time_limit=0)
    assert (result.status, result.iterations) == ("time_limit", 0)
    check_best_point(result)


def test_a_callback_sees_every_iteration():
    seen = []
    result = solve(callback=seen.append)
    assert result.status == "optimal"
    assert seen == result.history
    assert [h.iteration for h in seen] == list(range(result.iterations + 1))


def test_a_callback_on_one_rank_stops_all():
    result = solve(callback=(lambda now: now.iteration == 3) if LAST_RANK else None)
    assert (result.status, result.iterations) == ("max_iter", 3)
    assert "callback" in result.message
    check_best_point(result)


def test_an_error_in_a_callback_reaches_all_ranks_and_the_solver_lives():
    def fail_once(iteration, *_):
        if LAST_RANK and iteration == 2:
            raise KeyError("mine")

    with Solver(QP._asdict()) as solver:
        solver.kkt_callback = fail_once
        with pytest.raises(KeyError, match="mine"):
            solver.solve()
        solver.kkt_callback = None
        oracle.check_optimal(QP, solver.solve())
    with pytest.raises(KeyError, match="mine"):
        solve(callback=lambda now: fail_once(now.iteration))


@pytest.fixture
def usual_interrupt():
    """A process that was started in the background ignores Ctrl-C."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


def test_ctrl_c_on_one_rank(usual_interrupt):
    def press(now):
        if LAST_RANK and now.iteration == 3:
            os.kill(os.getpid(), signal.SIGINT)

    result = solve(callback=press)
    assert (result.status, result.iterations) == ("time_limit", 3)
    assert "interrupted" in result.message
    check_best_point(result)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


@pytest.mark.skipif(WORLD.size > 1, reason="the second Ctrl-C does not wait for other ranks")
def test_a_second_ctrl_c_raises(usual_interrupt):
    def press_twice(_):
        signal.raise_signal(signal.SIGINT)
        signal.raise_signal(signal.SIGINT)

    with pytest.raises(KeyboardInterrupt):
        solve(callback=press_twice)


def test_a_stopped_solve_can_be_continued():
    with Solver(QP._asdict(), max_iter=6) as solver:
        results = [solver.solve(warm_start=True) for _ in range(3)]
    assert results[0].status == "max_iter"
    oracle.check_optimal(QP, results[-1])


def test_a_tolerance_below_rounding_is_inaccurate():
    result = solve_qp(1e12 * QP.P, *QP[1:], eps_abs=1e-9, eps_rel=0)
    assert result.status == "inaccurate"
    assert result.x == pytest.approx(solve().x, abs=1e-3)


@pytest.mark.skipif(not has_minimum_degree(), reason="the prediction takes SuiteSparse's AMD")
def test_the_limit_on_the_factor(monkeypatch):
    problem = gallery.cvxqp(1, 400)
    with Solver(problem) as solver:
        monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "500")
        with pytest.raises(LimitError, match="KKTPC_MAX_FACTOR_BYTES"):
            solver.solve()
        monkeypatch.delenv("KKTPC_MAX_FACTOR_BYTES")
        assert solver.solve().status == "optimal"


def test_the_limit_on_dimensions(monkeypatch):
    monkeypatch.setenv("KKTPC_MAX_DIMENSION", "10")
    with pytest.raises(LimitError, match="number of variables"):
        solve_qp(None, np.ones(11))
    with pytest.raises(LimitError, match="number of rows"):
        solve_qp(None, [1], np.ones((11, 1)))
