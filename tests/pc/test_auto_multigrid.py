"""Multigrid on rescaled unknowns, on three fields and on ties, judged by a direct solution."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, report, run_auto, system
from scipy.sparse.linalg import splu
from steering import controller
from support import WORLD, gather, make_solver, own, solve, to_mat, to_vec

from benchmarks.saddle.assembly import Space, box, skfem
from petsc_kktpc.linalg.methods.leading.flux import flux_field
from petsc_kktpc.linalg.methods.leading.solver import components_of_h
from petsc_kktpc.runtime import kernels
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.parallel import Communicator
from petsc_kktpc.runtime.subset import Subsets

pytestmark = pytest.mark.parallel
OPTIONS = "-ksp_rtol 1e-8 -ksp_gmres_restart 200 -ksp_max_it 500"
STRATEGIES = {
    **dict.fromkeys(("pumped3d", "stabilised3d", "beam3d", "biot3d", "mortar3d"), "block"),
    **dict.fromkeys(("aquifer3d", "control3d"), "constraint"),
}


@pytest.fixture(autouse=True)
def no_memory(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)


def scaled(K, by):
    return sp.csr_matrix(sp.diags(by) @ K @ sp.diags(by))


def factors(K, seed=0, spread=2.0):
    return spread ** np.random.default_rng(seed).uniform(-1, 1, K.shape[0])


def solver_for(K, options="", ksp="fgmres"):
    return make_solver(to_mat(K), "AutoPC", ksp, f"{OPTIONS} {options}")


def iterations(solver, K, b, n, transposed=False):
    """The Krylov method's own, for an answer whose two blocks are both right."""
    stats = solver.pc.getPythonContext().stats
    earlier = stats.extra_iterations
    if transposed:
        vectors = [to_vec(v, solver.getOperators()[0]) for v in (b, 0 * b)]
        solver.solveTranspose(*vectors)
        x = gather(vectors[1].array.copy())
    else:
        x = solve(solver, b)
    exact = splu(sp.csc_matrix(K.T if transposed else K)).solve(b)
    assert solver.getConvergedReason() > 0, report(solver)
    for field in (slice(n), slice(n, None)):
        assert np.linalg.norm((x - exact)[field]) <= 1e-5 * np.linalg.norm(exact[field])
    return solver.its - stats.extra_iterations + earlier


def problem(name):
    made = system(name)
    K = sp.csr_matrix(made.matrix())
    return K, K @ np.random.default_rng(1).normal(size=K.shape[0]), made.H.shape[0]


# Rescaled unknowns


@pytest.mark.parametrize("way", ["random", "-ksp_diagonal_scale"])
@pytest.mark.parametrize("name", STRATEGIES)
def test_rescaled_unknowns_cost_few_iterations(name, way):
    (K, b, n), asked = problem(name), f"-pc_kkt_strategy {STRATEGIES[name]}"
    plain = iterations(solver := solver_for(K, asked), K, b, n)
    assert controller(solver).system.units is None
    by = factors(K) if way == "random" else np.ones(b.size)
    solver = solver_for(K := scaled(K, by), asked if way == "random" else f"{asked} {way}")
    assert iterations(solver, K, by * b, n) <= 1.3 * plain + 3
    assert controller(solver).context.stats.fallbacks == 0


def test_factors_that_span_decades():
    (K, b, n), asked = problem("beam3d"), "-pc_kkt_strategy block"
    plain, by = iterations(solver_for(K, asked), K, b, n), factors(K, spread=30.0)
    K = scaled(K, by)
    assert iterations(solver_for(K, asked), K, by * b, n) <= 1.5 * plain


@pytest.mark.parametrize(("ksp", "transposed"), [("minres", False), ("gmres", True)])
def test_rescaled_unknowns_under_other_methods(ksp, transposed):
    (K, b, n), asked = problem("beam3d"), "-pc_kkt_strategy block"
    plain, by = iterations(solver_for(K, asked, ksp), K, b, n, transposed), factors(K)
    K = scaled(K, by)
    assert iterations(solver_for(K, asked, ksp), K, by * b, n, transposed) <= 1.5 * plain


def test_a_sequence_keeps_its_smooth_vector_until_the_factors_change():
    K, b, n = problem("beam3d")
    solver, units, counts = solver_for(K, "-pc_kkt_strategy block"), [], []
    for seed, size in ((0, 1.0), (0, 1.01), (1, 1.0)):
        now = size * scaled(K, by := factors(K, seed))
        solver.setOperators(to_mat(now))
        counts.append(iterations(solver, now, by * np.roll(b, len(units)), n))
        units.append(gather(controller(solver).system.units))
    assert np.array_equal(units[0], units[1]) and not np.array_equal(units[1], units[2])
    assert counts[2] <= 2 * counts[0]


@pytest.mark.parametrize("name", ["magnet3d", "unsteady3d", "brinkman2d", "sinkers2d"])
def test_what_has_not_been_rescaled_is_left_alone(name):
    (solver := solver_for(system(name).matrix(), "-pc_kkt_strategy block")).setUp()
    assert controller(solver).system.units is None


# Fields


@pytest.mark.parametrize("shuffled", [False, True])
def test_a_flux_is_told_from_a_solid(shuffled):
    made, (K, b, _) = system("biot3d"), problem("biot3d")
    order = np.random.default_rng(0).permutation(b.size) if shuffled else np.arange(b.size)
    solver = solver_for(K[order][:, order], "-pc_kkt_strategy block")
    run_auto(K[order][:, order], solver=solver)
    flux = gather(flux_field(controller(solver).system))
    assert np.array_equal(flux, order[order < made.H.shape[0]] >= made.first_field)


def test_components_are_found_between_the_fluxes_of_a_mixed_space():
    made, (K, b, _) = system("biot3d"), problem("biot3d")
    solid, rng = made.first_field, np.random.default_rng(0)
    places = np.r_[np.sort(rng.random(solid // 3)).repeat(3), rng.random(b.size - solid)]
    K = K[order := np.argsort(places, kind="stable")][:, order]
    plain = run_auto(problem("biot3d")[0], "-pc_kkt_strategy block").iterations
    mixed = run_auto(K, solver=(solver := solver_for(K, "-pc_kkt_strategy block")))
    assert "3 components" in report(solver) and mixed.iterations <= 1.3 * plain
    assert WORLD.size > 1 or "interleaving" in report(solver)


def test_each_rank_holds_some_of_each_field():
    made, (K, b, _) = system("biot3d"), problem("biot3d")
    nodes, rest = np.arange(made.first_field).reshape(-1, 3), np.arange(made.first_field, b.size)
    cuts = np.arange(1, WORLD.size) * (rest.size // WORLD.size // 3 * 3 + 1)  # out of step
    pairs = zip(np.array_split(nodes, WORLD.size), np.split(rest, cuts), strict=True)
    parts = [np.r_[solid.ravel(), others] for solid, others in pairs]
    K = K[order := np.concatenate(parts)][:, order]
    mat = to_mat(K, [part.size for part in parts])
    run_auto(K, solver=(solver := make_solver(mat, "AutoPC", "fgmres", "-pc_kkt_strategy block")))
    labels = gather(components_of_h(controller(solver).system).labels)
    solid = (primal := order[order < made.H.shape[0]]) < made.first_field
    assert np.ptp((labels - primal)[solid] % 3) == 0


def test_drag_in_a_part_of_one_field_is_no_flux():
    (solver := solver_for(system("brinkman2d").matrix(), "-pc_kkt_strategy block")).setUp()
    assert flux_field(controller(solver).system) is None


@pytest.mark.parametrize("name", ["beam3d", "biot3d", "mortar3d"])
def test_the_sweep_over_the_fields_has_the_right_transpose(name):
    K, b, _ = problem(name)
    solve(solver := solver_for(K, "-pc_kkt_strategy block"), b)
    assert WORLD.size > 1 or "in turn" in report(solver)
    (u, v), chooser = np.random.default_rng(0).normal(size=(2, b.size)), controller(solver)
    mine = own(b.size)
    forward, backward = gather(chooser.apply(u[mine])), gather(chooser.apply_transpose(v[mine]))
    assert abs(v @ forward - u @ backward) <= 1e-9 * np.linalg.norm(v) * np.linalg.norm(forward)


# Ties


def body():
    space = Space(box(1200, (1, 1, 1), np.random.default_rng(0)), skfem.ElementTetP1(), 2)
    supported = np.repeat(space.boundary(lambda x: x[2] < 1e-9), 3)
    return space, space.strain(1.0), sp.eye(supported.size, format="csr")[supported]


@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize("weight", [0.01, 1.0, 100.0])
def test_two_multipliers_for_each_support(weight, transposed):
    _, H, B = body()
    (m, n), ksp = B.shape, "gmres" if transposed else "fgmres"
    single = sp.bmat([[H, B.T], [B, None]], "csr")
    A, C = sp.vstack([B, B]), sp.kron([[1, -1], [-1, 1]], sp.eye(m))
    double = sp.bmat([[H, weight * A.T], [weight * A, -weight * C]], "csr")
    counts = []
    for K in single, double:
        b = np.r_[np.random.default_rng(0).normal(size=n), np.zeros(K.shape[0] - n)]
        counts.append(iterations(solver_for(K, ksp=ksp), K, b, n, transposed))
    assert counts[1] <= 1.3 * counts[0]


def test_supports_that_couple_the_components():
    _, H, B = body()
    A = sp.kron(sp.eye(B.shape[0] // 3), [[1, 1, 0], [1, -1, 1], [0, 1, 2]]) @ B
    K, n = sp.bmat([[H, A.T], [A, None]], "csr"), H.shape[0]
    b = np.random.default_rng(0).normal(size=K.shape[0])
    assert iterations(solver := solver_for(K), K, b, n) <= 100
    assert "in turn" not in report(solver)


# Hints


@pytest.mark.parametrize("for_each", ["node", "row", "nothing that fits"])
def test_coordinates_give_the_rigid_body_modes(for_each):
    space, H, B = body()
    K, nodes = sp.bmat([[H, B.T], [B, None]], "csr"), WORLD.tompi4py().allgather(own(space.size))
    sizes = [3 * (part.stop - part.start) for part in nodes]
    sizes[-1] += B.shape[0]
    points = space.basis.doflocs.T[nodes[WORLD.rank]]
    if for_each == "row":
        points = np.resize(points.repeat(3, axis=0), (sizes[WORLD.rank], 3))
    solver = make_solver(to_mat(K, sizes), "AutoPC", "fgmres", "-pc_kkt_strategy block")
    solver.pc.setCoordinates(points[1:] if for_each == "nothing that fits" else points)
    run_auto(K, solver=solver)
    modes = [gather(v) for v in controller(solver).system.primal_hints.near_null_space]
    assert len(modes) == (0 if for_each == "nothing that fits" else 6)
    assert not modes or (
        np.linalg.matrix_rank(modes) == 6 and abs(H @ np.array(modes).T).max() < 1e-9
    )


@pytest.mark.parametrize("compiled", [True, False])
def test_a_block_of_a_matrix(monkeypatch, compiled):
    if not compiled:
        monkeypatch.setattr(kernels, "why_not_compiled", lambda: "it is a test")
    rng, mine = np.random.default_rng(0), own(40)
    dense = rng.normal(size=(40, 40)) * (rng.random((40, 40)) < 0.3)
    inside, labels, floors = rng.random(40) < 0.7, rng.integers(2, size=40), rng.random(40)
    chosen, rows = np.flatnonzero(inside[mine]), Rows.of(sp.csr_matrix(dense[mine]))
    with Subsets(Communicator(WORLD), rows, rows.count) as subsets:
        block = subsets.block(chosen, chosen, labels[mine][chosen], floors[mine][chosen])
    expected = dense * (labels[:, None] == labels) * (abs(dense) > floors)
    assert np.array_equal(block.as_csr(inside.sum()).toarray(), expected[mine][chosen][:, inside])
