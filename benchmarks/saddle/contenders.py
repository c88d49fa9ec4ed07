"""AutoPC, an expert's PCFIELDSPLIT and MUMPS, each in a KSP of its own."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from .accuracy import TOLERANCE, refined
from .systems import System

KRYLOV = "-ksp_type fgmres -ksp_gmres_restart 200 -ksp_max_it 3000"


def _multigrid(field: int, dimension: int) -> str:
    """hypre's defaults suit two dimensions, and its manual recommends these for three."""
    settings = ["strong_threshold 0.5", "coarsen_type HMIS", "interp_type ext+i", "P_max 4"]
    words = [f"-fieldsplit_{field}_pc_hypre_boomeramg_{s}" for s in settings * (dimension == 3)]
    return " ".join([f"-fieldsplit_{field}_pc_type hypre", *words])


def _expert(system: System) -> str:
    upper = f"-pc_fieldsplit_schur_fact_type upper {_multigrid(0, system.dimension)}"
    selfp = "-pc_fieldsplit_schur_precondition selfp"
    full = f"-pc_fieldsplit_schur_fact_type full {selfp} -fieldsplit_0_pc_type jacobi"
    factored = "-fieldsplit_1_pc_type cholesky -fieldsplit_1_pc_factor_mat_solver_type mumps"
    recipes = {
        "mass": f"{upper} -fieldsplit_1_pc_type sor",
        "selfp_upper": f"{upper} {selfp} {_multigrid(1, system.dimension)}",
        "selfp_multigrid": f"{full} {_multigrid(1, system.dimension)}",
        "selfp_cholesky": f"{full} {factored}",
    }
    return (
        "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_0_ksp_type preonly "
        f"-fieldsplit_1_ksp_type preonly {recipes[system.expert]}"
    )


def _mumps(K: sp.csr_matrix) -> str:
    symmetric = abs(K - K.T).max() <= 1e-12 * abs(K).max()
    return (
        f"-pc_type {'cholesky' if symmetric else 'lu'} -pc_factor_mat_solver_type mumps "
        "-mat_mumps_icntl_14 100 -mat_mumps_icntl_24 1"
    )


def csr_arrays(matrix: sp.spmatrix) -> tuple[np.ndarray, ...]:
    matrix = sp.csr_matrix(matrix).sorted_indices()
    return matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data


def to_petsc(matrix: sp.spmatrix) -> PETSc.Mat:
    return PETSc.Mat().createAIJ(matrix.shape, csr=csr_arrays(matrix))


def tolerances(contender: str) -> list[float]:
    """To try in turn. A peer tests only its residual, so its expert tightens that until it does."""
    return [TOLERANCE / 10**k for k in range(1 if contender == "auto" else 5)]


def make_solver(
    contender: str, system: System, K: sp.csr_matrix, rtol: float = TOLERANCE, options: str = ""
) -> PETSc.KSP:
    """Only `fieldsplit` is told more than the matrix. Any other but `auto` is MUMPS."""
    database = PETSc.Options()
    for name in database.getAll():
        database.delValue(name)
    if contender == "auto":
        chosen = "-pc_type python -pc_python_type petsc_kktpc.AutoPC"
    else:
        chosen = _expert(system) if contender == "fieldsplit" else _mumps(K)
    database.insertString(f"{KRYLOV} -ksp_rtol {rtol} {chosen} {options}")
    ksp = PETSc.KSP().create()
    ksp.setOperators(to_petsc(K))
    ksp.setFromOptions()
    if contender == "fieldsplit":
        m, n = system.A.shape
        primal, dual = PETSc.IS().createStride(n, 0, 1), PETSc.IS().createStride(m, n, 1)
        primal.setBlockSize(system.block_size)
        ksp.pc.setFieldSplitIS(("0", primal), ("1", dual))
        give_schur(ksp, system)
    return ksp


def give_schur(ksp: PETSc.KSP, system: System) -> None:
    if system.schur is not None:
        ksp.pc.setFieldSplitSchurPreType(PETSc.PC.SchurPreType.USER, to_petsc(-system.schur))


def reference(ksp: PETSc.KSP, system: System, K: sp.csr_matrix, rhs: np.ndarray) -> np.ndarray:
    """The solution, by refinement with a solver for K."""
    x, b = ksp.getOperators()[0].createVecs()

    def solve(residual: np.ndarray) -> np.ndarray:
        b.array[:] = residual
        ksp.solve(b, x)
        return x.array

    return refined(system, K, rhs, solve)
