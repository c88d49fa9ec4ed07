"""Random problems with a planted solution, contradiction or ray, in several disguises."""

import numpy as np
import pytest
from qp import oracle

from petsc_kktpc import solve_qp

KINDS = ("definite", "semidefinite", "linear")
EVERY_DISGUISE = pytest.mark.parametrize("disguise", oracle.DISGUISES)


def check_planted(qp, x, **settings):
    result = solve_qp(*qp, **settings)
    oracle.check_optimal(qp, result)
    assert result.objective == pytest.approx(qp.objective(x), rel=1e-6, abs=1e-6)
    reported = result.primal_residual, result.dual_residual, result.duality_gap
    values, sizes = oracle.errors(qp, result)
    assert (np.abs(values - reported) <= 1e-9 + 1e-11 * sizes).all()
    return result


@EVERY_DISGUISE
@pytest.mark.parametrize("seed", range(18))
def test_a_planted_solution_is_kept(seed, disguise):
    kind = KINDS[seed % 3]
    qp, x = disguise(*oracle.planted(seed, kind), np.random.default_rng(seed))
    result = check_planted(qp, x)
    if kind == "definite":  # then the solution is unique
        error = result.x - x
        assert error @ qp.P @ error <= 1e-6 * (1 + abs(result.objective))


@pytest.mark.parallel
@pytest.mark.parametrize("preconditioner", ["auto", "exact", "updated", "direct"])
@pytest.mark.parametrize("seed", range(100, 106))
def test_every_preconditioner_finds_it(seed, preconditioner):
    qp, x = oracle.all_at_once(*oracle.planted(seed, KINDS[seed % 3]), np.random.default_rng(seed))
    check_planted(qp, x, preconditioner=preconditioner)


@EVERY_DISGUISE
@pytest.mark.parametrize("seed", range(6))
def test_a_contradiction_is_proved(seed, disguise):
    rng = np.random.default_rng(seed)
    qp, x = oracle.planted(seed, KINDS[seed % 3])
    qp, _ = disguise(oracle.made_infeasible(qp, rng), x, rng)
    oracle.check_infeasible(qp, solve_qp(*qp))


@EVERY_DISGUISE
@pytest.mark.parametrize("seed", range(4))
def test_a_ray_is_found(seed, disguise):
    qp = oracle.unbounded(seed, KINDS[1 + seed % 2])
    qp, _ = disguise(qp, qp.q, np.random.default_rng(seed))
    oracle.check_unbounded(qp, solve_qp(*qp))


@pytest.mark.parallel
@pytest.mark.parametrize("seed", range(8))
def test_a_ray_without_a_feasible_point_is_infeasible(seed):
    qp = oracle.unbounded(seed, KINDS[1 + seed % 2])
    qp = oracle.made_infeasible_keeping_rays(qp, np.random.default_rng(seed))
    oracle.check_infeasible(qp, solve_qp(*qp))


@pytest.mark.parametrize("seed", range(12))
def test_a_tolerance_out_of_reach_never_gives_a_certificate(seed):
    qp, x = oracle.all_at_once(*oracle.planted(seed, KINDS[seed % 3]), np.random.default_rng(seed))
    result = solve_qp(*qp, eps_abs=1e-30, eps_rel=0)
    assert result.status in ("inaccurate", "optimal")
    assert result.objective == pytest.approx(qp.objective(x), rel=1e-5, abs=1e-5)
