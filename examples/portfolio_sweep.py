"""Trace a long-only portfolio's efficient frontier, re-solving from the last solution.

    maximise  rᵀx − γ (xᵀD x + fᵀf)   subject to   f = F x,  Σx = 1,  x ≥ 0

Dividing by the risk weight γ leaves it in q alone, so each step updates one vector.
"""

import sys

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from petsc_kktpc import Problem, Solver

assets, factors = 2000, 20
rng = np.random.default_rng(0)
returns = rng.normal(0.05, 0.03, assets)
F = sp.csr_matrix(rng.normal(0, 0.05, (factors, assets)) * (rng.random((factors, assets)) < 0.5))
variances = np.r_[rng.uniform(0.01, 0.1, assets), np.ones(factors)]

# The variables are the holdings x, then the factor exposures f.
gain = np.r_[returns, np.zeros(factors)]
A = sp.bmat([[F, -sp.eye(factors)], [np.ones((1, assets)), None]])
b = np.r_[np.zeros(factors), 1.0]
lb = np.r_[np.zeros(assets), np.full(factors, -np.inf)]

with Solver(Problem(sp.diags(2 * variances), -gain, A, b, b, lb)) as solver:
    for weight in np.geomspace(1, 100, 21):
        solver.update(q=-gain / weight)
        result = solver.solve(warm_start=True)  # the first time, there is nothing to start from
        if result.status != "optimal":
            sys.exit(result.message)
        x = result.x
        PETSc.Sys.Print(
            f"weight {weight:6.2f}  return {gain @ x:.5f}  risk {np.sqrt(variances @ x**2):.5f}  "
            f"iterations {result.iterations}"
        )
