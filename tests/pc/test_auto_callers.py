"""AutoPC under callers that skip its hooks, change its matrices behind its back, or freeze it."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, run_auto, system
from petsc4py import PETSc
from steering import iterate_first, mislead, without_levels
from support import WORLD, make_solver, solve, stats, to_mat

from petsc_kktpc import AutoPC

pytestmark = pytest.mark.parallel
OPTIONS = "-ksp_rtol 1e-8 -ksp_gmres_restart 200 -ksp_max_it 300 "


def load(K, seed=0):
    return K @ np.random.default_rng(seed).normal(size=K.shape[0])


def iterations(solver, K, seed=0, rtol=1e-6):
    """Of a solve whose true residual is small. Some methods measure a preconditioned one."""
    x = solve(solver, b := load(K, seed))
    assert solver.getConvergedReason() > 0
    assert np.linalg.norm(K @ x - b) <= rtol * np.linalg.norm(b)
    return solver.its


def refill(mat, K):
    rows = sp.csr_matrix(K).sorted_indices()[slice(*mat.getOwnershipRange())]
    mat.setValuesCSR(rows.indptr, rows.indices, rows.data)
    mat.assemble()


def with_h(name, change, scale=None):
    """K with other values in H, on the same pattern."""
    K, n = system(name, scale).matrix().tocoo(), system(name, scale).H.shape[0]
    in_h = (K.row < n) & (K.col < n)
    values = np.where(in_h, K.data * change(K.row, K.col), K.data)
    return sp.csr_matrix((values, (K.row, K.col)), K.shape)


def stiffened(amount, name="beam3d", scale=None):
    return with_h(name, lambda i, j: 1 + amount * (i == j) * (1 + np.sin(i)), scale)


@pytest.mark.parametrize("noise", ["positive", "negative", "random"])
@pytest.mark.parametrize("name", ["cavity3d", "mini2d", "brinkman2d", "aquifer3d"])
def test_rounding_on_the_pressures_diagonal_changes_nothing(monkeypatch, name, noise):
    monkeypatch.setenv(*NO_MEMORY)
    made = system(name)
    K, (m, n) = made.matrix(), made.A.shape
    signs = {"positive": np.ones(m), "negative": -np.ones(m)}
    signs = signs.get(noise, np.random.default_rng(0).normal(size=m))
    clean, noisy = run_auto(K), run_auto(K + sp.diags(np.r_[np.zeros(n), 1e-14 * signs]))
    assert noisy.method == clean.method and noisy.iterations <= clean.iterations + 2


# Wrappers


class Wrapper:
    """Like Firedrake's AssembledPC, it passes on nothing but the set-up and the applications."""

    def setUp(self, pc):
        self.pc = PETSc.PC().createPython(AutoPC(), pc.comm)
        self.pc.setOptionsPrefix("assembled_")
        self.pc.setOperators(*pc.getOperators())
        self.pc.setFromOptions()
        self.pc.setUp()

    def apply(self, pc, x, y):
        self.pc.apply(x, y)


def wrapped(K, wrapper, method):
    """The KSP, and the PC inside it."""
    if wrapper == "composite":
        inner = "-pc_composite_pcs python -sub_0_pc_python_type petsc_kktpc.AutoPC"
        solver = make_solver(to_mat(K), "composite", method, OPTIONS + inner)
        solver.setUp()
        return solver, solver.pc.getCompositePC(0)
    solver = make_solver(to_mat(K), "python", method, OPTIONS)
    solver.pc.setPythonContext(outer := Wrapper())
    solver.setUp()
    return solver, outer.pc


@pytest.mark.parametrize("method", ["fgmres", "gmres", "minres", "preonly"])
@pytest.mark.parametrize("wrapper", ["composite", "python"])
def test_wrapped_it_does_as_well_as_alone(wrapper, method):
    iterate_first(factor=30)
    K = system("stabilised3d").matrix()
    solver, inner = wrapped(K, wrapper, method)
    count = iterations(solver, K)
    alone = make_solver(to_mat(K), "AutoPC", method, OPTIONS + "-pc_kkt_verify false")
    assert count <= iterations(alone, K) + 1
    strategy = inner.getPythonContext().stats.strategy
    assert strategy == stats(alone).strategy == ("direct" if method == "preonly" else "block")


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
@pytest.mark.parametrize("wrapper", ["composite", "python"])
def test_wrapped_it_gives_a_bad_choice_up(wrapper, method):
    mislead()
    solver, inner = wrapped(K := system("sinkers2d", 0.1).matrix(), wrapper, method)
    assert iterations(solver, K) <= 2 and inner.getPythonContext().stats.fallbacks == 1


# Sequences


@pytest.mark.parametrize("first", ["zero", "loose"])
def test_an_easy_first_solve_proves_nothing(first):
    mislead()
    K = system("sinkers2d", 0.1).matrix()
    solver = make_solver(to_mat(K), "AutoPC", "gmres", OPTIONS + "-ksp_pc_side right")
    solver.setTolerances(rtol=0.9 if first == "loose" else 1e-8)
    solve(solver, load(K) * (first == "loose"))
    assert solver.getConvergedReason() > 0 and stats(solver).strategy == "block"
    solver.setTolerances(rtol=1e-8)
    assert iterations(solver, K, seed=1) <= 2


@pytest.mark.parametrize("method", ["gmres", "bcgs"])
def test_strong_convection_appears_in_a_matrix_that_is_refilled_in_place(method):
    iterate_first(factor=3)
    without_levels()
    windy = system("vortex2d").matrix().tocsr()
    entries = windy.tocoo()
    mirrored = np.asarray(windy[entries.col, entries.row]).ravel()
    calm = sp.csr_matrix(((entries.data + mirrored) / 2, (entries.row, entries.col)))
    solver = make_solver(mat := to_mat(calm), "AutoPC", method, OPTIONS)
    iterations(solver, calm)
    assert stats(solver).strategy == "block"
    refill(mat, windy)
    assert iterations(solver, windy, seed=1) <= 2 and stats(solver).strategy == "direct"


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
def test_a_frozen_preconditioner_is_kept_while_it_works(method):
    solver = make_solver(mat := to_mat(stiffened(0)), "AutoPC", method, OPTIONS)
    iterations(solver, stiffened(0))
    solver.pc.setReusePreconditioner(True)
    refill(mat, K := stiffened(1e-4))
    assert 1 < iterations(solver, K, seed=1) < 15
    assert (stats(solver).factorizations, stats(solver).updates) == (1, 0)


def test_a_frozen_preconditioner_falls_back_on_the_present_matrix():
    mislead()
    K, later = (stiffened(amount, "sinkers2d", 0.1) for amount in (0, 1e-3))
    solver = make_solver(mat := to_mat(K), "AutoPC", "fgmres", OPTIONS + "-pc_kkt_precision double")
    solver.setUp()
    solver.pc.setReusePreconditioner(True)
    refill(mat, later)
    iterations(solver, later)
    assert stats(solver).strategy == "direct" and iterations(solver, later, seed=1) == 1


@pytest.mark.parametrize("method", ["fgmres", "gmres", "preonly"])
def test_amat_changes_and_pmat_does_not(method):
    amat, pmat = to_mat(stiffened(0)), to_mat(stiffened(0))
    solver = make_solver(amat, "AutoPC", method, OPTIONS + "-pc_kkt_strategy direct", pmat=pmat)
    iterations(solver, stiffened(0))
    refill(amat, K := stiffened(30))
    assert iterations(solver, K, seed=1) <= 2 and stats(solver).factorizations == 2


@pytest.mark.parametrize("method", ["gcr", "pipegcr"])
def test_other_flexible_methods_build_about_as_often_as_fgmres(method):
    def builds(name):
        options = OPTIONS + "-pc_kkt_strategy direct -pc_kkt_precision double"
        solver = make_solver(mat := to_mat(stiffened(0)), "AutoPC", name, options)
        for k in range(14):
            refill(mat, K := stiffened(2e-3 * k))
            iterations(solver, K, seed=k)
        return stats(solver).factorizations

    usual = builds("fgmres")
    assert 2 < usual < 13 and abs(builds(method) - usual) <= 1


def test_a_transposed_shell_is_not_assembled():
    class Shell:
        products = 0

        def mult(self, _, x, y):
            self.products += 1
            assembled.multTranspose(x, y)

        def multTranspose(self, _, x, y):
            self.products += 1
            assembled.mult(x, y)

    assembled = to_mat(K := system("vortex3d").matrix())
    shell = PETSc.Mat().createPython(assembled.getSizes(), context := Shell(), comm=WORLD)
    shell.setUp()
    run = run_auto(K, mat=PETSc.Mat().createTranspose(shell), pmat=assembled)
    assert 0 < context.products <= run.iterations + 20


def test_a_stand_in_for_s_that_goes_away(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)
    made = system("cavity3d")
    K, pmat = made.matrix(), to_mat(made._replace(C=made.schur).matrix())
    solver = make_solver(to_mat(K), "AutoPC", "fgmres", OPTIONS, pmat=pmat)
    iterations(solver, K)
    solver.setOperators(mat := to_mat(K), mat)
    assert iterations(solver, K, seed=1) < 50 and stats(solver).factorizations == 2


def test_a_frozen_preconditioner_under_gmres_is_tried_again():
    iterate_first(3)
    K = system("cavity3d", 0.1).matrix()
    solver = make_solver(mat := to_mat(K), "AutoPC", "gmres", OPTIONS + "-ksp_pc_side right")
    iterations(solver, K)
    solver.pc.setReusePreconditioner(True)
    units = 10 ** np.random.default_rng(0).uniform(0, 1.5, K.shape[0])
    refill(mat, later := with_h("cavity3d", lambda i, j: units[i] * units[j], 0.1))
    assert iterations(solver, later, seed=1) < 300 and stats(solver).factorizations > 1
