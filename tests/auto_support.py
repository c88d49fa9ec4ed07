"""Small finite-element systems for the tests of AutoPC, and a solve that is judged by SciPy."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
from support import make_solver, solve, to_mat

from petsc_kktpc.linalg.auto.report import explanation

pytest.importorskip("skfem")
from benchmarks.saddle import systems

SCALE = 0.03
# Systems this small would be factored. Without memory for that, AutoPC must iterate.
NO_MEMORY = "KKTPC_MAX_FACTOR_BYTES", "1000"


@cache
def system(name, scale=None):
    return systems.build(name, scale or (0.12 if name == "channel2d" else SCALE))  # 5 cells wide


class Run(NamedTuple):
    iterations: int
    strategy: str
    fallbacks: int
    text: str


def report(solver):
    return "\n".join(explanation(solver.pc.getPythonContext()._memory.inverse))


def run_auto(K, options="", mat=None, pmat=None, ksp="fgmres", solver=None, rtol=1e-8):
    """Solve for a random solution, and require a small true residual.

    The iterations are the Krylov method's own, which tell how good the preconditioner is.
    """
    b = K @ np.random.default_rng(0).normal(size=K.shape[0])
    options = f"-ksp_rtol {rtol} -ksp_gmres_restart 200 -ksp_max_it 500 {options}"
    own = solver is None
    solver = solver or make_solver(mat or to_mat(K), "AutoPC", ksp, options, pmat=pmat)
    stats = solver.pc.getPythonContext().stats
    earlier = stats.extra_iterations
    x, text = solve(solver, b), report(solver)
    assert solver.getConvergedReason() > 0, text
    assert np.linalg.norm(K @ x - b) <= 2e-8 * np.linalg.norm(b), text
    run = Run(solver.its - stats.extra_iterations + earlier, stats.strategy, stats.fallbacks, text)
    if own:
        solver.destroy()
    return run
