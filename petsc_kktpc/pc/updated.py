"""The constraint preconditioner that corrects an old factorisation."""

import numpy as np
from petsc4py import PETSc

from ..linalg.methods.complement.inverse import FACTOR_LAST
from ..linalg.methods.exact.inverse import Inverse
from ..linalg.methods.exact_constraint import make_inverse
from ..linalg.methods.updated.inverse import UPDATE_OPTIONS, UpdatedInverse
from ..linalg.system.system import System
from ..runtime.context import Context
from .constraint import ConstraintPC
from .host_solve import HostSolve


class UpdatedConstraintPC(ConstraintPC):
    """A constraint preconditioner that keeps the factors of a seed S₀ across matrices.

    For a later matrix it uses the current G, and solves with a low-rank correction of S₀ in place
    of S. It refactorises when the pattern changes, when A moves far, or when the refresh rule says
    so. Under a flexible Krylov method or SQMR, it does that within a solve that overruns.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    **settings
        Those of `ConstraintPC`, and `update_rank`, `update_thresholds`, `update_method`,
        `update_cg`, `refresh`, `max_updates`, `factor_last` and `monitor`. Each is an option of
        docs/options.md without `pc_kkt_`, and the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.
    FactorizationError
        At set-up, if the matrix's values allow no preconditioner.

    References
    ----------
    .. [1] S. Bellavia, V. De Simone, D. di Serafino and B. Morini, Updating constraint
       preconditioners for KKT systems in quadratic programming via low-rank corrections, SIAM J.
       Optim. 25, 2015.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import UpdatedConstraintPC
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> context = UpdatedConstraintPC(primal_size=2, refresh="never")
    >>> pc = PETSc.PC().createPython(context)
    >>> pc.setOperators(K)
    >>> pc.setUp()
    >>> K[0, 0] = 200
    >>> K.assemble()
    >>> pc.setUp()
    >>> context.stats.factorizations, context.stats.updates
    (1, 1)
    """

    OPTIONS = (*ConstraintPC.OPTIONS, *UPDATE_OPTIONS, FACTOR_LAST)
    KEEPS_CONSTRAINTS = False
    _host: HostSolve | None = None

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        return make_inverse(blocks, context, updates=True)

    def _apply(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        inverse, host = self._ready(pc), self._host
        inverse.context.tolerance = host.tolerance() if host else None
        if host is not None and host.may_change and isinstance(inverse, UpdatedInverse):
            host.new_residual_norm(rhs)
            with self._releasing_on_error():
                if inverse.refresh_if_overrun(host.ksp.getIterationNumber()) and not transpose:
                    rhs = host.direction_after_change(rhs)
        return super()._apply(pc, rhs, transpose)

    def _begin_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        super()._begin_solve(pc, ksp, b, x)
        self._host = HostSolve(ksp, b)
        self._memory.context.may_change = self._host.may_change

    def _host_has_ended(self, ksp: PETSc.KSP, failed: bool) -> None:
        host, self._host = self._host, None
        if host is not None:
            host.end()
