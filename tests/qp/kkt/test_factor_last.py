"""`auto` on large problems, whose K it does not order."""

from dataclasses import replace

import numpy as np
import pytest
from support import WORLD

from petsc_kktpc import Solver, gallery
from petsc_kktpc.linalg.cost.fill import Fill
from petsc_kktpc.linalg.methods.complement.inverse import ComplementInverse
from petsc_kktpc.linalg.methods.condensed import QUICKLY_ORDERED

pytestmark = pytest.mark.parallel
ROUTES = dict.fromkeys(gallery.APPLICATION_SET, "schur") | dict.fromkeys(
    ("MEMBRANE", "PICTURE", "LASSO", "SVM", "POWER"), "primal"
)


def large(name):
    """The least of some sizes at which the solver does not order K at once."""
    problems = (gallery.build(name, 700 * 2**k) for k in range(6))
    return next(p for p in problems if p.P.nnz + 2 * p.A.nnz + p.n > 1.2 * QUICKLY_ORDERED)


def solved(problem, **settings):
    with Solver(problem, comm=WORLD, **settings) as solver:
        result = solver.solve()
    assert result.status == "optimal"
    stationarity = problem.P @ result.x + problem.q + problem.A.T @ result.y + result.z
    assert np.abs(stationarity).max() < 1e-6 * max(1, np.abs(result.y).max(initial=0))
    return result


@pytest.mark.parametrize("name", ROUTES)
def test_each_application_takes_its_route_to_the_direct_optimum(monkeypatch, name):
    problem = large(name)
    direct = solved(problem, preconditioner="direct")
    monkeypatch.setattr(Fill, "sharpen", lambda _: pytest.fail("K was ordered"))
    result = solved(problem)
    assert result.objective == pytest.approx(direct.objective, rel=1e-7, abs=1e-7)
    assert (result.preconditioner, result.route) == ("updated", ROUTES[name])
    assert result.iterations <= direct.iterations + 4


def test_a_well_conditioned_complement_is_never_factored():
    result = solved(gallery.build("CENSUS", 8000))
    assert (result.factorizations, result.backend) == (0, "CG alone")
    phases = dict(result.seconds)
    assert phases.pop("total") == pytest.approx(sum(phases.values())) and min(phases.values()) >= 0


def test_a_failure_has_the_direct_solve_priced_and_taken(monkeypatch):
    monkeypatch.setattr(ComplementInverse, "solve", lambda _, rhs: 0 * rhs)
    assert solved(large("SVM")).preconditioner == "direct"


def test_new_data_reach_the_complement():
    problem = large("LASSO")
    with Solver(problem, comm=WORLD) as solver:
        solver.solve()
        solver.update(A=problem.A * 1.5, P=problem.P * 2)
        again = solver.solve()
    fresh = solved(replace(problem, A=problem.A * 1.5, P=problem.P * 2), preconditioner="direct")
    assert again.objective == pytest.approx(fresh.objective, rel=1e-7)


@pytest.mark.skipif(WORLD.size > 1, reason="it is slow, and takes the same path")
def test_a_scattered_hessian_is_left_out_of_the_factor():
    with Solver(gallery.build("CVXQP1-M"), comm=WORLD, max_iter=1) as solver:
        result = solver.solve()
    assert (result.preconditioner, result.route) == ("exact", "schur")


@pytest.mark.parametrize("option", ["mat_cholmod_print 0", "mat_mumps_icntl_14 50"])
def test_an_inner_option_changes_no_choice(option):
    plain, tuned = (solved(large("LASSO"), options=o) for o in ("", f"-kkt_factor_{option}"))
    for name in ("route", "iterations", "factorizations", "backend"):
        assert getattr(tuned, name) == getattr(plain, name)


def test_a_preconditioner_that_is_asked_for_is_kept():
    assert solved(large("SVM"), preconditioner="exact").preconditioner == "exact"
