"""AutoPC's hints, fallbacks, explanation and manners."""

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from auto_support import NO_MEMORY, run_auto, system
from petsc4py import PETSc
from steering import controller, mislead
from support import (
    WORLD,
    dense_inverse,
    error_text,
    gather,
    kkt,
    make_solver,
    own,
    random_blocks,
    solve,
    stats,
    to_mat,
    to_vec,
)

from petsc_kktpc import AutoPC
from petsc_kktpc.linalg.selection.report import explanation
from petsc_kktpc.runtime.context import PRIMAL

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(0)
SMALL = kkt(H, A, C)
EXACT_H = "-kkt_primal_pc_type cholesky "


def split_sizes(made):
    """Rank sizes under which the natural order keeps the dual unknowns on the last rank."""
    m, n = made.A.shape
    first = [n // WORLD.size // 6 * 6] * (WORLD.size - 1)
    return [*first, n + m - sum(first)], [0] * (WORLD.size - 1) + [m]


# Hints


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("way", ["composed", "keyword", "pmat", "diagonal pmat"])
def test_the_users_schur_complement_is_used(way, sign):
    S, sizes = sign * A @ np.linalg.solve(H, A.T), [14 // WORLD.size] * (WORLD.size - 1)
    dual_sizes, sizes = [0] * len(sizes) + [6], [*sizes, 20 - sum(sizes)]
    mat, pmat = to_mat(SMALL, sizes), None
    if way == "composed":
        mat.compose("kktpc_schur", to_mat(S, dual_sizes))
    elif way != "keyword":
        pmat = to_mat(kkt(H, A * (way == "pmat"), -S), sizes)
    solver = make_solver(mat, "AutoPC", "fgmres", EXACT_H, pmat=pmat)
    if way == "keyword":
        solver.pc.setPythonContext(AutoPC(schur=to_mat(S, dual_sizes)))
    assert run_auto(SMALL, solver=solver).iterations == 2  # as for exact triangular blocks


def test_a_mass_matrix_in_pmat_beats_the_algebraic_guess():
    made = system("beam3d")
    K, pmat = made.matrix(), to_mat(made._replace(C=-made.schur).matrix())
    hinted = run_auto(K, "-pc_kkt_strategy block", pmat=pmat)
    assert "-pc_kkt_schur_type user" in hinted.pins
    assert hinted.iterations < run_auto(K, "-pc_kkt_strategy block").iterations


@pytest.mark.parallel
@pytest.mark.parametrize("factor", [1e-6, 25])
def test_a_mass_matrix_in_other_units_is_rescaled(monkeypatch, factor):
    monkeypatch.setenv(*NO_MEMORY)
    made = system("cavity3d")
    right, wrong = (
        run_auto(made.matrix(), pmat=to_mat(made._replace(C=scale * made.schur).matrix()))
        for scale in (1, factor)
    )
    assert "-pc_kkt_schur_type user" in wrong.pins and wrong.iterations <= right.iterations + 5


@pytest.mark.parametrize(("factor", "is_kept"), [(0.5, True), (1e-6, False), (25, False)])
def test_a_schur_complement_is_rescaled_only_if_it_is_far_off(factor, is_kept):
    S, sizes = A @ np.linalg.solve(H, A.T), [0] * (WORLD.size - 1)
    mat = to_mat(SMALL, [*sizes, 20])
    mat.compose("kktpc_schur", to_mat(factor * S, [*sizes, 6]))
    in_use = -np.linalg.inv(
        dense_inverse(make_solver(mat, "AutoPC", "fgmres", EXACT_H).pc)[14:, 14:]
    )
    np.testing.assert_allclose(in_use, (factor if is_kept else 1) * S, atol=1e-9)


def test_a_schur_complement_of_the_wrong_size_is_refused():
    mat = to_mat(SMALL)
    mat.compose("kktpc_schur", to_mat(np.eye(5)))
    with pytest.raises(Exception) as caught:
        make_solver(mat, "AutoPC", "fgmres").setUp()
    assert "kktpc_schur has shape (5, 5)" in error_text(caught.value)


def test_a_nest_with_its_block_size_and_rigid_body_modes():
    made = system("beam3d")
    (m, n), sizes = made.A.shape, split_sizes(made)[0]
    sizes[-1] -= m
    A = sp.csr_matrix(made.A)
    layouts = (sizes[WORLD.rank], n), (own(m).stop - own(m).start, m)

    def coupling(matrix, rows, shape):
        local = sp.csr_matrix(matrix)[rows].sorted_indices()
        return PETSc.Mat().createAIJ(shape, csr=(local.indptr, local.indices, local.data))

    first = to_mat(made.H, sizes)
    first.setBlockSize(3)
    translations = [to_vec((np.arange(n) % 3 == k) / (n / 3) ** 0.5, first) for k in range(3)]
    first.setNearNullSpace(PETSc.NullSpace().create(vectors=translations, comm=WORLD))
    upper, lower = coupling(A.T, own(n, sizes), layouts), coupling(A, own(m), layouts[::-1])
    nest = PETSc.Mat().createNest([[first, upper], [lower, to_mat(-made.C)]], comm=WORLD)
    order = gather(np.r_[np.arange(n)[own(n, sizes)], n + np.arange(m)[own(m)]])
    K = made.matrix()[order][:, order]
    solver = make_solver(nest, "AutoPC", "fgmres", "-pc_kkt_strategy block -ksp_gmres_restart 200")
    assert run_auto(K, solver=solver).components == 3
    found = controller(solver).system
    assert "MatNest" in found.source and found.primal_hints.block_size == 3
    solver = make_solver(nest, "AutoPC", "fgmres", "-kkt_primal_pc_type gamg")
    assert run_auto(K, solver=solver).components == 1
    inner = dict(controller(solver).resources.solvers)[PRIMAL]._ksp
    assert len(inner.getOperators()[0].getNearNullSpace().getVecs()) == 3


def test_a_matrix_free_amat():
    class Shell:
        def mult(self, _, x, y):
            assembled.mult(x, y)

    K = system("cavity3d").matrix()
    assembled = to_mat(K)
    shell = PETSc.Mat().createPython(assembled.getSizes(), Shell(), comm=WORLD)
    shell.setUp()
    assert run_auto(K, "-pc_kkt_strategy block", mat=shell, pmat=assembled).iterations < 45


# Krylov methods


@pytest.mark.parametrize("name", ["cavity3d", "aquifer3d", "mortar3d"])
@pytest.mark.parametrize("method", ["minres", "SQMR", "gmres", "gcr", "bcgs", "RecycledGCR"])
def test_other_krylov_methods(monkeypatch, method, name):
    monkeypatch.setenv(*NO_MEMORY)
    assert run_auto(system(name).matrix(), ksp=method, rtol=1e-12).iterations < 320


def test_a_method_that_is_set_in_code_is_noticed_too():
    solver = make_solver(to_mat(-SMALL), "AutoPC", "fgmres")
    solver.setUp()
    solver.setType("minres")
    run_auto(-SMALL, solver=solver)
    assert np.linalg.eigvalsh(dense_inverse(solver.pc)).min() > 0


def test_one_application_is_a_solve_under_preonly():
    assert run_auto(system("cavity3d", 0.1).matrix(), ksp="preonly").strategy == "direct"


@pytest.mark.parametrize("strategy", ["direct", "constraint", "block"])
@pytest.mark.parametrize("schur_type", ["formed", "augmented"])
def test_the_transpose_is_the_transpose(strategy, schur_type):
    K = kkt(H + 0.3 * np.triu(H, 1), A, np.eye(6)) * np.repeat([1, -2], (14, 6))[:, None]
    K[3] = 5 * np.eye(20)[3]
    options = f"-pc_kkt_strategy {strategy} -pc_kkt_schur_type {schur_type} -pc_kkt_primal_size 14"
    inner = " -kkt_primal_pc_type lu -kkt_schur_pc_type lu"
    pc = make_solver(to_mat(K), "AutoPC", "fgmres", options + inner).pc
    np.testing.assert_allclose(dense_inverse(pc, True), dense_inverse(pc).T, atol=1e-10)


def test_an_adjoint_flow(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)
    K = system("vortex3d").matrix()
    b, mat = K.T @ np.cos(np.arange(K.shape[0])), to_mat(K)
    solver, x = make_solver(mat, "AutoPC", "gmres", "-ksp_gmres_restart 100"), mat.createVecRight()
    solver.solveTranspose(to_vec(b, mat), x)
    assert np.linalg.norm(K.T @ gather(x.array) - b) < 1e-7 * np.linalg.norm(b) and solver.its < 90


# Falling back


@pytest.fixture
def misled():
    mislead()
    return system("sinkers2d", 0.1).matrix()


@pytest.mark.parametrize("method", ["fgmres", "gcr", "RecycledGCR"])
def test_a_bad_choice_is_given_up_within_the_solve(misled, method):
    run = run_auto(misled, ksp=method)
    assert (run.strategy, run.fallbacks) == ("direct", 1) and run.abandoned[0].startswith("block")
    assert 5 < run.iterations < 60


def test_a_stalled_fgmres_does_not_wait_for_its_restart(data):
    K = sp.csr_matrix(scipy.io.mmread(data / "kkt/sqd/aug3dcqp/3x3/iter_5/K_5.mtx.gz"))
    assert run_auto(K).iterations < 100


def test_under_a_rigid_method_it_is_given_up_before_the_solve(misled):
    run = run_auto(misled, "-ksp_pc_side right", ksp="gmres")
    assert (run.strategy, run.fallbacks) == ("direct", 1) and run.iterations <= 2


@pytest.mark.parametrize("verifies", [True, False])
def test_under_a_rigid_method_only_the_check_can_change_it_within_a_solve(misled, verifies):
    options = f"-ksp_pc_side right -ksp_max_it 60 -pc_kkt_verify {verifies}"
    solver = make_solver(to_mat(misled), "AutoPC", "gmres", options)
    solver.setUp()
    controller(solver).proven_rtol = 0.0  # as if it had passed one
    solve(solver, misled @ np.cos(np.arange(misled.shape[0])))
    outcome = solver.getConvergedReason() > 0, stats(solver).strategy
    assert outcome == ((True, "direct") if verifies else (False, "block"))
    assert run_auto(misled, solver=solver).strategy == "direct"


def test_the_next_matrix_does_not_repeat_the_mistake(misled):
    solver = make_solver(mat := to_mat(misled), "AutoPC", "fgmres")
    run_auto(misled, solver=solver)
    mat.scale(2.0)
    run = run_auto(2 * misled, solver=solver)
    assert run.iterations <= 2 and run.fallbacks == 1


def test_a_host_that_wants_a_rough_answer_gets_no_factorisation(misled):
    solver = make_solver(to_mat(misled), "AutoPC", "fgmres", "-ksp_max_it 4")
    for _ in range(2):
        solve(solver, misled @ np.cos(np.arange(misled.shape[0])))
    assert stats(solver).strategy == "block"


# The explanation


@pytest.mark.parametrize("name", ["channel2d", "sealed2d", "control3d", "mortar3d", "vortex3d"])
def test_the_options_that_it_prints_pin_its_choice(monkeypatch, name):
    K = system(name).matrix()
    with monkeypatch.context() as patch:
        patch.setenv(*NO_MEMORY)
        free = run_auto(K)
    pinned = run_auto(K, free.pins)
    assert (pinned.strategy, pinned.iterations) == (free.strategy, free.iterations)


def test_the_view_explains_and_shows_the_inner_solvers(tmp_path):
    solver = make_solver(
        to_mat(system("mortar3d").matrix()), "AutoPC", "fgmres", "-pc_kkt_strategy block", "my_"
    )
    solver.setUp()
    path = WORLD.tompi4py().bcast(tmp_path / "view")
    viewer = PETSc.Viewer().createASCII(str(path), comm=WORLD)
    solver.view(viewer)
    viewer.destroy()
    WORLD.barrier()
    for words in (
        *explanation(controller(solver)),
        "-my_pc_kkt_strategy block",
        "(my_kkt_primal_)",
    ):
        assert words.replace("%", " per cent") in path.read_text()


# Failures


@pytest.mark.parametrize(
    ("pc", "method"),
    [("AutoPC", "fgmres"), ("AutoPC", "gmres"), ("ConstraintPC", "SQMR"), ("BlockPC", "minres")],
)
def test_a_nan_is_a_diverged_reason_and_the_next_matrix_is_solved(pc, method):
    options = "" if pc == "AutoPC" else "-pc_kkt_raise false"
    solver = make_solver(to_mat(np.where(SMALL[0, 0] == SMALL, np.nan, SMALL)), pc, method, options)
    solve(solver, np.ones(20))
    assert solver.getConvergedReason() < 0
    solver.setOperators(to_mat(SMALL))
    assert solve(solver, SMALL @ np.ones(20)) == pytest.approx(1, abs=1e-6)
    assert solver.getConvergedReason() > 0


def test_it_raises_when_asked_to():
    K = np.where(SMALL[0, 0] == SMALL, np.nan, SMALL)
    with pytest.raises(Exception) as caught:
        make_solver(to_mat(K), "AutoPC", "fgmres", "-pc_kkt_raise true").setUp()
    assert "NaN or infinite" in error_text(caught.value)


@pytest.mark.parametrize("strategy", ["auto", "constraint", "block"])
def test_ranks_without_rows_a_zero_right_hand_side_and_a_new_size(strategy):
    sizes = [0] * (WORLD.size - 1) + [20]
    solver = make_solver(to_mat(SMALL, sizes), "AutoPC", "fgmres", f"-pc_kkt_strategy {strategy}")
    assert not solve(solver, np.zeros(20)).any()
    run_auto(SMALL, solver=solver)
    K = kkt(*random_blocks(1, 9, 3, "general"))
    solver.reset()
    solver.setOperators(to_mat(K))
    run_auto(K, solver=solver)
    assert (controller(solver).system.n, controller(solver).system.m) == (9, 3)
