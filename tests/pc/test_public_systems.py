"""Other people's saddle-point systems, with no hint of their blocks."""

import numpy as np
import pytest
from support import make_solver, solve, to_mat

from petsc_kktpc.io.systems import read_system

pytestmark = pytest.mark.parallel
LONG = "-ksp_gmres_restart 200 -ksp_gmres_cgs_refinement_type refine_always"


def relative_residual(system, ksp, options=""):
    solver = make_solver(to_mat(system.matrix), ksp=ksp, options=f"-ksp_rtol 1e-8 {options}")
    x, reason = solve(solver, system.rhs), solver.reason
    solver.destroy()
    residual = np.linalg.norm(system.rhs - system.matrix @ x) / np.linalg.norm(system.rhs)
    return residual if reason > 0 else np.inf


@pytest.mark.parametrize("ksp", ["SQMR", "ProjectedCG"])
def test_sqd_collection(data, ksp):
    residuals = {}
    for path in sorted(data.glob("kkt/sqd/*/2x2/*/K_*")):
        system = read_system(path, next(path.parent.glob("rhs_*")))
        residuals[f"{path.parts[-4]} {path.parts[-2]}"] = relative_residual(system, ksp)
    assert len(residuals) == 44
    assert {name: value for name, value in residuals.items() if not value <= 1e-8} == {}


@pytest.mark.parametrize(
    ("name", "ksp", "options"),
    [
        ("cpkrylov/cvxqp1_m_2x2_symm_iter10.mat", "SQMR", ""),
        ("cpkrylov/cvxqp1_m_2x2_symm_iter10.mat", "ProjectedCG", ""),
        ("cpkrylov/cvxqp2_s_3x3_nonsymm_perm_iter10.mat", "gmres", f"-ksp_pc_side right {LONG}"),
        ("cpkrylov/cvxqp2_s_3x3_nonsymm_perm_iter10.mat", "fgmres", LONG),
        ("cpkrylov/cvxqp2_s_3x3_nonsymm_perm_iter10.mat", "RecycledGCR", ""),
        ("petsc/underworld32.gz", "SQMR", ""),
        ("petsc/underworld32.gz", "ProjectedCG", ""),
    ],
)
def test_other_collections(data, name, ksp, options):
    assert relative_residual(read_system(data / "kkt" / name), ksp, options) <= 1e-8
