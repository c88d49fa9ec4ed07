"""AutoPC on what people assemble. Iteration counts show that it has understood the matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, run_auto, system
from steering import controller, without_levels
from support import WORLD, make_solver, to_mat

from benchmarks.saddle.assembly import Space, box, skfem
from petsc_kktpc.linalg.methods.leading import amg
from petsc_kktpc.linalg.solvers import multigrid
from petsc_kktpc.runtime.context import SCHUR

# The strategy, the most iterations, and what stands in for S, with the number of its solvers.
# Each of these adds one: a part like a mass matrix, a Darcy operator, and a commutator.
KINDS = {
    "sinkers2d": ("block", 65, "mass", 0),
    "cavity3d": ("block", 35, "mass", 1),
    "channel2d": ("block", 45, "mass", 1),
    "mini2d": ("block", 50, "mass", 2),
    "stabilised3d": ("block", 30, "mass", 2),
    "nonconforming3d": ("block", 30, "mass", 1),
    "brinkman2d": ("block", 75, "mass", 2),
    "vortex3d": ("block", 45, "mass", 1),
    "beam3d": ("block", 70, "mass", 1),
    "biot3d": ("block", 45, "mass", 1),
    "mortar3d": ("block", 40, "augmented", 1),
    "pumped3d": ("block", 45, "mass", 0),
    "aquifer3d": ("constraint", 30, "selfp", 1),
    "sealed2d": ("constraint", 40, "selfp", 1),
    "control3d": ("constraint", 45, "matching", 1),
}
COMPONENTS = {"sinkers2d": 2, "stabilised3d": 3, "beam3d": 3}
ON_RANKS = ("sinkers2d", "channel2d", "vortex3d", "biot3d", "mortar3d", "sealed2d", "control3d")


@pytest.fixture
def no_memory(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)
    without_levels()


def parallel_if(name, names):
    return pytest.param(name, marks=[pytest.mark.parallel] if name in names else [])


@pytest.mark.parametrize("name", [parallel_if(name, ON_RANKS) for name in KINDS])
def test_each_kind_gets_its_strategy(no_memory, name):
    strategy, most, schur_type, solvers = KINDS[name]
    run = run_auto(system(name).matrix())
    assert (run.strategy, run.fallbacks) == (strategy, 0)
    assert f"-pc_kkt_schur_type {schur_type}" in run.pins and run.schur_solvers == solvers
    assert name not in COMPONENTS or run.components == COMPONENTS[name]
    assert strategy == "block" or run.inner[SCHUR] in (["hypre"], ["gamg"])
    assert run.iterations <= most * (1 if WORLD.size == 1 else 4 / 3)


@pytest.mark.parametrize("name", ["sinkers2d", "cavity3d", "aquifer3d", "mortar3d", "vortex3d"])
def test_it_works_without_hypre(no_memory, monkeypatch, name):
    for module in (multigrid, amg):
        monkeypatch.setattr(module, "has_preconditioner", lambda _: False)
    run = run_auto(system(name).matrix())
    types = {kind for kinds in run.inner.values() for kind in kinds}
    assert "gamg" in types and "hypre" not in types
    assert run.iterations <= 1.5 * KINDS[name][1]


@pytest.mark.parametrize("name", ["sinkers2d", "stabilised3d", "aquifer3d", "control3d"])
def test_iterations_hardly_grow_with_the_mesh(no_memory, name):
    coarse, fine = (run_auto(system(name, scale).matrix()) for scale in (0.03, 0.3))
    assert fine.iterations <= 1.5 * coarse.iterations


def orders(made):
    n, m, d = made.H.shape[0], made.A.shape[0], made.dimension
    return {
        "grouped": np.r_[np.arange(n).reshape(-1, d).T.ravel(), n + np.arange(m)],
        "dual first": np.r_[n + np.arange(m), np.arange(n)],
        "by node": np.argsort(np.r_[np.arange(n) // d / (n // d), np.arange(m) / m], kind="stable"),
        "shuffled": np.random.default_rng(0).permutation(n + m),
    }


@pytest.mark.parallel
@pytest.mark.parametrize("order", ["grouped", "dual first", "by node", "shuffled"])
@pytest.mark.parametrize("name", ["sinkers2d", "stabilised3d"])
def test_components_are_found_in_any_order(no_memory, name, order):
    made = system(name)
    places = orders(made)[order]
    run = run_auto(made.matrix()[places][:, places])
    assert run.components == made.dimension
    assert run.iterations <= KINDS[name][1] * (1 if WORLD.size == 1 else 2)


@pytest.mark.parallel
def test_slipping_nodes_that_shift_the_interleaving(no_memory):
    mesh = box(900, (1, 1), np.random.default_rng(0), simplices=False)
    velocity, pressure = (Space(mesh, e, 4) for e in (skfem.ElementQuad2(), skfem.ElementQuad1()))
    # As in DMPlex, prescribed values are no unknowns, so a slipping node has only one.
    x, y = velocity.basis.doflocs
    free = np.repeat(~velocity.boundary(), 2)
    free[2 * np.flatnonzero(x == 0)[[10, 20]] + 1] = True
    by_rows = (2 * np.lexsort((x, y.round(9)))[:, None] + [0, 1]).ravel()
    kept = by_rows[free[by_rows]]
    H, A = velocity.strain(1.0)[kept][:, kept], velocity.divergence(pressure)[:, kept]
    run = run_auto(sp.bmat([[H, A.T], [A, None]], "csr"))
    assert run.components == 2 and run.iterations <= 35


@pytest.mark.parallel
@pytest.mark.parametrize("contrast", [1e2, 1e4])
def test_a_jump_in_viscosity_on_a_staggered_grid(no_memory, contrast):
    n = 48
    step, cells, faces = sp.eye(n, n - 1) - sp.eye(n, n - 1, -1), sp.eye(n), sp.eye(n - 1)
    stretch = sp.block_diag([sp.kron(step, cells), sp.kron(cells, step)])
    shear = sp.hstack([sp.kron(faces, step.T), sp.kron(step.T, faces)])
    in_cells = np.repeat(np.where(np.arange(n) < n // 2, 1, contrast), n)
    at_corners = np.repeat(np.where(np.arange(1, n) < n // 2, 1, contrast), n - 1)
    H = stretch.T @ sp.diags(2 * np.tile(in_cells, 2)) @ stretch
    H += shear.T @ sp.diags(at_corners) @ shear
    A = sp.hstack([sp.eye(n * n)] * 2) @ stretch
    K = sp.bmat([[H, A.T], [A, None]], "csr")
    places = np.random.default_rng(0).permutation(K.shape[0])
    run = run_auto(K[places][:, places])
    assert run.components == 2 and run.iterations <= 40


@pytest.mark.parallel
@pytest.mark.parametrize("scales", [(-1, -1), (1, -1), (-1, 1), (1, -0.1)])
@pytest.mark.parametrize("name", ["cavity3d", "stabilised3d", "aquifer3d"])
def test_flipped_signs(no_memory, name, scales):
    made = system(name)
    K = made.matrix()
    if name == "stabilised3d" and scales == (1, -0.1):
        pytest.skip("with one sign on the diagonal, only exactly opposite couplings show the split")
    fixed = np.diff((K != 0).indptr) == 1  # boundary conditions keep their +1
    rows = np.where(fixed, 1, np.repeat(scales, made.A.shape[::-1]))
    run = run_auto(sp.diags(rows) @ K)
    assert run.strategy == KINDS[name][0] and run.iterations <= 1.3 * KINDS[name][1]


@pytest.mark.parallel
@pytest.mark.parametrize("memory", [True, False])
def test_rows_that_were_zeroed_without_their_columns(monkeypatch, memory):
    if not memory:
        monkeypatch.setenv(*NO_MEMORY)
    made = system("beam3d")
    held = np.zeros(sum(made.A.shape))
    held[np.random.default_rng(0).choice(made.H.shape[0], 60)] = held[-1] = 1
    K = sp.diags(1 - held) @ made.matrix() + sp.diags(held)
    solver = make_solver(to_mat(K), "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_gmres_restart 200")
    assert run_auto(K, solver=solver).iterations <= (2 if memory else 80)
    assert controller(solver).system.symmetric


@pytest.mark.parallel
@pytest.mark.parametrize("level", ["pinned", "mean"])
@pytest.mark.parametrize("name", ["cavity3d", "sealed2d"])
def test_ways_to_fix_the_level_of_the_pressure(no_memory, name, level):
    made = system(name)
    K, (m, n) = made.matrix(), made.A.shape
    if level == "pinned":
        free = sp.diags((np.arange(n + m) != n) * 1.0)
        K = free @ K @ free + sp.eye(n + m) - free
    else:
        mean = sp.csr_matrix(np.r_[np.zeros(n), np.full(m, 1 / m)])
        K = sp.bmat([[K, mean.T], [mean, None]])
    assert run_auto(sp.csr_matrix(K)).iterations <= 1.5 * KINDS[name][1]


@pytest.mark.parallel
def test_a_definite_matrix_gets_multigrid(no_memory):
    run = run_auto(H := sp.csr_matrix(system("cavity3d").H))
    assert run.h_matrix.shape == H.shape and run.iterations <= 20


@pytest.mark.parametrize("seed", range(40))
def test_random_systems_are_solved_by_any_strategy(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(2, 60)
    m = rng.integers(1, n)
    B, E = sp.random(n, n, 0.1, random_state=rng), sp.random(m, m, 0.1, random_state=rng)
    H = B @ B.T + sp.diags(10 ** rng.uniform(-2, 2, n)) + rng.choice([0, 0.1]) * (B - B.T)
    A = sp.random(m, n, 0.15, random_state=rng) + 2 * sp.eye(m, n)
    K = sp.bmat([[H, A.T], [A, -rng.choice([0, 1]) * E @ E.T]], "csr")
    K, order = sp.diags(np.repeat(rng.choice([-1, 1], 2), (n, m))) @ K, rng.permutation(n + m)
    strategy = ("auto", "direct", "constraint", "block")[seed % 4]
    run = run_auto(K[order][:, order], f"-pc_kkt_strategy {strategy}")
    assert run.iterations <= (2 if seed % 4 < 2 else n + m + 5)


@pytest.mark.parallel
@pytest.mark.parametrize("floating", ["all", "one component"])
def test_a_floating_body_that_dense_rows_hold(no_memory, floating):
    body = Space(box(600, (1, 1, 1), np.random.default_rng(0)), skfem.ElementTetP1(), 2)
    H, component = body.strain(1.0), np.arange(3 * body.size) % 3
    springs = (component > 0) * (0.0 if floating == "all" else 0.01)
    A = sp.csr_matrix(np.random.default_rng(0).uniform(0, 2, (6, component.size)) ** 4)
    A = A.multiply(component == np.arange(6)[:, None] % 3) / component.size
    run = run_auto(sp.bmat([[H + sp.diags(springs), A.T], [A, None]], "csr"))
    in_turn = np.argsort(component, kind="stable")  # each has a solver, and a shift, of its own
    is_shifted = run.h_matrix.diagonal() > (1 + 1e-6) * (H.diagonal() + springs)[in_turn]
    assert np.array_equal(is_shifted, springs[in_turn] == 0) and run.iterations <= 90


@pytest.mark.parallel
def test_slacks_and_active_bounds_do_not_hide_the_state(no_memory):
    made = system("control3d")
    (m, n), H = made.A.shape, sp.csr_matrix(made.H)
    active = 1e6 * H.diagonal() * (np.arange(n) % 97 == 0)
    slacks = sp.eye(m) * 1e-2 * H.diagonal().min() / abs(made.A).max() ** 2
    H, A = sp.block_diag([H + sp.diags(active), slacks]), sp.hstack([made.A, sp.eye(m)])
    solver = make_solver(to_mat(sp.bmat([[H, A.T], [A, None]], "csr")), "AutoPC", "fgmres")
    solver.setUp()
    assert controller(solver).choice.method.schur_types == ("root",)
