"""Converged means right: each field of AutoPC's answers, against a refined direct solution."""

import os
from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY
from disguises import (
    BOUNDARY_WAYS,
    KINDS,
    METHODS,
    Case,
    answer,
    direct_solver,
    disguised,
    in_units,
    manufactured,
    plain,
    with_boundary_values,
    with_repeated_constraint,
)
from steering import iterate_first
from support import HAS_MUMPS, WORLD

from petsc_kktpc.linalg.verification.verdict import Outcome

RTOL = 1e-8
SEEDS = range(int(os.environ.get("KKTPC_SEEDS", 60 if WORLD.size == 1 else 8)))
# Multigrid diverges on vortex2d, and on three fields whose equations are scaled apart.
ITERATED = tuple(kind for kind in KINDS if kind not in ("vortex2d", "biot3d", "control3d"))


@pytest.fixture
def no_factor(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)


@pytest.fixture
def as_if_large():
    """AutoPC iterates first, and may fall back on a factor."""
    iterate_first(factor=30)


def assert_right(case, found, rtol=RTOL):
    assert found.reason > 0, (case.story, found.stats.verdict)
    assert case.is_right(found.x, rtol), (case.story, case.errors(found.x))


@pytest.mark.parametrize("name", KINDS)
def test_with_no_option_each_kind_is_right(as_if_large, name):
    found = answer(*plain(name)[:2])
    assert_right(plain(name), found)
    assert found.stats.strategy != "direct" or name in ("vortex2d", "pinned")


@pytest.mark.parallel
@pytest.mark.parametrize("way", BOUNDARY_WAYS)
def test_a_channel_in_si_units_however_its_inflow_is_imposed(no_factor, way):
    case = with_boundary_values(plain("mini2d"), way, np.random.default_rng(0))
    case = in_units(case, rows=(1e-12, 1e-14), columns=(1e2, 1.0))
    assert_right(case, found := answer(case.K, case.b))
    if way != "removed":
        unchecked = answer(case.K, case.b, options="-pc_kkt_verify false")
        assert unchecked.reason > 0 and case.errors(unchecked.x).max() > 1e-3
        assert found.iterations == unchecked.iterations + found.stats.extra_iterations


@pytest.mark.parametrize("name", ["barrier", "sinkers2d", "pinned", "pumped3d", "mortar3d"])
def test_a_field_that_the_right_hand_side_hardly_shows(no_factor, name):
    case = manufactured(plain(name), np.random.default_rng(0))
    assert_right(case, answer(case.K, case.b))


def test_the_level_of_a_pinned_pressure(no_factor):
    case = plain("pinned", 0.1)
    assert_right(case, answer(case.K, case.b, options="-ksp_rtol 1e-6"), 1e-6)


@pytest.mark.parametrize("method", ["fgmres", "gmres", "gcr"])
def test_the_true_residual_counts_after_a_fall_back(method):
    iterate_first()
    assert_right(plain("drag"), answer(*plain("drag")[:2], method))


@pytest.mark.parametrize("name", ["biot3d", "control3d"])
@pytest.mark.parametrize("field", range(3))
def test_a_field_that_is_tiny_beside_another_of_its_block(no_factor, name, field):
    units = np.where(np.arange(3) == field, 1e9, 1.0)
    case = in_units(plain(name), units, units)
    assert_right(case, answer(case.K, case.b))


@pytest.mark.parametrize("method", ["fgmres", "preonly"])
@pytest.mark.parametrize("zero", [0, 1])
def test_a_field_that_is_zero_is_no_failure(no_factor, zero, method):
    case = plain("cavity3d")
    exact = case.exact * (case.fields != zero)
    found = answer(case.K, case.K @ exact, method)
    assert found.reason > 0 and found.iterations < 70
    assert (
        case._replace(exact=exact + case.exact * (case.fields == zero)).errors(found.x)[1 - zero]
        < 1e-9
    )
    assert np.ptp(found.x[case.fields == zero]) < 1e-11 * np.ptp(case.exact[case.fields == zero])


@pytest.mark.parallel
def test_a_field_below_the_rounding_of_the_other_needs_extended_precision(no_factor):
    case = plain("mini2d")
    b = case.K @ (case.exact * np.where(case.fields == 1, 1e-12, 1))
    solve, wide, x = direct_solver(case.K), case.K.astype(np.longdouble), np.zeros(b.size)
    for _ in range(4):
        x = x + solve((b - wide @ x).astype(float)).astype(np.longdouble)
    case = case._replace(b=b, exact=x.astype(float))
    assert case.errors(solve(b)).max() > 1e-5
    assert_right(case, answer(case.K, b))


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
def test_a_tolerance_past_rounding_is_met_as_far_as_it_can_be(no_factor, method):
    case = plain("stabilised3d")
    found = answer(case.K, case.b, method, "-ksp_rtol 1e-15")
    assert_right(case, found, 1e-14)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", SEEDS)
def test_no_false_success_in_any_disguise(no_factor, seed):
    case, rng = disguised(seed, ITERATED), np.random.default_rng([seed, 1])
    method, rtol = rng.choice(METHODS), rng.choice([1e-5, 1e-8, 1e-11])
    found = answer(case.K, case.b, method, f"-ksp_rtol {rtol}")
    with np.errstate(all="ignore"):
        assert (found.reason > 0) == case.is_right(found.x, rtol), (case.story, method)


@pytest.mark.parallel
@pytest.mark.skipif(not HAS_MUMPS, reason="a factor without pivoting is no last resort")
@pytest.mark.parametrize("seed", SEEDS)
def test_every_disguise_is_solved_with_no_option(as_if_large, seed):
    case = disguised(1000 + seed)
    assert_right(case, answer(case.K, case.b))


def four_unknowns(second):
    K = sp.csr_matrix([[5.0, 0, 1, -1], [0, 2, -1, 1], [1, -1, 0, 0], [-1, 1, 0, 0]])
    return Case(K, np.array([1, 2, 1, second]), np.zeros(4), np.zeros(4), np.zeros(4, bool), "")


def leaking(name):
    b = plain(name).b.copy()
    b[-1] += 1e-3 * np.abs(b).max()
    return plain(name)._replace(b=b)


INCONSISTENT = {
    "four unknowns": lambda: four_unknowns(-0.98),
    "enclosed flow": lambda: leaking("cavity3d"),
    "sealed aquifer": lambda: leaking("sealed2d"),
    "repeated constraint": lambda: with_repeated_constraint(plain("mini2d"), 1e-2),
}


@pytest.mark.parallel
@pytest.mark.parametrize("factors", [True, False])
@pytest.mark.parametrize("method", ["fgmres", "gmres", "preonly"])
@pytest.mark.parametrize("name", INCONSISTENT)
def test_no_solution_is_said_promptly(monkeypatch, name, method, factors):
    if not factors:
        monkeypatch.setenv(*NO_MEMORY)
    case = INCONSISTENT[name]()
    found = answer(case.K, case.b, method, "-ksp_max_it 10000")
    assert found.reason < 0 and found.stats.verdict.startswith("no solution exists")
    assert found.iterations < (500 if name.startswith("repeated") else 80)
    if method == "preonly":
        return
    residual = np.linalg.norm(case.b - case.K @ found.x)
    if case.level.any():
        assert residual == pytest.approx(case.b[case.level].sum() / case.level.sum() ** 0.5, 1e-3)
    assert residual < 1e-2 * np.linalg.norm(case.b)


@pytest.mark.parametrize("factors", [True, False])
@pytest.mark.parametrize("mismatch", [0.0, 1e-10])
def test_a_repeated_constraint_that_agrees_within_the_tolerance(monkeypatch, mismatch, factors):
    if not factors:
        monkeypatch.setenv(*NO_MEMORY)
    case = with_repeated_constraint(plain("mini2d"), mismatch)
    found = answer(case.K, case.b)
    assert found.reason > 0 and case.meets_residual(found.x, RTOL)
    assert case.errors(found.x)[0] < 1e-5


@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_a_leak_counts_though_boundary_values_swamp_it(no_factor, rtol):
    case = with_boundary_values(plain("cavity3d"), "identity", np.random.default_rng(0))
    case = case._replace(b=case.b + 1e-2 * case.level * (abs(case.K) @ abs(case.exact)))
    case = in_units(case, rows=(1e-12, 1e-14), columns=(1e2, 1.0))
    found = answer(case.K, case.b, options=f"-ksp_rtol {rtol}")
    assert case.meets_residual(found.x, rtol)
    assert found.reason < 0 and found.stats.verdict.startswith("no solution exists")


def test_minres_is_checked_when_x_is_huge(no_factor):
    case = in_units(plain("mini2d"), rows=(1.0, 1.0), columns=(1e-10, 1e-10))
    assert_right(case, answer(case.K, case.b, "minres"))


def test_rounding_noise_in_the_constraints_of_a_newton_step_is_no_failure(no_factor):
    case = plain("cavity3d")
    b = case.K @ (case.exact * case.level)
    b[case.level] = 1e-13 * np.abs(b).max() * np.random.default_rng(0).random(case.level.sum())
    found = answer(case.K, b)
    assert found.reason > 0 and case.errors(found.x)[1] < 1e-5


@pytest.mark.parametrize("size", [6, 9, 12, 16])
def test_an_ill_conditioned_system_is_right_or_fails(size):
    """H is Hilbert's matrix, and the reference comes from rational arithmetic."""
    H = 1 / (1.0 + np.add.outer(np.arange(size), np.arange(size)))
    K = np.block([[H, np.eye(size)[:, :1]], [np.eye(size + 1)[:1] * np.r_[np.ones(size), 0]]])
    b = np.r_[(-1.0) ** np.arange(size), 1.0]
    rows = [[*map(Fraction, row), Fraction(load)] for row, load in zip(K, b, strict=True)]
    for k in range(size + 1):
        rows[k] = [entry / rows[k][k] for entry in rows[k]]
        for i in set(range(size + 1)) - {k}:
            rows[i] = [a - rows[i][k] * c for a, c in zip(rows[i], rows[k], strict=True)]
    exact, found = np.array([float(row[-1]) for row in rows]), answer(K, b)
    error = np.linalg.norm(found.x - exact) / np.linalg.norm(exact)
    assert (found.reason > 0) == (error < 1e-5) and (found.reason > 0 or size > 9)
    # From order 14 on, rounding cannot tell it from a singular matrix.
    causes = Outcome.ILL_CONDITIONED, *[Outcome.NO_SOLUTION] * (size >= 14)
    assert found.reason > 0 or Outcome(found.stats.verdict) in causes


@pytest.mark.parallel
@pytest.mark.parametrize("pc", ["ConstraintPC", "UpdatedConstraintPC", "BlockPC"])
def test_the_other_types_check_their_answers_if_asked(pc):
    case = manufactured(plain("barrier"), np.random.default_rng(0))
    case = in_units(case, (1e6, 1.0), (1e6, 1.0))
    assert answer(case.K, case.b, pc=pc).stats.verdict == ""
    assert_right(case, answer(case.K, case.b, options="-pc_kkt_verify", pc=pc))
    found = answer(*four_unknowns(-0.98)[:2], options="-pc_kkt_verify", pc=pc)
    assert found.reason < 0 and found.stats.verdict.startswith("no solution exists")
