"""Have the last word on a host's solve, before PETSc tells anyone how it ended."""

import math
from collections.abc import Callable
from weakref import WeakValueDictionary

import numpy as np
from petsc4py import PETSc

from ..linalg.selection.convergence import LOW_LIMIT
from ..linalg.verification.assessment import EPS
from ..linalg.verification.verdict import Goal, Outcome, Verdict
from ..runtime import native, options
from ..runtime.options import Option

Reason = PETSc.KSP.ConvergedReason

VERIFY = Option(
    "pc_kkt_verify", "false", "Check each field of an answer against K", parse=options.boolean
)
APPLY_ONCE = ("preonly", "none")
EXACT_LIMIT = 10_000  # iterations, as PETSc's default
DEFAULT_ATOL, DEFAULT_DIVTOL = 1e-50, 1e4  # PETSc's
# A method that stops for these reasons offers a step, and no solution. Their names have changed.
IN_TRUST_REGION = {
    getattr(Reason, f"CONVERGED_{name}", None)
    for name in ("STEP_LENGTH", "NEG_CURVE", "CG_NEG_CURVE", "CG_CONSTRAINED")
}
BREAKDOWNS = Reason.DIVERGED_BREAKDOWN, Reason.DIVERGED_BREAKDOWN_BICG
# A host whose best residual has not fallen to this share in so many iterations has stalled.
STALL, PATIENCE, PATIENCE_IF_EXACT = 0.9, 100, 10

_open: WeakValueDictionary[int, "Confirmation"] = WeakValueDictionary()  # by the KSP's address


def is_left_alone(ksp: PETSc.KSP) -> bool:
    """Whether the caller has a convergence test of its own, or asks for a number of iterations."""
    if ksp.getType() in APPLY_ONCE:
        return False
    if not ksp.rtol and ksp.atol <= DEFAULT_ATOL:
        return True
    return ksp.getNormType() == PETSc.KSP.NormType.NONE or not native.has_default_test(ksp)


class Confirmation:
    """It lives from preSolve to postSolve, and calls `conclude` when the Krylov method has ended.

    -ksp_converged_reason prints before postSolve. The only hook between the method's end and that
    line is a viewer of the reason, so this is one.
    """

    def __init__(
        self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, conclude: Callable[[], None]
    ) -> None:
        self._ksp, self._b, self._x = ksp, b, x
        self._conclude: Callable[[], None] | None = conclude
        self._error: BaseException | None = None
        self.applies_once, self._limit = ksp.getType() in APPLY_ONCE, ksp.max_it
        self._directions: set[bool] = set()
        self._applications = 0
        self._best, self._best_at, self.is_halted = math.inf, 0, False
        restart = native.gmres_restart(ksp) if ksp.getType() in ("gmres", "fgmres") else 0
        self._patience = max(PATIENCE, 2 * restart)
        _open[ksp.handle] = self
        native.add_reason_view(ksp, _at_reason_view)

    def note_application(self, transposed: bool, is_last_resort: bool, is_exact: bool) -> None:
        """Take over from a host that has stalled, since it may have no solution to find."""
        self._directions.add(transposed)
        self._applications += 1
        iteration, norm = self._ksp.getIterationNumber(), self._ksp.getResidualNorm()
        if iteration < max(self._best_at, 1) or not is_last_resort:
            self._best, self._best_at = math.inf, iteration
        elif norm < STALL * self._best:
            self._best, self._best_at = norm, iteration
        elif iteration > self._best_at + (PATIENCE_IF_EXACT if is_exact else self._patience):
            self.halt(iteration + 1)

    def may_halt(self, iteration: int) -> bool:
        """Unless the host's own limit seems meant to end its method."""
        is_reachable = self._ksp.rtol > EPS or self._ksp.atol > DEFAULT_ATOL
        return is_reachable and self._limit >= LOW_LIMIT and iteration < self._ksp.max_it

    def halt(self, iteration: int = 1) -> None:
        """End the host's method there, if that may be."""
        if self.may_halt(iteration):
            self.is_halted, self._ksp.max_it = True, iteration

    def release(self) -> None:
        """Give the host its own limit back."""
        if self.is_halted:
            self._ksp.max_it = self._limit

    @property
    def is_wanted(self) -> bool:
        """Whether the host claims an answer, or has stopped where another iteration may go on."""
        reason = self._ksp.getConvergedReason()
        if reason == Reason.CONVERGED_ITS:
            return self.applies_once or self.is_halted or not self._converges_at_limit()
        if self._was_stopped_by_monitor():
            return False
        if reason == Reason.DIVERGED_DTOL:  # in odd units, one step can raise a residual that much
            return self._ksp.divtol >= DEFAULT_DIVTOL
        halted = self.is_halted and reason == Reason.DIVERGED_MAX_IT
        # MINRES also gives such a reason by itself, once x is merely large.
        offers_step = reason in IN_TRUST_REGION and self._ksp.getType() != "minres"
        return (reason > 0 and not offers_step) or halted or reason in BREAKDOWNS

    @property
    def iterations_left(self) -> int:
        return EXACT_LIMIT if self.applies_once else self._ksp.max_it - self._ksp.its

    @property
    def rate(self) -> float:
        """The share of the residual that each application has left, if the host met its rtol."""
        return 0.0 if self.is_halted else float(self._ksp.rtol ** (1 / max(self._applications, 1)))

    def is_transposed(self) -> bool:
        """PETSc does not say. A method may apply the preconditioner both ways, or not at all."""
        if len(self._directions) == 1:
            return True in self._directions
        amat, product = self._ksp.getOperators()[0], self._b.duplicate()
        norms = []
        for multiply in (amat.mult, amat.multTranspose)[: 1 + native.can_transpose(amat)]:
            multiply(self._x, product)
            product.axpy(-1.0, self._b)
            norms.append(product.norm())
        product.destroy()
        # With no application, the host has stopped at its first residual, and knows that norm.
        expected = 0.0 if self._directions else self._ksp.getResidualNorm()
        return bool(abs(norms[-1] - expected) < abs(norms[0] - expected) / 2)

    def vectors(self, transposed: bool) -> tuple[np.ndarray, np.ndarray]:
        """Copies of b and x. PETSc solves for the part of b that lies in a known range."""
        amat, b = self._ksp.getOperators()[0], self._b.copy()
        if outside := amat.getNullSpace() if transposed else amat.getTransposeNullSpace():
            outside.remove(b)
        values = b.array_r.copy()
        b.destroy()
        with self._x.getBuffer(readonly=True) as x:
            return values, x.copy()

    def goal(self, b_norm: float) -> Goal:
        ksp = self._ksp
        if self.applies_once:
            return Goal.exact(b_norm, ksp.rtol)
        target = max(ksp.rtol * b_norm, ksp.atol, self._accepted_residual())
        return Goal.of(target / b_norm if b_norm else ksp.rtol, b_norm)

    def _accepted_residual(self) -> float:
        """It can exceed the tolerance if an option makes rtol relative to a guess's residual."""
        ksp = self._ksp
        is_true_norm = ksp.getNormType() == PETSc.KSP.NormType.UNPRECONDITIONED
        by_test = ksp.getConvergedReason() in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL)
        return ksp.getResidualNorm() if is_true_norm and by_test else 0.0

    def _converges_at_limit(self) -> bool:
        """Whether the caller has asked for that. Some versions of GCR say it by themselves."""
        ksp = self._ksp
        reason = ksp.callConvergenceTest(max(ksp.max_it, 1), ksp.getResidualNorm())
        return bool(reason == Reason.CONVERGED_ITS)

    def _was_stopped_by_monitor(self) -> bool:
        ksp, accepted = self._ksp, self._accepted_residual()
        if ksp.getInitialGuessNonzero() or ksp.getInitialGuessKnoll() or accepted <= ksp.atol:
            return False
        return bool(accepted > 2 * ksp.rtol * self._b.norm())

    def deliver(self, verdict: Verdict) -> None:
        ksp, reason = self._ksp, self._ksp.getConvergedReason()
        with self._x as x:
            x[:] = verdict.x
        ksp.setIterationNumber(ksp.its + verdict.iterations)
        is_right = verdict.outcome is Outcome.CONFIRMED
        if (verdict.iterations or not is_right) and math.isfinite(verdict.residual_norm):
            ksp.setResidualNorm(verdict.residual_norm)
        # After this one diverged reason, an outer solver such as PCFIELDSPLIT goes on.
        is_usable = self.applies_once and verdict.outcome is Outcome.NO_SOLUTION
        if verdict.outcome is Outcome.OUT_OF_ITERATIONS or is_usable:
            ksp.setConvergedReason(Reason.DIVERGED_MAX_IT)
        elif not is_right:
            ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        elif self.is_halted or reason < 0 or reason in IN_TRUST_REGION:
            ksp.setConvergedReason(Reason.CONVERGED_RTOL)

    def fail(self) -> None:
        self._ksp.setConvergedReason(Reason.DIVERGED_PCSETUP_FAILED)

    def _conclude_once(self) -> None:
        conclude, self._conclude = self._conclude, None
        if conclude is not None:
            self.release()
            try:
                conclude()
            except BaseException as error:  # a C callback cannot raise
                self._error = error
                self.fail()

    def close(self) -> None:
        """In postSolve. It concludes here if PETSc's C functions are out of reach."""
        self._conclude_once()
        _open.pop(self._ksp.handle, None)
        if self._error is not None:
            try:
                raise self._error
            finally:
                self._error = None  # or a cycle would keep the host's objects alive


@native.ReasonView
def _at_reason_view(ksp: int, _: int) -> int:
    if confirmation := _open.get(ksp):
        confirmation._conclude_once()
    return 0
