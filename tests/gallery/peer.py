"""An independent solver, to judge the problems that are generated or read."""

import numpy as np
import pytest
import scipy.sparse as sp


def peer_solve(problem):
    """Clarabel's status, and its objective in the model's own sense."""
    clarabel = pytest.importorskip("clarabel")
    G = sp.vstack([problem.A, sp.identity(problem.n)], format="csr")
    l, u = np.r_[problem.l, problem.lb], np.r_[problem.u, problem.ub]
    equal = l == u
    upper, lower = np.isfinite(u) & ~equal, np.isfinite(l) & ~equal
    settings = clarabel.DefaultSettings()
    settings.verbose = False
    solution = clarabel.DefaultSolver(
        sp.triu(problem.P, format="csc"),
        problem.q,
        sp.vstack([G[equal], G[upper], -G[lower]], format="csc"),
        np.r_[u[equal], u[upper], -l[lower]],
        [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(upper.sum() + lower.sum())],
        settings,
    ).solve()
    objective = solution.obj_val + problem.constant
    return str(solution.status), -objective if problem.maximize else objective
