"""The two-level and point-block methods on hard systems, with each field judged by SuperLU."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, report, system
from disguises import direct_solver
from steering import controller
from support import HAS_MUMPS, WORLD, gather, make_solver, solve, stats, to_mat, to_vec

from benchmarks.saddle import accuracy
from petsc_kktpc.linalg.methods import two_level
from petsc_kktpc.linalg.methods.leading.components import Components
from petsc_kktpc.linalg.nodal import linear_part, multilevel
from petsc_kktpc.runtime import kernels

pytestmark = pytest.mark.skipif(
    bool(kernels.why_not_compiled()) or not HAS_MUMPS, reason="needs the C kernels and MUMPS"
)
SCALE = 0.08
# The strategy, and the most iterations until every field is right.
KINDS = {
    "diapir3d": ("two_level", 40),
    "crystals3d": ("two_level", 70),
    "slab3d": ("two_level", 30),
    "rift2d": ("two_level", 55),
    "drops2d": ("two_level", 50),
    "glacier3d": ("two_level", 40),
    "diaphragm3d": ("two_level", 110),
    "room3d": ("two_level", 70),
    "vortex3d": ("two_level", 30),
    "channel2d": ("two_level", 25),
    "pumped3d": ("two_level", 30),
    "alloy2d": ("point_block", 25),
    "alloy3d": ("point_block", 25),
    "sensors3d": ("point_block", 30),
    "heater3d": ("point_block", 35),
    "duct3d": ("point_block", 40),
}
ON_RANKS = "diapir3d", "glacier3d", "room3d", "alloy3d", "sensors3d", "duct3d"
FEW = [pytest.param(name, marks=pytest.mark.parallel) for name in ("diapir3d", "duct3d")]


@cache
def solved(name, transposed=False):
    made = system(name, SCALE)
    K = made.matrix().T.tocsr() if transposed else made.matrix()
    pinned = K.shape[0] - 1 if accuracy.has_free_level(made) else None
    return made, K, accuracy.refined(made, K, made.load, direct_solver(K, pinned))


def solver_for(K, name, ksp="fgmres", options=None):
    """Systems this small would be factored, so the strategy is named."""
    options = f"-pc_kkt_strategy {KINDS[name][0]}" if options is None else options
    return make_solver(to_mat(K), "AutoPC", ksp, f"-ksp_rtol 1e-8 -ksp_gmres_restart 200 {options}")


def assert_right(solver, name, x, exact, leeway=1.0):
    assert solver.getConvergedReason() > 0, report(solver)
    assert max(accuracy.field_errors(system(name, SCALE), x, exact)) < 1e-5
    assert (stats(solver).strategy, stats(solver).fallbacks) == (KINDS[name][0], 0), report(solver)
    assert solver.its <= leeway * KINDS[name][1] * (1 if WORLD.size == 1 else 1.5)


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.parallel] * (n in ON_RANKS)) for n in KINDS]
)
def test_every_field_is_right(name):
    made, K, exact = solved(name)
    solver = solver_for(K, name)
    assert_right(solver, name, solve(solver, made.load), exact)
    solver.destroy()


@pytest.mark.parametrize("name", ["diapir3d", "glacier3d", "room3d", "alloy3d", "sensors3d"])
def test_it_is_chosen_with_no_hint(name):
    made = system(name, 0.4)
    solver = solver_for(made.matrix(), name, options="")
    solve(solver, made.load)
    assert solver.getConvergedReason() > 0 and solver.its <= KINDS[name][1]
    assert (stats(solver).strategy, stats(solver).fallbacks) == (KINDS[name][0], 0), report(solver)


@pytest.mark.parametrize(("name", "smoother"), [("diapir3d", "Seidel"), ("glacier3d", "ILU(1)")])
def test_flat_cells_get_a_stronger_smoother(name, smoother):
    solver = solver_for(solved(name)[1], name)
    solver.setUp()
    assert smoother in controller(solver).preconditioner.description[-1]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("name", ["diapir3d", "room3d", "alloy3d", "sensors3d"])
def test_units_change_nothing(name, seed):
    made, K, exact = solved(name)
    units = np.ones(exact.size)
    for field, power in zip(
        made.fields(), np.random.default_rng(seed).uniform(-5, 5, 3), strict=False
    ):
        units[field] = 10**power
    solver = solver_for(sp.diags(units) @ K @ sp.diags(units), name)
    assert_right(solver, name, units * solve(solver, units * made.load), exact, leeway=3)


@pytest.mark.parametrize("name", FEW)
def test_transposed_solves(name):
    made, K, exact = solved(name, transposed=True)
    solver = solver_for(K.T, name)
    mat = solver.getOperators()[0]
    solver.solveTranspose(to_vec(made.load, mat), x := mat.createVecRight())
    assert_right(solver, name, gather(x.array), exact, leeway=1.3)
    solver.destroy()


@pytest.mark.parametrize("ksp", ["gmres", "bcgs", "gcr"])
@pytest.mark.parametrize("name", ["diapir3d", "alloy3d"])
def test_other_krylov_methods(name, ksp):
    made, K, exact = solved(name)
    solver = solver_for(K, name, ksp)
    assert_right(solver, name, solve(solver, made.load), exact, leeway=1.5)


@pytest.mark.parametrize("name", FEW)
def test_a_sequence_finds_its_structure_once(monkeypatch, name):
    made, K, exact = solved(name)
    found = []
    for module, kind in (linear_part, "Subdomain"), (multilevel, "Level"):
        real = getattr(module, kind)
        monkeypatch.setattr(module, kind, lambda *a, real=real: found.append(1) or real(*a))
    solver = solver_for(K, name)
    solve(solver, made.load)
    before = len(found)
    for power in 1, 2:
        later = K + sp.diags(power * K.diagonal().clip(0))  # more than an old one can follow
        solver.setOperators(to_mat(later))
        x = solve(solver, made.load)
        exact = accuracy.refined(made, later, made.load, direct_solver(later, _pinned(made)))
        assert max(accuracy.field_errors(made, x, exact)) < 1e-5
    assert stats(solver).factorizations > 1 and len(found) == before > 0
    solver.destroy()


def _pinned(made):
    return made.load.size - 1 if accuracy.has_free_level(made) else None


@pytest.mark.parallel
@pytest.mark.parametrize("name", ["diapir3d", "slab3d"])
def test_a_third_level_stands_in_for_a_coarse_factor_that_does_not_fit(monkeypatch, name):
    monkeypatch.setenv(*NO_MEMORY)
    made, K, exact = solved(name)
    solver = solver_for(K, name, options="")
    assert_right(solver, name, solve(solver, made.load), exact, leeway=2)
    assert controller(solver).choice.estimate.bytes == 0
    solver.destroy()


@pytest.mark.parametrize("name", ["vortex3d", "alloy3d"])
def test_without_the_kernels_another_method_serves(monkeypatch, name):
    monkeypatch.setattr(kernels, "library", lambda: None)
    monkeypatch.setattr(kernels, "why_not_compiled", lambda: "there is no compiler")
    monkeypatch.setenv(*NO_MEMORY)  # or a factor of K would win before the others are asked
    made, K, exact = solved(name)
    solver = solver_for(K, name, options="")
    assert max(accuracy.field_errors(made, solve(solver, made.load), exact)) < 1e-5
    assert stats(solver).strategy != KINDS[name][0]


@pytest.mark.parallel
@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.parametrize("name", ["diapir3d", "sensors3d"])
def test_a_rank_may_have_no_rows(monkeypatch, name, limited):
    if limited:
        monkeypatch.setenv(*NO_MEMORY)
    made, K, exact = solved(name)
    mat = to_mat(K, [0] * (WORLD.size - 1) + [exact.size])
    options = f"-ksp_rtol 1e-8 -ksp_gmres_restart 200 -pc_kkt_strategy {KINDS[name][0]}"
    solver = make_solver(mat, "AutoPC", "fgmres", options)
    assert_right(solver, name, solve(solver, made.load), exact, leeway=2)
    solver.destroy()


@pytest.mark.parallel
@pytest.mark.parametrize("scale", [0.03, 0.05])
def test_a_coarse_level_may_lack_diagonal_entries(scale):
    made = system("sensors3d", scale)
    solver = solver_for(made.matrix(), "sensors3d")
    solve(solver, made.load)
    assert solver.getConvergedReason() > 0 and solver.its <= 25
    solver.destroy()


@pytest.mark.parallel
def test_a_factor_of_k_allows_the_multipliers_to_come_first():
    made, K, exact = solved("channel2d")
    solver = solver_for(K[::-1, ::-1].sorted_indices(), "", options="-pc_kkt_strategy direct")
    x = solve(solver, made.load[::-1].copy())[::-1]
    assert solver.its <= 2 and max(accuracy.field_errors(made, x, exact)) < 1e-5
    solver.destroy()


def test_labels_may_name_no_component(monkeypatch):
    """As for some solids whose unknowns are in a random order."""
    made, K, _ = solved("diapir3d")
    solver = solver_for(K, "diapir3d")
    solver.setUp()
    found = Components(0, "the couplings", np.arange(made.H.shape[0]), ())
    monkeypatch.setattr(two_level, "find_components", lambda *_: found)
    assert two_level._labels(controller(solver).system) is None
    solver.destroy()


def test_a_stand_in_for_s_keeps_the_block_method_in_the_running():
    made, strategies = system("cavity3d", 0.4), []
    for is_hinted in False, True:
        mat = to_mat(made.matrix())
        if is_hinted:
            mat.compose("kktpc_schur", to_mat(made.schur))
        solver = make_solver(mat, "AutoPC", "fgmres")
        solver.setUp()
        strategies.append(stats(solver).strategy)
    assert strategies == ["two_level", "block"]
