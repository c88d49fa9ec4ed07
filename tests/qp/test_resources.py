"""Work that cannot end in time is not begun, and a lack of memory is never blamed on the data."""

import numpy as np
import pytest
import scipy.sparse as sp
from qp import oracle

from petsc_kktpc import NonConvexError, Solver, gallery, solve_qp
from petsc_kktpc.errors import FactorMemoryError
from petsc_kktpc.linalg.methods.complement import seeds
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.qp.kkt.selection import Choice
from petsc_kktpc.runtime import deadline

pytestmark = pytest.mark.parallel
QP = oracle.parts(gallery.cvxqp(1, 400))


@pytest.mark.parametrize("preconditioner", ["direct", "exact", "updated"])
def test_a_factorisation_that_is_too_long_is_not_begun(monkeypatch, preconditioner):
    with Solver(QP._asdict(), time_limit=1000, preconditioner=preconditioner) as solver:
        with monkeypatch.context() as patch:
            patch.setattr(Choice, "factor_seconds", 1e5)
            patch.setattr(InnerSolver, "_start", lambda *_: pytest.fail("it was begun"))
            solver._convexity_checked = True
            result = solver.solve()
        assert (result.status, result.factorizations) == ("time_limit", 0)
        assert "would take about" in result.message and "1000 seconds" in result.message
        assert result.objective == pytest.approx(QP.objective(result.x))


@pytest.mark.parametrize("preconditioner", ["direct", "exact", "updated"])
def test_the_limit_holds_inside_an_iteration_and_the_solver_lives(monkeypatch, preconditioner):
    def let_time_pass(iteration, *_):
        if iteration == 3:
            monkeypatch.setattr(deadline, "perf_counter", lambda: np.inf)

    with Solver(QP._asdict(), time_limit=1000, preconditioner=preconditioner) as solver:
        solver.kkt_callback = let_time_pass
        result = solver.solve()
        assert (result.status, result.iterations) == ("time_limit", 2)
        assert result.objective == pytest.approx(QP.objective(result.x))
        monkeypatch.undo()
        solver.kkt_callback = None
        oracle.check_optimal(QP, solver.solve())


def no_memory(*_):
    raise FactorMemoryError("out of memory")


def test_convexity_is_tested_without_a_factor_that_does_not_fit(monkeypatch):
    factor, root = InnerSolver.factor, np.random.default_rng(0).normal(size=(30, 30))
    monkeypatch.setattr(
        InnerSolver,
        "factor",
        lambda self, mat: no_memory() if "convexity" in self._prefix else factor(self, mat),
    )
    P = root @ root.T + np.eye(30)
    result = solve_qp(P, np.ones(30))
    assert result.x == pytest.approx(-np.linalg.solve(P, np.ones(30)), abs=1e-6)
    with pytest.raises(NonConvexError, match="eigenvalue"):
        solve_qp(P - 3 * np.eye(30), np.ones(30))


def test_a_seed_that_does_not_fit_is_done_without(monkeypatch):
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (90, 90))
    P, tried = sp.kronsum(line, line).tocsr(), []
    q = 1e-3 * np.sin(np.arange(P.shape[0]) / 3000)
    expected = solve_qp(P, q, lb=-1, ub=1)
    for kind in (seeds.DenseSeed, seeds.BandSeed, seeds._PetscSeed):
        monkeypatch.setattr(kind, "build", lambda self, _: no_memory(tried.append(self)))
    result = solve_qp(P, q, lb=-1, ub=1)
    assert tried and (result.status, result.factorizations) == ("optimal", 0)
    assert result.objective == pytest.approx(expected.objective)


def test_a_factor_that_was_asked_for_says_memory(monkeypatch):
    monkeypatch.setattr(InnerSolver, "factor", no_memory)
    with pytest.raises(MemoryError, match="memory"):
        solve_qp(*QP, preconditioner="direct")
