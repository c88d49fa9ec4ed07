"""A preconditioner that answers for the solves in which it takes part."""

import math
from functools import partial
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError
from ..linalg.verification.corrector import Corrector
from ..linalg.verification.verdict import Goal, Outcome, Verdict
from ..linalg.verification.verifier import verify
from ..runtime import native
from ..runtime.matrix import Operator
from ..runtime.monitor import announce
from ..runtime.parallel import Communicator
from .base import Applicable, PythonPC
from .confirmation import EXACT_LIMIT, Confirmation, is_left_alone

T = TypeVar("T", bound=Applicable)


class VerifiedPC(PythonPC[T]):
    """With the setting `verify`, it checks each answer against Amat, and iterates on if need be."""

    _confirmation: Confirmation | None = None

    def _corrector(self, pc: PETSc.PC, amat: Operator, transposed: bool, limit: int) -> Corrector:
        raise NotImplementedError

    def _host_has_ended(self, ksp: PETSc.KSP, failed: bool) -> None:
        """The applications from here on are the check's. It may be called again."""

    def _is_last_resort(self) -> bool:
        """Whether it stays as it is for the rest of this solve, however badly that goes."""
        return True

    def _is_exact(self) -> bool:
        return False

    def _must_solve(self, pc: PETSc.PC, is_block: bool) -> bool:
        """Whether an application outside any solve is all that its caller will do.

        KSPMatSolve has no preSolve under preonly, and only then applies a PC to a block.
        """
        return is_block

    @property
    def _verifies(self) -> bool:
        return bool(self._memory.context.settings.get("verify"))

    def _verify(
        self, pc: PETSc.PC, b: np.ndarray, x: np.ndarray, transposed: bool, goal: Goal, limit: int
    ) -> Verdict:
        comm, stats = Communicator(pc.getComm()), self.stats
        amat = Operator(comm, pc.getOperators()[0])
        try:
            corrector = self._corrector(pc, amat, transposed, limit)
            with np.errstate(all="ignore"):  # it judges what is not finite
                verdict = verify(corrector, b, x, goal, limit, self._memory.largest)
        except BaseException:
            self._memory.release()
            raise
        finally:
            amat.destroy()
        stats.extra_iterations += verdict.iterations
        stats.verdict, stats.fields = verdict.outcome.value, verdict.fields
        if verdict.iterations or verdict.outcome is not Outcome.CONFIRMED:
            decision = f"verify, in {verdict.iterations} more iterations"
            announce(self._memory.context, comm, decision, stats.verdict)
        return verdict

    def _begin_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self.stats.verdict, self.stats.fields = "", {}
        if self._confirmation is not None:  # an error has cut its solve short
            self._confirmation.release()
        self._confirmation = None
        if self._verifies and not is_left_alone(ksp):
            self._confirmation = Confirmation(ksp, b, x, partial(self._conclude, pc, ksp))

    def _result(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray | float:
        if self._confirmation is not None:
            self._confirmation.note_application(transpose, self._is_last_resort(), self._is_exact())
        elif self._solves_alone(pc, is_block=False):
            x = self._solve_exactly(pc, rhs.copy(), transpose)
            return np.inf if x is None else x
        return super()._result(pc, rhs, transpose)

    def _solves_alone(self, pc: PETSc.PC, is_block: bool) -> bool:
        return not self._memory.is_solving and self._must_solve(pc, is_block) and self._verifies

    def _conclude(self, pc: PETSc.PC, ksp: PETSc.KSP) -> None:
        confirmation = self._confirmation
        if confirmation is None or self._memory.failure or not confirmation.is_wanted:
            return
        self._host_has_ended(ksp, failed=False)
        transposed = confirmation.is_transposed()
        b, x = confirmation.vectors(transposed)
        b_norm = math.sqrt(Communicator(pc.getComm()).sum(b @ b))
        if not math.isfinite(b_norm) or not (b_norm or ksp.getInitialGuessNonzero()):
            return
        goal, limit = confirmation.goal(b_norm), confirmation.iterations_left
        try:
            verdict = self._verify(pc, b, x, transposed, goal, limit)
            if confirmation.applies_once and verdict.unmet is not None:
                # As part of an outer preconditioner, it must stay linear and invertible.
                verdict = verdict._replace(x=verdict.x + self._apply(pc, verdict.unmet, transposed))
            confirmation.deliver(verdict)
        except FactorizationError as error:
            confirmation.fail()
            if not self._survives(pc, error):
                raise

    def _end_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            if self._confirmation is not None:
                self._confirmation.close()
            self._host_has_ended(ksp, failed=ksp.getConvergedReason() < 0)
        finally:
            self._confirmation = None

    def _solve_exactly(self, pc: PETSc.PC, b: np.ndarray, transpose: bool) -> np.ndarray | None:
        """Or else tell PETSc of the failure, until the next call."""
        if self._memory.has_reported:
            self._forget_failure(pc)
        x = super()._result(pc, b, transpose)
        b_norm = math.sqrt(Communicator(pc.getComm()).sum(b @ b))
        try:
            if isinstance(x, np.ndarray) and not b_norm:
                return x
            if isinstance(x, np.ndarray) and math.isfinite(b_norm):
                verdict = self._verify(pc, b, x, transpose, Goal.exact(b_norm), EXACT_LIMIT)
                if verdict.outcome is Outcome.CONFIRMED:
                    return verdict.x
        except FactorizationError as error:
            if not self._survives(pc, error):
                raise
        native.set_failed(pc, True)
        self._memory.has_reported = True
        return None

    def _apply_to_columns(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool) -> None:
        if not self._solves_alone(pc, is_block=True):
            return super()._apply_to_columns(pc, X, Y, transpose)
        rhs, result = X.getDenseArray(readonly=True), Y.getDenseArray()
        for j in range(X.getSize()[1]):
            if (x := self._solve_exactly(pc, rhs[:, j].copy(), transpose)) is None:
                result[:, j:] = np.inf
                break
            result[:, j] = x
        return Y.assemble()

    def _view_choice(self, inverse: T, viewer: PETSc.Viewer) -> None:
        stats = self.stats
        if not stats.verdict:
            return
        lines = [f"the last solve: {stats.verdict}"]
        lines += [f"  {name}: {accuracy}" for name, accuracy in stats.fields.items()]
        lines.append(f"extra iterations so far: {stats.extra_iterations}")
        for line in lines:
            viewer.printfASCII(f"  {line}\n")
