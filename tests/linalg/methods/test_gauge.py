"""The gauge method, against the mesh's own gradient and a direct solve."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, report, system
from curl_curl import MESHES, Magnet, magnet, second_order
from petsc4py import PETSc
from scipy.sparse.linalg import splu
from support import WORLD, gather, make_solver, solve, stats, to_mat, to_vec

from petsc_kktpc import AutoPC
from petsc_kktpc.linalg.methods.base import Needs
from petsc_kktpc.linalg.methods.gauge import aggregation, gradient, inverse
from petsc_kktpc.linalg.methods.gauge.method import Gauge
from petsc_kktpc.linalg.methods.gauge.spaces import Ends
from petsc_kktpc.linalg.system.operators import OperatorSystem
from petsc_kktpc.runtime import options
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel
OPTIONS = "-ksp_rtol 1e-8 -ksp_gmres_restart 100 -ksp_max_it 200"
ASKED = f"{OPTIONS} -pc_kkt_strategy gauge"


def small(name, **changes):
    return magnet(name, 6 if name in MESHES[:4] else 16, **changes)


@pytest.fixture
def read():
    made = []

    def reading(mat):
        pc = PETSc.PC().create(WORLD)
        pc.setOperators(mat)
        made.append(OperatorSystem(Communicator(WORLD), Context(options.defaults(AutoPC.OPTIONS))))
        made[-1].read(pc)
        return made[-1]

    yield reading
    for held in made:
        held.destroy()


def assert_is_the_gradient(held, case):
    found = gradient.confirmed_gradient(held)
    is_free = ~gather(held.fixed)
    G = case.G[is_free & case.is_edge][:, is_free & ~case.is_edge]
    assert (Ends(*map(gather, found.ends)).rows().as_csr(G.shape[1]) != G).nnz == 0


def assert_solves(solver, case, transposed=False):
    """For a current with a divergence, and a gauge that is not zero."""
    K = case.K.T if transposed else case.K
    exact = case.solution(transposed)
    b, mat = K @ exact, solver.getOperators()[0]
    if transposed:
        solver.solveTranspose(to_vec(b, mat), vector := mat.createVecRight())
    x = gather(vector.array) if transposed else solve(solver, b)
    assert solver.getConvergedReason() > 0
    assert (stats(solver).strategy, stats(solver).fallbacks) == ("gauge", 0)
    for field in case.fields():
        assert np.linalg.norm((x - exact)[field]) < 1e-5 * np.linalg.norm(exact[field])


@pytest.mark.parametrize("name", MESHES)
@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"walls": "stored zeros", "mixed": True},
        {"walls": "removed", "height": 0.1},
        {"walls": "pinned", "contrast": 1e7},
        {"mass": 1e-3},
    ],
    ids=str,
)
def test_it_recovers_the_gradient_of_the_mesh(read, name, changes):
    case = small(name, **changes)
    assert_is_the_gradient(read(to_mat(case.K)), case)


def test_it_recovers_the_gradient_where_tiny_entries_are_dropped(read):
    case = small("even", contrast=1.0)
    case.K.data[abs(case.K.data) < 1e-12] = 0
    case.K.eliminate_zeros()
    assert_is_the_gradient(read(to_mat(case.K)), case)


@pytest.mark.parametrize("is_right", [True, False])
def test_it_takes_the_hosts_gradient_only_if_that_is_right(read, monkeypatch, is_right):
    case, guesses, guess = small("delaunay"), [], gradient.guessed_ends
    monkeypatch.setattr(gradient, "guessed_ends", lambda held: guesses.append(1) or guess(held))
    G, mat = case.G[case.is_edge][:, ~case.is_edge], to_mat(case.K)
    mat.compose("kktpc_gradient", to_mat(G if is_right else G[::-1]))
    assert_is_the_gradient(read(mat), case)
    assert bool(guesses) != is_right


@pytest.mark.parametrize("name", ["vortex2d", "beam3d", "aquifer3d", "control3d", "sinkers2d"])
def test_a_sample_turns_other_systems_away(read, monkeypatch, name):
    monkeypatch.delattr(gradient, "guessed_ends")
    held = read(to_mat(system(name).matrix()))
    assert Gauge().applies(held, Needs()) is None
    assert "H" not in vars(held)


def spoilt():
    """One edge is held by a spring, so its nodes' gradients have energy."""
    case = small("tetrahedra")
    spring = np.arange(case.is_edge.size) == np.diff(case.K.indptr)[case.is_edge].argmax()
    return case.K + sp.diags(spring * case.K.diagonal())


@pytest.mark.parametrize("make", [second_order, spoilt, lambda: small("triangles", mass=1e3).K])
def test_it_declines_where_the_gradient_does_not_hold(read, make):
    assert Gauge().applies(read(to_mat(make())), Needs()) is None


@pytest.mark.parametrize("ksp", ["fgmres", "gmres", "minres"])
@pytest.mark.parametrize("name", ["delaunay", "bricks", "quadrilaterals"])
def test_it_agrees_with_a_direct_solve(name, ksp):
    case = small(name)
    b = np.random.default_rng(0).normal(size=case.is_edge.size)
    solver = make_solver(to_mat(case.K), "AutoPC", ksp, ASKED)
    x, exact = solve(solver, b), splu(case.K.tocsc()).solve(b)
    assert solver.getConvergedReason() > 0 and solver.its < (8 if ksp == "fgmres" else 60)
    for field in case.fields():
        assert np.linalg.norm((x - exact)[field]) < 1e-5 * np.linalg.norm(exact[field])
    solver.destroy()


@pytest.mark.parametrize(
    "changes",
    [{"mass": 1e-2}, {"mass": -4.0, "contrast": 1.0}, {"c": 0.1}, {"contrast": 1e6, "mixed": True}],
    ids=str,
)
def test_it_solves_the_variants(changes):
    case = small("tetrahedra", **changes)
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres", ASKED)
    assert_solves(solver, case)
    assert solver.its < 40
    solver.destroy()


def test_it_solves_up_to_a_level_where_no_wall_holds_the_multiplier():
    case = small("tetrahedra", walls="natural")
    exact, solver = case.solution(), make_solver(to_mat(case.K), "AutoPC", "fgmres", ASKED)
    error = solve(solver, case.K @ exact) - exact
    assert solver.getConvergedReason() > 0
    for field in case.fields():
        assert np.std(error[field]) < 1e-5 * np.std(exact[field])
    solver.destroy()


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_it_solves_in_any_units_and_signs(seed, transposed):
    case, rng = small("tetrahedra", walls="removed", mixed=True), np.random.default_rng(seed)
    factors = rng.choice([-1, 1], (2, 2)) * 10 ** rng.uniform(-5, 5, (2, 2))
    left, right = (sp.diags(np.where(case.is_edge, *pair)) for pair in factors)
    case = Magnet((left @ case.K @ right).tocsr(), case.G, case.is_edge)
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres", ASKED)
    assert_solves(solver, case, transposed)
    solver.destroy()


@pytest.mark.parametrize(("name", "sizes"), [("tetrahedra", (8, 16)), ("triangles", (30, 120))])
def test_its_iterations_grow_far_less_than_the_mesh(monkeypatch, name, sizes):
    monkeypatch.setattr(aggregation, "COARSEST", 300)  # so that there are several levels
    counts = []
    for cells in sizes:
        case = magnet(name, cells, contrast=1.0)
        solver = make_solver(to_mat(case.K), "AutoPC", "gmres", ASKED)
        assert_solves(solver, case)
        counts.append(solver.its)
        solver.destroy()
    assert counts[1] <= min(1.7 * counts[0], 45)


def test_it_is_chosen_with_no_hint_and_says_why(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)
    case = magnet("tetrahedra", 12)
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres", OPTIONS)
    assert_solves(solver, case)
    text = report(solver)
    assert "because H is a curl-curl operator" in text and f"G: from {11**3} nodes" in text
    solver.destroy()


@pytest.mark.parametrize("ksp", ["fgmres", "gmres"])
def test_a_sequence_keeps_the_gradient_and_the_coarse_meshes(monkeypatch, ksp):
    calls = []
    for module, name in (gradient, "guessed_ends"), (inverse, "hierarchy"):
        real = getattr(module, name)
        monkeypatch.setattr(module, name, lambda *a, real=real: calls.append(1) or real(*a))
    cases = [small("tetrahedra", contrast=contrast) for contrast in (10.0, 1e4, 1e4, 0.1)]
    mat = to_mat(cases[0].K)
    solver = make_solver(mat, "AutoPC", ksp, ASKED)
    for case in cases:
        to_mat(case.K).copy(mat)
        assert_solves(solver, case)
        assert solver.its < (8 if ksp == "fgmres" else 40)
    assert len(calls) == 2
    solver.destroy()


def test_it_hands_over_when_a_later_matrix_has_lost_the_null_space(monkeypatch):
    monkeypatch.setattr(Gauge, "estimate", lambda *_: Gauge.Estimate())
    monkeypatch.setattr(Gauge, "least_work", lambda *_: Gauge.Work())
    case, later = small("tetrahedra"), small("tetrahedra", mass=1e4)
    mat = to_mat(case.K)
    solver = make_solver(mat, "AutoPC", "fgmres", OPTIONS)
    assert_solves(solver, case)
    to_mat(later.K).copy(mat)
    x = solve(solver, later.K @ later.solution())
    assert stats(solver).strategy != "gauge"
    assert np.allclose(x[case.is_edge], later.solution()[case.is_edge], atol=1e-4)
    solver.destroy()


@pytest.mark.parametrize("ksp", ["fgmres", "gmres"])
def test_it_solves_where_a_rank_has_only_edges_or_only_nodes_or_nothing(ksp):
    case = small("delaunay", walls="removed")
    sizes = [int(field.sum()) for field in case.fields()] + [0] * (WORLD.size - 2)
    solver = make_solver(to_mat(case.K, sizes if WORLD.size > 1 else None), "AutoPC", ksp, ASKED)
    assert_solves(solver, case)
    assert solver.its < (8 if ksp == "fgmres" else 40)
    solver.destroy()
