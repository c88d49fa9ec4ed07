"""Freund and Nachtigal's simplified QMR."""

import math

import numpy as np
from petsc4py import PETSc

from ..linalg.system.partition import Ambiguous, from_flipped_couplings
from ..pc.base import PythonPC, known_symmetrizer
from ..runtime.matrix import Matrix, is_readable, read_rows
from ..runtime.parallel import Communicator
from .base import KrylovMethod, Reason, dots
from .probes import is_symmetric

BREAKDOWN = 1e-14  # the cosine below which an inner product counts as zero
FRUITLESS_RESTARTS = 5
STALL = 10, 0.99  # so many iterations that leave this share of the residual cast doubt on symmetry
# A step that leaves this share of the residual still reduces it well when it is cut short.
USEFUL_STEP = 0.1


class SQMR(KrylovMethod):
    """QMR for a symmetric K and a symmetric, indefinite preconditioner M, without look-ahead.

    An iteration takes one product with K, one solve with M and three reductions. The norm is that
    of b − Kx, kept by a recurrence and recomputed before convergence is reported.

    If pᵀKp or rᵀM⁻¹r vanishes, the method takes the step x += M⁻¹r and restarts. With a
    constraint preconditioner that step cures both of its breakdowns: a residual (0, g), and
    one in the range of Aᵀ. Restarts that gain nothing end in DIVERGED_BREAKDOWN.

    For [H Aᵀ; −A C] the inner products take the signs of the rows. If the method stalls on a
    matrix that no signs make symmetric, it ends in DIVERGED_NONSYMMETRIC.

    Parameters
    ----------
    **settings
        It has none: PETSc's own KSP options apply.

    References
    ----------
    .. [1] R. W. Freund and N. M. Nachtigal, A new Krylov-subspace method for symmetric indefinite
       linear systems, Proc. 14th IMACS World Congress, 1994.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import SQMR, ConstraintPC
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> ksp = PETSc.KSP().createPython(SQMR())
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
        residual, u = self._vectors(b, 2)
        self._true_residual(b, x, residual)
        self._iteration, self._norm = 0, residual.norm()
        if self._report(ksp, 0, self._norm):
            return
        best, fruitless = self._norm, 0
        self._symmetric: bool | None = None  # unknown until the method stalls
        self._use_scale(known_symmetrizer(self._pc))
        # Rows zeroed without their columns make K unsymmetric, until that same step solves them.
        blocks = self._blocks()
        skip_cycle = blocks is not None and blocks.fixed_columns is not None
        while True:
            broke_down, skip_cycle = skip_cycle or self._cycle(ksp, b, x), False
            if ksp.getConvergedReason():
                return
            if broke_down:
                self._true_residual(b, x, residual)
                self._precondition(residual, u)
                x.axpy(1.0, u)
                self._true_residual(b, x, residual)
                self._iteration, self._norm = self._iteration + 1, residual.norm()
                self._leap = self._leap or self._norm
                if self._report(ksp, self._iteration, self._norm):
                    return
            fruitless = 0 if self._norm < 0.9 * best else fruitless + 1
            best = min(best, self._norm)
            if self._symmetric is False and fruitless >= 2:
                ksp.setConvergedReason(Reason.DIVERGED_NONSYMMETRIC)
                return
            if fruitless == FRUITLESS_RESTARTS:
                ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
                return

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """A trust region ends the solve at the first iterate outside it, and shortens that. Early
        iterates here may point uphill however short they are made, so the end is put off."""
        reason = super()._test(ksp, iteration, norm)
        if not iteration:
            self._first_norm = norm
        elif reason == Reason.CONVERGED_STEP_LENGTH:
            share = USEFUL_STEP if iteration < ksp.max_it else 1.0
            return reason if norm < share * self._first_norm else 0
        return reason

    def _use_scale(self, scale: np.ndarray | None) -> None:
        """Take the factors of K's rows that make it symmetric."""
        self._scale = 1 / scale if self._transposed and scale is not None else scale

    def _scaled(self, vector: PETSc.Vec) -> PETSc.Vec:
        if self._scale is None:
            return vector
        scaled = self._vectors(vector, 7)[6]
        with vector.getBuffer(readonly=True) as values, scaled as result:
            np.multiply(self._scale, values, out=result)
        return scaled

    def _needs_restart(self, like: PETSc.Vec) -> bool:
        """At a stall: whether K is unsymmetric, or has flipped signs that are only now found."""
        if self._symmetric is not None:
            return not self._symmetric
        scale = 1.0 if self._scale is None else self._scale
        self._symmetric = is_symmetric(self._multiply, scale, like)
        if self._symmetric:
            return False
        signs = _flipped_signs(self._amat)
        if signs is not None and is_symmetric(self._multiply, signs, like):
            self._symmetric = True
            self._use_scale(signs)
        return True

    def _factorizations(self) -> int:
        context = self._pc.getPythonContext() if self._pc.getType() == "python" else None
        return context.stats.factorizations if isinstance(context, PythonPC) else 0

    def _cycle(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> bool:
        """Iterate from the true residual until a reason or a restart. True after a breakdown."""
        residual, u, r, p, t, d = self._vectors(b, 6)
        residual.copy(r)
        d.set(0.0)
        tau, theta, rho = self._norm, 0.0, 0.0
        rr = tau**2
        factorizations, gained = self._factorizations(), (self._iteration, self._norm)
        while True:
            self._precondition(r, u)
            if rho and self._factorizations() != factorizations:  # the recurrences need a fixed M
                self._true_residual(b, x, residual)
                self._norm = residual.norm()
                return False
            factorizations = self._factorizations()
            su = self._scaled(u)
            rho_before, (rho, uu) = rho, dots((r, su), (su, su))
            if not abs(rho) > BREAKDOWN * math.sqrt(rr * uu):
                return True
            if rho_before:
                p.aypx(rho / rho_before, u)
            else:
                u.copy(p)
            self._multiply(p, t)
            sp = self._scaled(p)
            sigma, pp, tt = dots((sp, t), (sp, sp), (t, t))
            if not abs(sigma) > BREAKDOWN * math.sqrt(pp * tt):
                return True
            alpha = rho / sigma
            r.axpy(-alpha, t)
            rr, rs, ss = dots((r, r), (r, residual), (residual, residual))
            theta_before, theta = theta, math.sqrt(rr) / tau
            cc = 1 / (1 + theta * theta)
            tau *= theta * math.sqrt(cc)
            d.axpby(cc * alpha, cc * theta_before * theta_before, p)
            x.axpy(1.0, d)
            # x lies between the last x and the CG iterate, and its residual likewise.
            keep = cc * theta * theta
            residual.axpby(cc, keep, r)
            self._norm = math.sqrt(abs(cc * cc * rr + 2 * cc * keep * rs + keep * keep * ss))
            self._iteration += 1
            reason = self._test(ksp, self._iteration, self._norm)
            confirming = reason > 0 or tau == 0
            if confirming:
                self._true_residual(b, x, residual)
                self._norm = residual.norm()
                reason = self._test(ksp, self._iteration, self._norm)
            if self._report(ksp, self._iteration, self._norm, reason) or confirming:
                return False
            if self._norm < STALL[1] * gained[1]:
                gained = self._iteration, self._norm
            elif self._iteration >= gained[0] + STALL[0] and self._needs_restart(p):
                self._true_residual(b, x, residual)
                self._norm = residual.norm()
                return False


def _flipped_signs(mat: PETSc.Mat) -> np.ndarray | None:
    if not is_readable(mat):
        return None
    comm = Communicator(mat.getComm())
    rows = read_rows(mat, "Amat", comm)
    K = Matrix(comm, rows, rows.count)
    try:
        return np.where(from_flipped_couplings(K), 1.0, -1.0)
    except Ambiguous:
        return None
    finally:
        K.destroy()
