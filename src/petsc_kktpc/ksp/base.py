"""PETSc's side of every Krylov method: options, work vectors, monitors and reasons."""

import math
from typing import Any, ClassVar

from petsc4py import PETSc

from ..linalg import options
from ..linalg.options import Option

Reason = PETSc.KSP.ConvergedReason


class KrylovMethod:
    """A subclass writes `_iterate`, and calls `_report` once for each iterate.

    Keywords of the constructor are the options without `ksp_`.
    """

    OPTIONS: ClassVar[tuple[Option, ...]] = ()

    def __init__(self, **settings: Any) -> None:
        self._given = options.from_keywords(self.OPTIONS, settings)
        self.settings = options.defaults(self.OPTIONS) | self._given
        self._options_read = self._transposed = False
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
        return ksp.callConvergenceTest(iteration, norm)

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
            reason = Reason.DIVERGED_MAX_IT
        ksp.setConvergedReason(reason)
        return bool(reason)

    def _run(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec, transposed: bool) -> None:
        self._transposed = transposed
        self._amat, self._pc = ksp.getOperators()[0], ksp.getPC()
        amat = self._amat
        self._null_space = amat.getTransposeNullSpace() if transposed else amat.getNullSpace()
        try:
            self._iterate(ksp, b, x)
        finally:
            # References held past the solve would keep the host's objects alive.
            for held in (self._null_space, self._pc, self._amat):
                held.destroy()

    # PETSc's hooks

    def create(self, ksp: PETSc.KSP) -> None:
        if ksp.getAttr("kktpc_type") is type(self):  # a new context for the same solver
            self.settings = ksp.getAttr("kktpc_settings") | self._given
        ksp.setAttr("kktpc_type", type(self))
        ksp.setAttr("kktpc_settings", self.settings)
        ksp.setNormType(PETSc.KSP.NormType.UNPRECONDITIONED)

    def setFromOptions(self, ksp: PETSc.KSP) -> None:
        prefix = ksp.getOptionsPrefix() or ""
        if self.OPTIONS:
            options.print_help(type(self).__name__, self.OPTIONS, prefix, ksp.getComm())
        self.settings.update(options.from_database(self.OPTIONS, prefix))
        self._options_read = True

    def setUp(self, ksp: PETSc.KSP) -> None:
        if not self._options_read:
            self.setFromOptions(ksp)

    def solve(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, transposed=False)

    def solveTranspose(self, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._run(ksp, b, x, transposed=True)

    def buildSolution(self, ksp: PETSc.KSP, x: PETSc.Vec) -> None:
        # PETSc's default would take x for a right-preconditioned unknown.
        ksp.getSolution().copy(x)

    def view(self, ksp: PETSc.KSP, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            for keyword, value in self.settings.items():
                viewer.printfASCII(f"  {keyword}: {value}\n")

    def reset(self, ksp: PETSc.KSP) -> None:
        while self._work:
            self._work.pop().destroy()

    def destroy(self, ksp: PETSc.KSP) -> None:
        self.reset(ksp)


def dots(*pairs: tuple[PETSc.Vec, PETSc.Vec]) -> list[float]:
    """Several inner products for the price of one reduction."""
    for x, y in pairs:
        x.dotBegin(y)
    return [x.dotEnd(y) for x, y in pairs]
