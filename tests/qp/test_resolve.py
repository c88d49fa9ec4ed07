"""Solver.update and warm starts: right answers, with the earlier work kept."""

import numpy as np
import pytest
import scipy.sparse as sp
from qp import oracle
from qp.oracle import INF, check_optimal, whole
from support import WORLD

from benchmarks.qp.sweeps import SWEEPS
from petsc_kktpc import InputError, NonConvexError, Solver, gallery, solve_qp
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.qp import engine

pytestmark = pytest.mark.parallel
SMALL = whole(np.eye(3) + 1, [-9, -9, 4], [[1, 1, 0], [0, 1, 2]], [-5, -3], [2, 8], -4, [1, 5, 5])


@pytest.fixture
def analyses(monkeypatch):
    """Grows by one for each plan, and each symbolic analysis of a KKT system."""
    calls, plan, start = [], engine.Fallbacks, InnerSolver._start

    def counted_start(self, mat):
        calls.extend([] if "convexity" in self._context.prefix else ["analysis"])
        return start(self, mat)

    monkeypatch.setattr(engine, "Fallbacks", lambda *given: calls.append("plan") or plan(*given))
    monkeypatch.setattr(InnerSolver, "_start", counted_start)
    return calls


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("seed", range(6))
def test_any_problem_may_follow_any_other(seed, warm):
    kinds = ("definite", "linear", "semidefinite")
    first, *others = (oracle.planted([seed, k], kinds[(seed + k) % 3], 12, 8) for k in range(3))
    with Solver(first[0]._asdict()) as solver:
        solver.solve()
        for qp, x in others:
            solver.update(**qp._asdict())
            result = solver.solve(warm_start=warm)
            check_optimal(qp, result)
            assert result.objective == pytest.approx(qp.objective(x), abs=1e-6)


@pytest.mark.parametrize("preconditioner", ["exact", "updated", "direct"])
def test_the_analysis_is_kept(analyses, preconditioner):
    qp = oracle.parts(gallery.cvxqp(2, 100))
    with_zero, first = qp.A.copy(), np.arange(100) == 0
    with_zero.data[0] = 0
    changes = [
        {"q": qp.q + 1},
        {"P": 2 * qp.P},
        {"A": 1.1 * qp.A},
        {"ub": INF},
        {"A": with_zero},
        {"l": np.where(first[:25], -INF, qp.l), "u": np.where(first[:25], INF, qp.u)},
        {"lb": np.where(first, 1, qp.lb), "ub": np.where(first, 1, qp.ub)},
        qp._asdict(),
    ]
    with Solver(qp._asdict(), preconditioner=preconditioner) as solver:
        solver.solve()
        assert "plan" in analyses and ("analysis" in analyses or WORLD.rank > 0)
        analyses.clear()
        for change in changes:
            qp = whole(*qp._replace(**change))
            solver.update(**change)
            check_optimal(qp, solver.solve(warm_start=True))
        assert analyses.count("plan") == 0
        # A PC that has to fall back to pivoting analyses once more.
        assert analyses.count("analysis") <= 1
        qp = qp._replace(A=qp.A + 1e-3 * sp.eye(25, 100, 7))
        solver.update(A=qp.A)
        check_optimal(qp, solver.solve(warm_start=True))
        assert analyses.count("plan") == 1


def test_the_seed_is_kept():
    qp = oracle.parts(gallery.cvxqp(2, 200))
    options = {"pc_kkt_refresh": "count", "pc_kkt_max_updates": 4}
    with Solver(qp._asdict(), preconditioner="updated", options=options) as solver:
        solver.solve()
        factorizations = updates = 0
        for step in range(1, 6):
            solver.update(q=qp.q + 0.01 * step)
            result = solver.solve(warm_start=True)
            check_optimal(qp._replace(q=qp.q + 0.01 * step), result)
            factorizations += result.factorizations
            updates += result.updates
    assert factorizations <= 1 + updates / 4


@pytest.mark.parametrize("name", SWEEPS)
def test_a_warm_start_saves_iterations_in_a_sweep(name):
    problem, changes = SWEEPS[name](300, 3)
    qp, warm, cold = oracle.parts(problem), 0, 0
    with Solver(problem) as solver:
        solver.solve()
        for change in changes:
            qp = qp._replace(**change)
            solver.update(**change)
            check_optimal(qp, result := solver.solve(warm_start=True))
            warm += result.iterations
            cold += solve_qp(*qp).iterations
    assert warm <= 0.7 * cold


@pytest.mark.parametrize("name", ["l", "u", "lb", "ub"])
def test_a_bound_becomes_infinite_and_finite_again(name):
    base = SMALL._replace(lb=np.array([-4, -4, -1.5]), l=np.array([-5, -1.0]))
    free = whole(*base._replace(**{name: None}))
    with Solver(base._asdict()) as solver:
        before = solver.solve()
        solver.update(**{name: np.clip(getattr(free, name), -1e20, 1e20)})
        check_optimal(free, solver.solve(warm_start=True))
        solver.update(**{name: getattr(base, name)})
        assert solver.solve(warm_start=True).x == pytest.approx(before.x, abs=1e-6)


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"u": [1, np.nan]}, InputError, r"u\[1\] is NaN"),
        ({"A": np.ones((3, 3))}, InputError, "A has shape"),
        ({"P": np.eye(3), "A": np.full((2, 3), INF)}, InputError, "is infinite"),
        ({"P": np.arange(9).reshape(3, 3)}, InputError, "not symmetric"),
        ({"P": np.eye(3) - 0.4, "A": np.ones((2, 3))}, NonConvexError, "not convex"),
        ({"c": 1}, InputError, "not 'c'"),
    ],
)
@pytest.mark.parametrize("solved_before", [False, True])
def test_a_refused_update_changes_nothing(change, error, cause, solved_before):
    with Solver(SMALL._asdict()) as solver:
        if solved_before:
            solver.solve()
        with pytest.raises(error, match=cause):
            solver.update(q=[1, 2, 3], **change)
        check_optimal(SMALL, solver.solve())


def test_the_solver_outlives_every_status():
    steps = [
        ({"l": [7, -3], "u": [9, 8]}, oracle.check_infeasible),
        ({"P": np.zeros((3, 3)), "l": -INF, "lb": -INF}, oracle.check_unbounded),
        (SMALL._asdict(), check_optimal),
    ]
    qp = SMALL
    with Solver(qp._asdict()) as solver:
        solver.solve()
        solver.update(lb=3)
        assert solver.solve(warm_start=True).status == "infeasible"
        solver.update(lb=qp.lb)
        for change, check in steps:
            qp = whole(*qp._replace(**change))
            solver.update(**change)
            check(qp, solver.solve(warm_start=True))
    with pytest.raises(InputError, match="closed"):
        solver.solve()


@pytest.mark.parametrize("size", [0, 1e-3, 1, 1e6, 1e200])
@pytest.mark.parametrize("seed", range(3))
def test_any_guess_leads_to_the_solution(seed, size):
    qp, x = oracle.planted(seed, ("definite", "semidefinite", "linear")[seed], 12, 8)
    rng = np.random.default_rng(seed)
    y, z = (size * rng.normal(size=k) if size else None for k in (8, 12))
    with Solver(qp._asdict()) as solver:
        check_optimal(qp, solver.solve(warm_start=(x + size * rng.normal(size=12), y, z)))


def test_a_solution_as_the_guess_is_recognised():
    result = solve_qp(*SMALL)
    with Solver(SMALL._asdict()) as solver:
        assert solver.solve(warm_start=(result.x, result.y, result.z)).iterations <= 1
        with pytest.raises(InputError, match="warm_start: y has 3 entries"):
            solver.solve(warm_start=(result.x, result.z, result.y))
        with pytest.raises(InputError, match="warm_start must be"):
            solver.solve(warm_start=result.x)


def test_the_solver_shares_no_array_with_its_caller():
    mine = SMALL._replace(q=SMALL.q.copy(), A=sp.csr_matrix(SMALL.A))
    with Solver(mine._asdict()) as solver:
        mine.q[:] = mine.A.data[:] = np.nan
        solver.solve().x[:] = np.nan
        check_optimal(SMALL, result := solver.solve(warm_start=True))
        assert result.iterations <= 1
