"""Factor an indefinite matrix with pivoting, by a direct call of MUMPS or through PETSc."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from ...runtime import mumps
from ...runtime.capabilities import has_factor_package, has_mixed_precision
from ...runtime.context import FACTOR, Context
from ...runtime.matrix import Matrix
from ...runtime.parallel import Communicator, norm_max
from ..system.system import Solve
from .inner_solver import InnerSolver
from .mumps_solver import GIVEN, MumpsSolver, understands
from .resources import Resources

EXTRA_WORKSPACE = 100  # per cent, for delayed pivots. Pages that are not used take no memory
PIVOT_THRESHOLD = 1e-3  # a tenth of MUMPS's own, since delayed pivots cost more than an iteration
SCALED = {"icntl_6": 0, "icntl_8": 0}  # no matching, and no scaling but the caller's


def has_single_precision(comm: Communicator) -> bool:
    is_direct = comm.size == 1 and mumps.is_callable(single=True)
    return has_factor_package("mumps") and (has_mixed_precision() or is_direct)


def own_context(resources: Resources) -> Context:
    """Without options that are meant for a definite block."""
    context = resources.context
    return context if context.factors(FACTOR) else replace(context, inner_options={})


def _with_needed_diagonal(resources: Resources, K: Matrix) -> Matrix:
    """PETSc finds a row's part of the upper triangle from its diagonal entry, and may silently
    leave out a row that has none. Such rows get a stored zero, in a copy. Collective."""
    rows, first = K.rows, K.mat.getOwnershipRange()[0]
    is_lacking = rows._replace(values=rows.columns).maxima() > first + np.arange(rows.count)
    is_lacking[rows.columns[rows.diagonal_entries(first)] - first] = False
    if not K.comm.any(is_lacking.any()):
        return K
    lacking = np.flatnonzero(is_lacking)
    places = np.r_[rows.row_numbers(), lacking], np.r_[rows.columns, first + lacking]
    values = np.r_[rows.values, np.zeros(lacking.size)]
    return resources.matrix(sp.csr_matrix((values, places), (rows.count, K.shape[1])))


def factor_with_pivoting(
    resources: Resources,
    K: Matrix,
    controls: dict[str, float],
    symmetric: bool,
    single: bool,
    scale: np.ndarray | None,
    order: Callable[[], np.ndarray | None] = lambda: None,
    unpivoted: Callable[[], Matrix] | None = None,
    expected_flops: float = math.inf,
) -> InnerSolver | MumpsSolver:
    """Of diag(scale) K diag(scale). `order` may give each unknown's place, and `unpivoted` a
    stand-in for a solver that cannot pivot."""
    context, comm = own_context(resources), K.comm
    named = {"icntl_14": EXTRA_WORKSPACE, "icntl_24": 1} | controls
    defaults = {f"mat_mumps_{name}": str(value) for name, value in named.items()}
    given, has_mumps = context.options_for(FACTOR), has_factor_package("mumps")
    if comm.size == 1 and has_mumps and mumps.is_callable(single) and understands(given):
        if (places := None if "mat_mumps_icntl_7" in given else order()) is not None:
            defaults["mat_mumps_icntl_7"] = str(GIVEN)
        direct, _ = resources.analysed(MumpsSolver(context, defaults, symmetric, single), K)
        direct.factor(K, scale, places, expected_flops)
        return direct
    if single and has_mixed_precision():
        defaults["pc_precision"] = "single"
    defaults = defaults if has_mumps else {}
    solver = InnerSolver(
        comm, context, definite=False, pivoting=True, defaults=defaults, symmetric=symmetric
    )
    K = K if solver.pivots or not unpivoted else unpivoted()
    solver, K = resources.analysed(solver, _with_needed_diagonal(resources, K) if symmetric else K)
    with K.scaled(scale) as mat:
        solver.factor(mat)
    return solver


def solving_with(
    resources: Resources,
    solver: InnerSolver | MumpsSolver,
    symmetric: bool,
    scale: np.ndarray | None,
) -> Solve:
    """For K itself. The solver joins those that -ksp_view shows."""
    resources.solvers.append((FACTOR, solver))
    comm = resources.comm

    def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        apply = solver.solve_transpose if transposed and not symmetric else solver.solve
        if scale is None:
            return apply(rhs)
        size = comm.max(norm_max(rhs := scale * rhs)) or 1.0  # for single precision
        return size * scale * apply(rhs / size)

    return solve
