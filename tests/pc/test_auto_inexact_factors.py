"""The factors in single precision and with no pivoting, and the exact one behind them."""

import numpy as np
import pytest
import scipy.sparse as sp
from curl_curl import magnet
from disguises import answer, in_units, plain, with_boundary_values
from scipy.sparse.linalg import splu
from steering import FACTORS, controller, offer, repriced
from support import HAS_MUMPS, make_solver, solve, stats, to_mat

from petsc_kktpc.runtime import mumps

pytestmark = pytest.mark.skipif(
    not (HAS_MUMPS and mumps.is_callable(single=True)), reason="needs MUMPS in both precisions"
)
UNPIVOTED, SINGLE, EXACT = FACTORS
HOMES = {UNPIVOTED: ("aquifer3d", None), SINGLE: ("beam3d", 0.15)}
each_inexact = pytest.mark.parametrize("method", HOMES, ids=["unpivoted", "single"])


def used(case, ksp="fgmres", options=""):
    """The method that ends a solve which is right in every field, and the statistics."""
    solver = make_solver(to_mat(case.K), "AutoPC", ksp, f"-ksp_rtol 1e-8 {options}")
    x = solve(solver, case.b)
    assert solver.reason > 0 and case.is_right(x, 1e-8), (case.story, case.errors(x))
    found = controller(solver).choice.method.name, stats(solver)
    solver.destroy()
    return found


def prefer(method):
    offer(method, repriced(EXACT, 3, 3))


@each_inexact
@pytest.mark.parametrize("way", ["identity", "penalty 1e30"])
def test_every_field_is_right_in_any_units(method, way):
    prefer(method)
    case = with_boundary_values(plain(*HOMES[method]), way, np.random.default_rng(0))
    name, counts = used(in_units(case, rows=(1e-12, 1e-14), columns=(1e2, 1.0)))
    assert name == method.name and counts.fallbacks == 0 and 2 < counts.applications < 20
    assert ("single" in counts.backend) == (method is SINGLE)


def test_a_very_sparse_factor_is_unpivoted_with_no_steering():
    assert used(plain("aquifer3d"))[0] == UNPIVOTED.name


@each_inexact
@pytest.mark.parametrize(
    ("ksp", "options"), [("fgmres", "-pc_kkt_precision double"), ("gmres", ""), ("preonly", "")]
)
def test_the_exact_one_serves_on_request_and_rigid_methods(method, ksp, options):
    prefer(method)
    name, counts = used(plain(*HOMES[method]), ksp, options)
    assert (name, counts.factorizations, counts.fallbacks) == (EXACT.name, 1, 0)


def too_hard_for(method):
    """Pairs of constraints that are nearly parallel, so that S has many tiny eigenvalues."""
    case = plain(*HOMES[method])
    rows, gap = np.flatnonzero(case.fields == 1)[:200], 1e-3 if method is SINGLE else 1e-5
    mixing, rng = sp.eye(case.b.size, format="lil"), np.random.default_rng(0)
    mixing[rows[1::2], rows[::2]] = 1
    mixing[rows[1::2], rows[1::2]] = gap * rng.uniform(0.1, 1, 100)
    K = (mixing @ case.K @ mixing.T).tocsr()
    return K, mixing @ (case.K @ rng.normal(size=case.b.size))


@each_inexact
def test_it_hands_over_where_it_is_too_coarse(method):
    prefer(method)
    K, b = too_hard_for(method)
    found = answer(K, b)
    assert found.reason > 0 and np.linalg.norm(K @ found.x - b) < 1e-8 * np.linalg.norm(b)
    assert (found.stats.fallbacks, found.stats.backend) == (1, "MUMPS (multifrontal)")


def test_an_ordering_that_goes_astray_is_replaced():
    K = magnet("quadrilaterals", 100).K
    solver = make_solver(to_mat(K), "AutoPC", "preonly", "-pc_kkt_strategy direct")
    solver.setUp()
    ((_, factor),) = controller(solver).resources.solvers
    assert factor.nonzeros < 1.5 * splu(K.tocsc()).nnz / 2
