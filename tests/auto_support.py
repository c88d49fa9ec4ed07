"""Small finite-element systems for the tests of AutoPC, and a solve that is judged by SciPy."""

from functools import cache
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components
from steering import controller
from support import WORLD, make_solver, solve, to_mat

from petsc_kktpc.linalg.selection.report import explanation, pinning_options
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.runtime.context import PRIMAL, SCHUR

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
    method: str
    abandoned: list[str]
    pins: str
    inner: dict[str, list[str]]  # the types of the inner solvers' PCs, by prefix
    h_matrix: sp.csr_matrix | None  # what multigrid on H was given, one matrix after another

    @property
    def schur_solvers(self):
        return len(self.inner[SCHUR])

    @property
    def components(self):
        """The parts that multigrid sees as uncoupled, but for crumbs such as boundary values."""
        sizes = np.bincount(connected_components(self.h_matrix != 0)[1])
        return (sizes > 0.1 * sizes.max()).sum()


def report(solver):
    return "\n".join(explanation(controller(solver)))


def _observed(solver, iterations):
    chooser, inner, blocks = controller(solver), {PRIMAL: [], SCHUR: []}, {}
    for prefix, part in chooser.resources.solvers:
        kind = part.options().get("pc_type") if isinstance(part, InnerSolver) else None
        inner.setdefault(prefix, []).append(kind)
        if prefix == PRIMAL and kind in ("hypre", "gamg"):
            mat = part._ksp.getOperators()[0]
            rows = sp.csr_matrix(mat.getValuesCSR()[::-1], (mat.local_size[0], mat.size[1]))
            blocks[mat.handle] = sp.vstack(WORLD.tompi4py().allgather(rows), "csr")
    h_matrix = sp.block_diag(list(blocks.values()), "csr") if blocks else None
    stats, pins = chooser.context.stats, " ".join(pinning_options(chooser))
    names = chooser.choice.method.name, list(chooser.ledger.abandoned)
    return Run(iterations, stats.strategy, stats.fallbacks, *names, pins, inner, h_matrix)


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
    run = _observed(solver, solver.its - stats.extra_iterations + earlier)
    if own:
        solver.destroy()
    return run
