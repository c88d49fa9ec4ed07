"""Penalty systems for tests, with solutions that owe nothing to the package."""

import numpy as np
from support import kkt, make_solver, to_mat, to_vec

from petsc_kktpc import penalty_operator

HESSIANS = ["diagonal", "identity", "enhanced_diagonal", "enhanced_tridiagonal", "full"]
VARIANTS = ["stabilized", "plain", "special", "alternative"]


def parts(H, A, d):
    constraints = to_mat(A)
    return to_mat(H), constraints, to_vec(np.broadcast_to(d, A.shape[:1]), constraints)


def operator(H, A, d):
    return penalty_operator(*parts(H, A, d))


def penalty_solver(mat, options="", ksp="PenaltyCG", **keywords):
    return make_solver(mat, "SemiRefinementPC", ksp, "-ksp_rtol 1e-13 " + options, **keywords)


def reference(H, A, d, b):
    """The solution, by dense LU of the augmented matrix and refinement in long doubles."""
    K = kkt(H, A, np.diag(np.broadcast_to(d, len(A))))
    rhs, whole = np.r_[b, np.zeros(len(A))], np.zeros(len(K), dtype=np.longdouble)
    for _ in range(4):
        whole += np.linalg.solve(K, (rhs - K @ whole).astype(float))
    return whole[: len(H)].astype(float)


def error(x, exact):
    return np.linalg.norm(x - exact) / np.linalg.norm(exact)
