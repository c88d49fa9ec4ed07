"""Gould's conjugate-gradient methods for penalty and barrier systems."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.methods.penalty.cg_variants import (
    Alternative,
    Linear,
    Plain,
    Recurrence,
    Special,
    Stabilized,
)
from ..linalg.methods.penalty.operator import HOW_TO_ATTACH, Parts
from ..pc.semi_refinement import SemiRefinementPC
from ..runtime.options import Option
from ..runtime.parallel import Communicator
from .base import KrylovMethod, Reason, dots
from .probes import energy_without_cancellation

__all__ = ["PenaltyCG"]

VARIANT = Option(
    "ksp_penalty_variant",
    "stabilized",
    "How the gradient is kept",
    ("stabilized", "plain", "special", "alternative"),
)
PETSC_RTOL, GOULD_RTOL = 1e-5, 1e-12
DRIFT = 1e-6  # by which the recomputed √σ may be off, relative to the energy norm of x
ROUNDING = 100 * np.finfo(float).eps  # of Ax, relative to its terms
SINGULAR = 1e-12  # xᵀKx over the terms of xᵀHx, below which x has hardly a correct digit

_AUGMENTED: dict[str, Callable[..., Recurrence]] = {
    "stabilized": Stabilized,
    "special": Special,
    "alternative": Alternative,
}


class PenaltyCG(KrylovMethod):
    """CG for (H + AᵀD⁻¹A) x = b. The operator is a `penalty_operator`.

    The norm is √σ = √(gᵀW⁻¹g), for the gradient g and the preconditioner W, and the relative
    tolerance refers to its first value. It defaults to 1e-12, because most of σ₀ belongs to
    the penalty term, and PETSc's 1e-5 would stop before H has been seen.

    σ comes from a recurrence. Before convergence is reported it is recomputed from b − Kx. If
    the two are far apart, or σ has turned negative, the method restarts; a restart that gains
    nothing ends in DIVERGED_BREAKDOWN. Curvature that is not positive ends in
    DIVERGED_INDEFINITE_MAT, and a σ that is negative from the start in DIVERGED_INDEFINITE_PC.

    Parameters
    ----------
    **settings
        `penalty_variant`: "stabilized" (the default), "plain", "special" or "alternative". The
        option `-ksp_penalty_variant` wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad. In a solve, if the operator is no penalty operator, or if a
        variant other than the plain one lacks `SemiRefinementPC`.

    References
    ----------
    .. [1] N. I. M. Gould, Iterative methods for ill-conditioned linear systems from optimization,
       1998.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import PenaltyCG, SemiRefinementPC, penalty_operator
    >>> H = PETSc.Mat().createDense(2, array=[[2, 0], [0, 4]]).convert("aij")
    >>> A = PETSc.Mat().createDense((1, 2), array=[[1, -1]]).convert("aij")
    >>> K = penalty_operator(H, A, PETSc.Vec().createWithArray([1e-8]))
    >>> ksp = PETSc.KSP().createPython(PenaltyCG())
    >>> ksp.setOperators(K)
    >>> ksp.pc.setType("python")
    >>> ksp.pc.setPythonContext(SemiRefinementPC())
    >>> x, b = K.createVecs()
    >>> b.array = 2, 4
    >>> ksp.solve(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0]
    """

    OPTIONS = (VARIANT,)
    _TESTS_RESIDUAL = False
    _has_set_rtol = False

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        residual, u = self._vectors(b, 2)
        parts = Parts.attached_to(self._amat)
        if parts is None:
            raise InputError(f"the operator of PenaltyCG is no penalty operator: {HOW_TO_ATTACH}")
        parts.check(self._amat)
        start = self._prepare(parts, b)
        if ksp.getInitialGuessNonzero():
            self._true_residual(b, x, residual)
        else:
            b.copy(residual)
        run = start(-residual.array_r)
        sigma, beta, iteration, at_restart = run.precondition(), 0.0, 0, math.inf
        if sigma == 0 and residual.norm() > max(ksp.rtol * b.norm(), ksp.atol):
            self._report(ksp, 0, 0.0, Reason.DIVERGED_INDEFINITE_PC)  # √σ is then no norm
            return
        while True:
            norm = math.sqrt(abs(sigma))
            reason = self._test(ksp, iteration, norm)
            if iteration and (reason > 0 or (not reason and sigma < 0)):
                self._true_residual(b, x, residual)
                self._precondition(residual, u)
                true_norm, energy = np.sqrt(np.abs(dots((residual, u), (x, b))))
                if not (reason and _is_rounding(true_norm - 10 * norm, energy, parts, x)):
                    reason = 0 if true_norm < 0.5 * at_restart else Reason.DIVERGED_BREAKDOWN
                    norm = at_restart = true_norm
                    run = start(-residual.array_r)
                    sigma, beta = run.precondition(), 0.0
            if not reason and sigma <= 0:
                reason = Reason.DIVERGED_INDEFINITE_PC if sigma else Reason.CONVERGED_ATOL
            if self._report(ksp, iteration, norm, reason):
                return
            curvature = run.turn(beta)
            if not 0 < curvature < math.inf:
                bent = curvature <= 0
                ksp.setConvergedReason(
                    Reason.DIVERGED_INDEFINITE_MAT if bent else Reason.DIVERGED_NANORINF
                )
                return
            alpha = sigma / curvature
            with x as values:
                values += alpha * run.p
            run.advance(alpha)
            sigma_before, sigma = sigma, run.precondition()
            beta, iteration = sigma / sigma_before, iteration + 1

    def _prepare(self, parts: Parts, like: PETSc.Vec) -> Callable[[np.ndarray], Recurrence]:
        """Check the PC, and return what starts a run from a gradient."""
        variant, comm = self.settings["penalty_variant"], Communicator(like.getComm())
        _, _, x, y = self._vectors(like, 4)
        on_arrays = partial(_on_arrays, x, y)
        if variant == "plain":
            return partial(
                Plain, comm, matrix=on_arrays(self._multiply), pc=on_arrays(self._precondition)
            )
        pc = self._pc.getPythonContext() if self._pc.getType() == "python" else None
        if not isinstance(pc, SemiRefinementPC):
            raise InputError(
                f"the {variant} variant of PenaltyCG needs -pc_type python -pc_python_type "
                "petsc_kktpc.SemiRefinementPC; only the plain variant takes any preconditioner"
            )
        inverse, theirs = pc.inverse(self._pc), Parts.attached_to(self._pc.getOperators()[1])
        if theirs is None or (theirs.A, theirs.d) != (parts.A, parts.d):
            raise InputError(
                f"the {variant} variant of PenaltyCG needs the same objects A and d in Amat and "
                "Pmat; only H may differ"
            )
        return partial(_AUGMENTED[variant], inverse, H=on_arrays(parts.H.mult))

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        if iteration or not ksp.getInitialGuessNonzero():
            return super()._test(ksp, iteration, norm)
        # With a guess, PETSc would compare √σ with ‖b‖₂, which is in other units.
        ksp.setInitialGuessNonzero(False)
        try:
            return super()._test(ksp, iteration, norm)
        finally:
            ksp.setInitialGuessNonzero(True)

    def create(self, ksp: PETSc.KSP) -> None:
        first_time = ksp.getAttr("kktpc_type") is not type(self)
        super().create(ksp)
        is_due = first_time or ksp.getAttr("kktpc_rtol_given_back")
        ksp.setAttr("kktpc_rtol_given_back", None)
        self._has_set_rtol = bool(is_due) and _swap_rtol(ksp, PETSC_RTOL, GOULD_RTOL)

    def destroy(self, ksp: PETSc.KSP) -> None:
        super().destroy(ksp)
        if self._has_set_rtol and _swap_rtol(ksp, GOULD_RTOL, PETSC_RTOL):
            ksp.setAttr("kktpc_rtol_given_back", True)


def _swap_rtol(ksp: PETSc.KSP, old: float, new: float) -> bool:
    """Replace one default by the other, but not the user's tolerance."""
    if ksp.rtol != old or PETSc.Options().hasName((ksp.getOptionsPrefix() or "") + "ksp_rtol"):
        return False
    ksp.setTolerances(rtol=new)
    return True


def _is_rounding(excess: float, energy: float, parts: Parts, x: PETSc.Vec) -> bool:
    """Whether rounding excuses so much of a recomputed √σ. D magnifies the rounding of Ax.

    The excuse grows with x. So there is none for an x whose own energy norm is lost in rounding,
    as when it has run off along a null vector because the system has no solution.
    """
    if excess <= 0:
        return True
    penalty = Communicator(x.getComm()).sum(parts.penalty_diagonal() @ x.array_r**2)
    floor = ROUNDING * math.sqrt(penalty)
    noise = math.sqrt(SINGULAR * energy_without_cancellation(parts.H.mult, x))
    return bool(excess <= DRIFT * energy + floor and energy > max(floor, noise))


def _on_arrays(
    x: PETSc.Vec, y: PETSc.Vec, operation: Callable[[PETSc.Vec, PETSc.Vec], None]
) -> Linear:
    def apply(values: np.ndarray) -> np.ndarray:
        x.setArray(values)
        operation(x, y)
        return y.array_r.copy()

    return apply
