"""PETSc's side of every Krylov method: options, work vectors, monitors and reasons."""

import math
from typing import Any, ClassVar

from petsc4py import PETSc

from ..errors import FactorizationError
from ..linalg.system.system import System
from ..pc.base import has_failed_quietly
from ..runtime import options
from ..runtime.lifecycle import announces_errors, retire_at_exit, spare_at_exit
from ..runtime.matrix import require_real_double
from ..runtime.options import Option
from .norms import NormSettings, NormType
from .probes import is_outside_range

Reason = PETSc.KSP.ConvergedReason


class KrylovMethod:
    """A subclass writes `_iterate`, and calls `_report` once for each iterate.

    Keywords of the constructor are the options without `ksp_`.
    """

    OPTIONS: ClassVar[tuple[Option, ...]] = ()
    _TESTS_RESIDUAL: ClassVar[bool] = True  # its norm is that of b − Kx

    @announces_errors
    def __init__(self, **settings: Any) -> None:
        require_real_double()
        self._given = options.from_keywords(self.OPTIONS, settings)
        self.settings = options.defaults(self.OPTIONS) | self._given
        self._options_read = self._transposed = False
        self._norms = NormSettings()
        self._leap = 0.0  # the norm after a step that was meant to raise it, if need be
        self._work: list[PETSc.Vec] = []

    def _iterate(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        raise NotImplementedError

    def _vectors(self, like: PETSc.Vec, count: int) -> list[PETSc.Vec]:
        """Work vectors, kept from one solve to the next."""
        while len(self._work) < count:
            self._work.append(like.duplicate())
        return self._work[:count]

    def _multiply(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._amat.multTranspose if self._transposed else self._amat.mult)(x, y)

    def _precondition(self, x: PETSc.Vec, y: PETSc.Vec) -> None:
        (self._pc.applyTranspose if self._transposed else self._pc.apply)(x, y)
        if self._null_space:
            self._null_space.remove(y)

    def _true_residual(self, b: PETSc.Vec, x: PETSc.Vec, r: PETSc.Vec) -> None:
        self._multiply(x, r)
        r.aypx(-1.0, b)

    def _test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        """The convergence test's verdict on this residual norm, with nothing recorded."""
        if not math.isfinite(norm):
            return Reason.DIVERGED_NANORINF
        reason = ksp.callConvergenceTest(iteration, norm)
        return 0 if reason == Reason.DIVERGED_DTOL and norm < ksp.divtol * self._leap else reason

    def _blocks(self, exact: bool = False) -> System | None:
        """The matrix's blocks, if the PC is ours and, with `exact`, keeps the constraints."""
        context: Any = self._pc.getPythonContext() if self._pc.getType() == "python" else None
        keeps = getattr(context, "KEEPS_CONSTRAINTS", None)
        if keeps is None or (exact and not keeps):
            return None
        self._pc.setUp()  # after a change in place, PETSc puts it off until the first apply
        return context.blocks(self._pc)

    def _report(
        self, ksp: PETSc.KSP, iteration: int, norm: float, reason: int | None = None
    ) -> bool:
        """Record an iterate, and say whether to stop. `reason` is `_test`'s, if already known."""
        ksp.setIterationNumber(iteration)
        ksp.setResidualNorm(math.inf if math.isnan(norm) else norm)  # it refuses a NaN
        ksp.logConvergenceHistory(norm)
        ksp.monitor(iteration, norm)
        if reason is None:
            reason = self._test(ksp, iteration, norm)
        if not reason and iteration >= ksp.max_it:
            wanted = self._norms.hosts == NormType.NONE
            reason = Reason.CONVERGED_ITS if wanted else Reason.DIVERGED_MAX_IT
        ksp.setConvergedReason(reason)
        return bool(reason)

    def _iterate_if_singular(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """If no x can meet the tolerance, find the least-squares solution, and then diverge."""
        inside, outside = b.copy(), b.duplicate()
        try:
            b.copy(outside)
            for _ in range(2):  # the second round takes out the rounding errors of the first
                outside.copy(inside)
                self._null_space.remove(inside)
                outside.axpy(-1.0, inside)
            floor = outside.norm()
            hopeless = floor > max(ksp.rtol * b.norm(), ksp.atol)
            if not (hopeless and is_outside_range(self._multiply, outside)):
                self._iterate(ksp, b, x)
                return
            inside.waxpy(-1.0, outside, b)
            self._null_space.remove(inside)
            self._iterate(ksp, inside, x)
            ksp.setResidualNorm(math.hypot(floor, ksp.getResidualNorm()))
            if ksp.getConvergedReason() in (Reason.CONVERGED_RTOL, Reason.CONVERGED_ATOL):
                ksp.setConvergedReason(Reason.DIVERGED_BREAKDOWN)
        finally:
            inside.destroy()
            outside.destroy()

    def _show_solution(self) -> None:
        """Bring x up to date, if the method puts that off."""

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self._transposed, self._leap = transposed, 0.0
        self._amat, self._pc = ksp.getOperators()[0], ksp.getPC()
        amat = self._amat
        self._null_space = amat.getTransposeNullSpace() if transposed else amat.getNullSpace()
        self._norms.impose(ksp)
        try:
            if self._null_space and self._TESTS_RESIDUAL:
                self._iterate_if_singular(ksp, b, x)
            else:
                self._iterate(ksp, b, x)
        except FactorizationError:
            if not has_failed_quietly(self._pc):
                raise
            ksp.setConvergedReason(Reason.DIVERGED_PCSETUP_FAILED)
        finally:
            # References held past the solve would keep the host's objects alive.
            for held in (self._null_space, self._pc, self._amat):
                held.destroy()

    # PETSc's hooks

    def create(self, ksp: PETSc.KSP) -> None:
        retire_at_exit(ksp)
        if ksp.getAttr("kktpc_type") is type(self):  # a new context for the same solver
            self.settings = ksp.getAttr("kktpc_settings") | self._given
        ksp.setAttr("kktpc_type", type(self))
        ksp.setAttr("kktpc_settings", self.settings)
        self._norms.impose(ksp)

    @announces_errors
    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        prefix = ksp.getOptionsPrefix() or ""
        if self.OPTIONS:
            options.print_help(type(self).__name__, self.OPTIONS, prefix, ksp.getComm())
        self.settings.update(options.from_database(self.OPTIONS, prefix))
        self._options_read = True

    @announces_errors
    def setUp(self, ksp: PETSc.KSP) -> None:
        if not self._options_read:
            self.setFromOptions(ksp)

    @announces_errors
    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, transposed=False)

    @announces_errors
    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, transposed=True)

    @property
    def buildSolution(self) -> None:
        # A hook cannot answer a caller that brings no vector: petsc4py hands it a null one, and it
        # crashes. PETSc's default can. The hook is looked up for each call, so x is updated here.
        self._show_solution()

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for keyword, value in self.settings.items():
                viewer.printfASCII(f"  {keyword}: {value}\n")

    def reset(self, ksp: PETSc.KSP) -> None:
        while self._work:
            self._work.pop().destroy()

    def destroy(self, ksp: PETSc.KSP) -> None:
        self.reset(ksp)
        self._norms.give_back(ksp)
        spare_at_exit(ksp)


def dots(*pairs: tuple[PETSc.Vec, PETSc.Vec]) -> list[float]:
    """Several inner products in one reduction."""
    for x, y in pairs:
        x.dotBegin(y)
    return [x.dotEnd(y) for x, y in pairs]
