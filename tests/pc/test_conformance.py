"""Every public PC and KSP class answers each call that PETSc may make of a Python type."""

import ctypes
import gc
import weakref

import numpy as np
import pytest
from penalty_support import operator
from petsc4py import PETSc
from support import (
    WORLD,
    dense_inverse,
    gather,
    kkt,
    make_solver,
    random_blocks,
    solve,
    to_mat,
    to_vec,
)

import petsc_kktpc
from petsc_kktpc.runtime.native import native_function

pytestmark = pytest.mark.parallel
NAMES = [name for name in petsc_kktpc.__all__ if hasattr(getattr(petsc_kktpc, name), "OPTIONS")]
CHECKS = []


def check(function):
    CHECKS.append(function)
    return function


class Case:
    """One class, with a partner and a system that suit it."""

    def __init__(self, name):
        self.name, self.is_pc = name, name.endswith("PC")
        partner = "SemiRefinementPC" if name == "PenaltyCG" else "ConstraintPC"
        self.types = {"pc": name, "ksp": "fgmres"} if self.is_pc else {"pc": partner, "ksp": name}
        self.mat, self.K = self.system(1)
        self.b = np.cos(np.arange(len(self.K)))

    def system(self, seed, n=14, factor=1.0):
        H, A, C = random_blocks(seed, n=n, c="diagonal")
        H = factor * H
        if self.name == "PenaltyCG":
            return operator(H, A, np.diag(C)), H + A.T @ np.linalg.solve(C, A)
        K = kkt(H, A, C)
        if self.name == "UnreducedPC":
            E = -np.eye(4, len(K))
            K = np.block([[K, E.T], [0.5 * E, -2 * np.eye(4)]])
        return to_mat(K), K

    def solver(self, options=""):
        return make_solver(self.mat, options=options, **self.types)

    def assert_solves(self, solver, K=None):
        K = self.K if K is None else K
        b = np.cos(np.arange(len(K)))
        np.testing.assert_allclose(K @ solve(solver, b), b, atol=1e-7)
        assert solver.reason > 0


def borrowed_solution(ksp):
    """KSPBuildSolution(ksp, NULL, &x), as trust regions and -ksp_monitor_solution call it."""
    x, copy = ctypes.c_void_p(), ksp.getRhs().duplicate()
    handle = ctypes.c_void_p(ksp.handle)
    assert native_function("KSPBuildSolution")(handle, None, ctypes.byref(x)) == 0 and x
    assert native_function("VecCopy")(x, ctypes.c_void_p(copy.handle)) == 0
    return gather(copy.array)


@check
def transposed_solve(case):
    solver, x = case.solver(), case.mat.createVecRight()
    solver.solveTranspose(to_vec(case.b, case.mat), x)
    np.testing.assert_allclose(case.K.T @ gather(x.array), case.b, atol=1e-7)
    case.assert_solves(solver)
    np.testing.assert_allclose(
        dense_inverse(solver.pc, True), dense_inverse(solver.pc).T, atol=1e-8
    )


@check
def several_right_hand_sides(case):
    solver, block = case.solver(), np.column_stack([case.b, case.b**2, 0 * case.b, case.b[::-1]])
    B = to_mat(block).convert("dense", PETSc.Mat())
    X = B.duplicate()
    handles = (ctypes.c_void_p(part.handle) for part in (solver, B, X))
    assert native_function("KSPMatSolve")(*handles) == 0  # petsc4py 3.18 lacks it
    np.testing.assert_allclose(case.K @ gather(X.getDenseArray()), block, atol=1e-7)
    inverse = dense_inverse(solver.pc)
    for name, expected in (("matApply", inverse), ("matApplyTranspose", inverse.T)):
        if hasattr(solver.pc, name):
            getattr(solver.pc, name)(B, X)
            np.testing.assert_allclose(gather(X.getDenseArray()), expected @ block, atol=1e-8)


@check
def iterates_on_request(case):
    solver, seen = case.solver(), []

    def monitor(ksp, iteration, norm):
        x = gather(ksp.buildSolution(ksp.getRhs().duplicate()).array)
        seen.append((x, borrowed_solution(ksp), gather(ksp.buildResidual().array), norm))

    solver.setMonitor(monitor)
    case.assert_solves(solver)
    for x, borrowed, residual, norm in seen:
        np.testing.assert_allclose(borrowed, x, atol=1e-12)
        np.testing.assert_allclose(residual, case.b - case.K @ x, atol=1e-10)
        if case.name != "PenaltyCG":
            assert norm == pytest.approx(np.linalg.norm(residual), abs=1e-8)


@check
def trust_region(case):
    b, x = to_vec(case.b, case.mat), case.mat.createVecRight()

    def residual(snes, x, f):
        case.mat.mult(x, f)
        f.axpy(-1.0, b)

    case.solver("-snes_type newtontr -ksp_monitor_solution ascii:/dev/null -snes_atol 1e-9")
    snes = PETSc.SNES().create(WORLD)
    snes.setFunction(residual, b.duplicate())
    snes.setJacobian(lambda *_: None, case.mat)
    snes.setFromOptions()
    x.array[:] = to_vec(np.linalg.solve(case.K, case.b) + 1e-3, case.mat).array
    snes.solve(None, x)
    np.testing.assert_allclose(case.K @ gather(x.array), case.b, atol=1e-6)
    snes.destroy()


@check
def no_square_root(case):
    solver, (x, b) = case.solver(), case.mat.createVecs()
    for name in ("applySymmetricLeft", "applySymmetricRight"):
        with pytest.raises(PETSc.Error):
            getattr(solver.pc, name)(b.copy(), x)
    case.assert_solves(solver)


@check
def views_at_any_time(case):
    solver = case.solver()
    viewer = PETSc.Viewer().createASCII("/dev/null", comm=WORLD)
    for step in (solver.setUp, lambda: case.assert_solves(solver), solver.reset, viewer.destroy):
        solver.view(viewer)
        step()


@check
def options_again_reset_and_another_size(case):
    solver = case.solver()
    case.assert_solves(solver)
    solver.setFromOptions()
    case.assert_solves(solver)
    solver.reset()
    mat, K = case.system(2, n=17)
    solver.setOperators(mat)
    case.assert_solves(solver, K)


@check
def reused_for_another_matrix(case):
    solver = case.solver("-ksp_reuse_preconditioner -ksp_gmres_cgs_refinement_type refine_always")
    case.assert_solves(solver)
    mat, K = case.system(1, factor=1.5)
    solver.setOperators(mat)
    case.assert_solves(solver, K)


@check
def another_type_and_back(case):
    solver = case.solver()
    case.assert_solves(solver)
    memory = weakref.ref(solver.pc.getAttr("kktpc_memory"))
    solver.setType("gmres")
    solver.pc.setType("none")
    gc.collect()
    assert memory() is None
    fresh = PETSc.KSP().create(WORLD)
    fresh.setType("gmres")
    assert (solver.getNormType(), solver.getPCSide()) == (fresh.getNormType(), fresh.getPCSide())
    case.assert_solves(solver)
    solver.setType("minres")
    solve(solver, case.b)
    solver.setFromOptions()
    case.assert_solves(solver)


@check
def nan_is_survived(case):
    solver = case.solver("-pc_kkt_raise false")
    for _ in range(2):  # at the first set-up, and at a later one
        solver.setOperators(case.system(1, factor=np.nan)[0])
        solve(solver, case.b)
        assert solver.reason < 0
        solver.setOperators(case.mat)
        case.assert_solves(solver)


@pytest.mark.parametrize("check", CHECKS, ids=lambda check: check.__name__)
@pytest.mark.parametrize("name", NAMES)
def test_conformance(name, check):
    if (name, check) == ("PenaltyCG", nan_is_survived):
        pytest.skip("a NaN in a part of a penalty operator is refused as bad input")
    check(Case(name))
