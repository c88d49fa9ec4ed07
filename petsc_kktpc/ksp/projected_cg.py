"""Conjugate gradients on the set where the constraints hold."""

import math

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.system.reader import HostSystem
from ..linalg.system.system import System
from ..runtime import native
from ..runtime.parallel import selector
from .base import Reason
from .probes import has_constraints, local
from .sqmr import SQMR

FRUITLESS_RESTARTS = 3
EXHAUSTED = 1e-24  # the fall in rᵀM⁻¹r past which the recurrences hold only rounding errors
# CG cannot reduce the residual of the rows with no C, which stays if they contradict each other.
OFF_THE_SET = 0.5  # their share of the squared norm at which it is no use going on


class ProjectedCG(SQMR):
    """CG for [H Aᵀ; A −C] (x, y) = (f, g) with ConstraintPC, whose one application satisfies the
    second row. Every iterate from the first on stays on that row.

    H must be positive definite there. After each application the multiplier's share moves from
    the residual into y, which keeps rounding errors from growing (Gould, Hribar and Nocedal). With
    C ≠ 0, CG's own multiplier lags behind y by z, and only y is returned.

    An iteration takes one solve and two products with K. The norm is of b − K(x, y), recomputed
    before convergence is reported. If rounding spoils a step the method restarts. Restarts that
    gain nothing end in DIVERGED_INDEFINITE_MAT after negative curvature, or DIVERGED_BREAKDOWN.
    If the preconditioner was built for other constraints than Amat's, SQMR takes the solve.

    Parameters
    ----------
    **settings
        It has none: PETSc's own KSP options apply.

    Raises
    ------
    InputError
        In a solve, if the preconditioner is not `ConstraintPC`.

    References
    ----------
    .. [1] N. I. M. Gould, M. E. Hribar and J. Nocedal, On the solution of equality constrained
       quadratic programming problems arising in optimization, SIAM J. Sci. Comput. 23, 2001.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import ConstraintPC, ProjectedCG
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> ksp = PETSc.KSP().createPython(ProjectedCG())
    >>> ksp.setOperators(K)
    >>> ksp.pc.setType("python")
    >>> ksp.pc.setPythonContext(ConstraintPC(primal_size=2))
    >>> x, b = K.createVecs()
    >>> b.array = 3, 5, 2
    >>> ksp.solve(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        blocks = self._blocks(exact=True)
        if blocks is None:
            raise InputError(
                "ProjectedCG needs the preconditioner petsc_kktpc.ConstraintPC, which keeps the "
                "constraints exactly; with any other, use SQMR or RecycledGCR"
            )
        if self._has_other_constraints(blocks, b):
            super()._iterate(ksp, b, x)
            return
        self._comm, self._is_primal = blocks.comm, blocks.is_primal
        self._sign = 1.0 if blocks.row_scale is None else blocks.row_scale
        self._in_c = ~blocks.is_primal & (blocks.diagonal != 0)
        self._is_hard = selector(~blocks.is_primal & ~self._in_c)
        r, u, t = self._vectors(b, 3)
        self._true_residual(b, x, r)
        self._iteration, best, fruitless = 0, r.norm(), 0
        if self._report(ksp, 0, best):
            return
        while True:
            self._precondition(r, u)
            x.axpy(1.0, u)
            # A residual recomputed near the solution is noise, which lies off the second row.
            self._multiply(u, t)
            r.axpy(-1.0, t)
            self._leap = self._leap or r.norm()  # if H is large, the step raises the residual
            failure = self._project(ksp, x)
            self._true_residual(b, x, r)
            norm = r.norm()
            reason = self._test(ksp, self._iteration, norm)
            fruitless = 0 if norm < 0.9 * best else fruitless + 1
            best = min(best, norm)
            if not reason and fruitless == FRUITLESS_RESTARTS:
                reason = failure
            if self._report(ksp, self._iteration, norm, reason):
                return

    def _has_other_constraints(self, blocks: System, like: PETSc.Vec) -> bool:
        amat, pmat = self._pc.getOperators()
        may_differ = amat != pmat or native.pc_flag(self._pc, "PCGetReusePreconditioner")
        if not (may_differ and isinstance(blocks, HostSystem)):
            return False
        return not has_constraints(amat.mult, blocks, like)

    def _product(self, step: np.ndarray) -> None:
        """Put the step in the work vector u, and its product with K in t."""
        u, t = self._work[1:3]
        with u as values:
            values[:] = step
        self._multiply(u, t)

    def _project(self, ksp: PETSc.KSP, x: PETSc.Vec) -> int:
        """Iterate until a test passes or a step fails, and leave the last iterate unreported.

        The result is the reason to give if restarts do not help.
        """
        r, u, t = self._vectors(x, 3)
        primal, sum_ = self._is_primal, self._comm.sum
        p, z, rho = np.zeros(primal.size), np.zeros(primal.size), math.inf
        greatest_rho = 0.0
        while True:
            self._iteration += 1
            self._precondition(r, u)
            solution = local(u)
            self._product(np.where(primal, 0.0, solution))
            x.axpy(1.0, u)
            r.axpy(-1.0, t)
            z += np.where(self._in_c, solution, 0.0)
            direction, residual = np.where(primal, solution, z), local(r)
            rho_before = rho
            off = residual[self._is_hard]
            rho, square, off_square = sum_(
                [(self._sign * residual) @ direction, residual @ residual, off @ off]
            )
            norm = math.sqrt(square)
            last = self._iteration >= ksp.max_it or self._test(ksp, self._iteration, norm)
            greatest_rho = max(greatest_rho, rho)
            if last or not rho > EXHAUSTED * greatest_rho or off_square > OFF_THE_SET * square:
                return Reason.DIVERGED_BREAKDOWN
            p = direction + rho / rho_before * p
            self._product(np.where(primal, p, 0.0))
            curvature = sum_((self._sign * local(t)) @ p)
            if not curvature > 0:
                return Reason.DIVERGED_INDEFINITE_MAT
            self._report(ksp, self._iteration, norm, reason=0)
            alpha = rho / curvature
            x.axpy(alpha, u)
            r.axpy(-alpha, t)
            z -= alpha * np.where(primal, 0.0, p)
