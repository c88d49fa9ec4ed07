"""The preconditioner that chooses for itself."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.methods.base import Needs
from ..linalg.selection.controller import Controller
from ..linalg.selection.convergence import Progress
from ..linalg.selection.corrector import AutoCorrector
from ..linalg.selection.level import imbalance
from ..linalg.selection.plan import PRECISION, SCHUR_TYPE, STRATEGY, Plan
from ..linalg.selection.registry import STRATEGIES
from ..linalg.selection.report import explanation
from ..linalg.selection.trial import is_unproven, prove
from ..linalg.system.operators import SCHUR_KEY, OperatorSystem
from ..linalg.system.partition import PRIMAL_KEY
from ..linalg.verification.corrector import Corrector
from ..runtime import native
from ..runtime.coordinates import accept_coordinates
from ..runtime.lifecycle import announces_errors
from ..runtime.matrix import Operator
from ..runtime.monitor import MONITOR
from ..runtime.parallel import Communicator, wrap
from .base import PRIMAL_SIZE, RAISE, require_square
from .confirmation import APPLY_ONCE, VERIFY
from .host_method import HostMethod
from .host_solve import HostSolve, method_of
from .verified import VerifiedPC

__all__ = ["AutoPC"]

WRAPPED_RTOL = 1e-8  # for the trial, where the Krylov method is out of sight


class AutoPC(VerifiedPC[Controller]):
    """Choose and build a preconditioner for [H Aᵀ; A −C] from the matrix alone.

    It takes the constraint preconditioner, a block preconditioner with multigrid on H, a method
    that finds the mesh in the matrix, or a factorisation of the whole matrix. If that converges
    badly, it falls back on a more robust one: at once under a flexible Krylov method such as
    FGMRES, and otherwise after a trial or a delay.
    It checks each answer against the matrix, field by field, and iterates on until it is right.
    For a later matrix it reuses the old preconditioner while that pays, and the earlier solutions.
    `-ksp_view` says what it measured, what it chose, and which options pin that choice.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    schur : PETSc.Mat, optional
        An approximation of the Schur complement, with either sign, such as a pressure mass matrix.
    **settings
        `strategy`, `schur_type`, `precision`, `monitor`, `verify`, `primal_size` and `raise`. Each
        is an option of docs/options.md without `pc_kkt_`, and the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.

    References
    ----------
    .. [1] M. Benzi, G. H. Golub and J. Liesen, Numerical solution of saddle point problems, Acta
       Numerica 14, 2005.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import AutoPC
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> ksp, auto = PETSc.KSP().create(), AutoPC()
    >>> ksp.setType("fgmres")
    >>> ksp.setPC(PETSc.PC().createPython(auto))
    >>> ksp.setOperators(K)
    >>> x, b = K.createVecs()
    >>> b.array = 3, 5, 2
    >>> ksp.solve(b, x)
    >>> x.array.round(6).tolist(), auto.stats.strategy
    ([1.0, 1.0, 1.0], 'direct')
    """

    OPTIONS = (
        STRATEGY,
        SCHUR_TYPE,
        PRECISION,
        MONITOR,
        replace(VERIFY, default="true"),
        PRIMAL_SIZE,
        replace(RAISE, default="false"),
    )

    @announces_errors
    def __init__(
        self, primal: PETSc.IS | None = None, schur: PETSc.Mat | None = None, **settings: Any
    ) -> None:
        super().__init__(primal, **settings)
        self._schur = schur
        self._host: HostSolve | None = None
        self._progress: Progress | None = None
        self._rigid: Progress | None = None
        self._overrun = ""

    def _read_options(self, pc: PETSc.PC) -> None:
        super()._read_options(pc)
        HostMethod.of(pc).read_options(pc)

    def _needs(self, pc: PETSc.PC) -> Needs:
        return HostMethod.of(pc).needs(self._memory.context)

    @property
    def _system(self) -> OperatorSystem:
        system = self._memory.system
        assert isinstance(system, OperatorSystem)
        return system

    def _follow_matrix(self, pc: PETSc.PC) -> None:
        memory, pmat, comm = self._memory, pc.getOperators()[1], Communicator(pc.getComm())
        require_square(comm, pmat)
        if self._primal is not None:
            pc.compose(PRIMAL_KEY, self._primal)
        if memory.system and comm.any(memory.system.size != pmat.getLocalSize()[0]):
            memory.release()
        memory.system = memory.system or OperatorSystem(comm, memory.context)
        memory.inverse = memory.inverse or Controller(memory.system, memory.context)
        is_provisional, memory.inverse.catch_up = not HostMethod.of(pc).name, None
        memory.inverse.refresh(self._system.read(pc), self._needs(pc), is_provisional)

    def _prepared(self, pc: PETSc.PC) -> Controller:
        """For the Krylov method and the Amat of this solve. PETSc looks only at Pmat's changes."""
        controller = self._ready(pc)
        if self._system.is_behind(pc.getOperators()[0]):
            if native.pc_flag(pc, "PCGetReusePreconditioner"):
                controller.catch_up = partial(self._system.read, pc)
                if self._system.has_moved(pc.getOperators()[0]):
                    controller.proven_rtol = math.inf
            else:
                self._set_up(pc)
        controller = self._ready(pc)
        controller.require(self._needs(pc))
        return controller

    def _view_choice(self, controller: Controller, viewer: PETSc.Viewer) -> None:
        super()._view_choice(controller, viewer)
        for line in explanation(controller):
            viewer.printfASCII(f"  {line}\n".replace("%", " per cent"))

    def _apply_once(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        # PETSc removes the null space only for a preconditioner on the left.
        null_space = pc.getOperators()[0].getNullSpace()
        if null_space and transpose:
            return super()._apply(pc, _without(null_space, rhs), transpose)
        x = super()._apply(pc, rhs, transpose)
        return _without(null_space, x) if null_space else x

    def _apply(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        controller, host, progress = self._ready(pc), self._host, self._progress
        if host is None and not self._memory.is_solving:
            self._look_after_itself(pc, rhs, transpose)
        controller.context.tolerance = host.tolerance() if host else None
        if host is None or progress is None:
            return self._apply_once(pc, rhs, transpose)
        host.is_transposed |= transpose
        if host.is_making_guess():
            return self._apply_once(pc, rhs, transpose)
        if not host.is_flexible:
            self._watch_rigid_host(controller, host)
            return self._apply_once(pc, rhs, transpose)
        if (norm := host.new_residual_norm(rhs)) is not None:
            progress.norms.append(norm)
        if self._is_exact():
            return self._apply_once(pc, rhs, transpose)
        complaint = controller.reason_against(progress.complaint)
        if complaint and self._takes_over(pc, host.ksp.getIterationNumber()):
            return self._apply_once(pc, rhs, transpose)
        if not complaint:
            guess = host.guess(controller.solutions, rhs)
            if guess is None:
                x = self._apply_once(pc, rhs, transpose)
            else:
                x = guess.x + self._apply_once(pc, guess.residual, transpose)
                progress.norms[0] *= guess.reduction
            is_sound = math.isfinite(controller.system.comm.sum(x.sum()))
            if is_sound or not math.isfinite(host.b_norm) or not controller.fallback(is_final=True):
                return x
            complaint = "it gave a NaN"
        controller.note_progress(progress, given_up=True)
        with self._releasing_on_error():
            controller.fall_back(complaint)
        self._progress = Progress(controller.choice, host.target, host.iterations_left)
        self._progress.norms += progress.norms[-1:]
        return self._apply(pc, rhs if transpose else host.direction_after_change(rhs), transpose)

    def _watch_rigid_host(self, controller: Controller, host: HostSolve) -> None:
        """A trial can be wrong. The host is then stopped, and the check goes on with a fallback."""
        confirmation, ksp = self._confirmation, host.ksp
        if confirmation is None or confirmation.is_halted or not (done := ksp.its):
            return
        if self._rigid is None:  # in the host's own norm
            self._rigid = Progress(controller.choice, ksp.rtol * ksp.norm, ksp.max_it)
        if done > len(norms := self._rigid.norms):
            norms.append(min([ksp.norm, *norms[-1:]]))
            if why := controller.reason_against(self._rigid.overrun):
                confirmation.halt(done + 1)
                self._overrun = why

    def _look_after_itself(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool) -> None:
        """With no preSolve, as inside another PC, it must be fixed and must have passed a trial."""
        with self._releasing_on_error():
            controller = self._prepared(pc)
            if not (transpose or controller.needs.exact):
                prove(controller, pc.getOperators()[0], rhs, WRAPPED_RTOL)
            controller.catch_up = None

    def _symmetrizer(self, pc: PETSc.PC) -> np.ndarray | None:
        return self._ready(pc).system.row_scale

    def _begin_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._host = self._progress = self._rigid = None
        self._overrun = ""
        super()._begin_solve(pc, ksp, b, x)
        if self._memory.failure:
            return
        controller, self._host = self._prepared(pc), (host := HostSolve(ksp, b))
        if (
            self._confirmation
            and method_of(ksp) not in APPLY_ONCE
            and self._is_hopeless(pc, b, host)
        ):
            self._confirmation.halt()
        needs_trial = not controller.needs.may_vary and is_unproven(controller, ksp.rtol)
        if needs_trial and not self._takes_over(pc, 0):
            with b.getBuffer(readonly=True) as rhs:
                prove(controller, ksp.getOperators()[0], rhs, ksp.rtol)
        self._progress = Progress(controller.choice, host.target, ksp.max_it)

    def _takes_over(self, pc: PETSc.PC, iteration: int) -> bool:
        """If the units are to blame for a stall, the check's iteration will do better."""
        confirmation, host = self._confirmation, self._host
        if confirmation is None or host is None:
            return False
        apply = partial(self._apply_once, pc, transpose=host.is_transposed)
        is_open = not confirmation.is_halted and confirmation.may_halt(iteration + 1)
        if is_open and host.is_swamped(apply):
            confirmation.halt(iteration + 1)
        return confirmation.is_halted

    def _is_hopeless(self, pc: PETSc.PC, b: PETSc.Vec, host: HostSolve) -> bool:
        """Whether the residual cannot meet its target, as when an enclosed flow is not balanced."""
        controller, amat = self._ready(pc), pc.getOperators()[0]
        if amat.getTransposeNullSpace():  # PETSc takes that part out of b
            return False
        with b.getBuffer(readonly=True) as rhs:
            return imbalance(controller.system, rhs) > host.target

    def _host_has_ended(self, ksp: PETSc.KSP, failed: bool) -> None:
        controller, host, progress = self._memory.inverse, self._host, self._progress
        self._progress = None
        if host is None or progress is None:
            return
        host.end()
        if controller is None or not ksp.its or not math.isfinite(host.b_norm):
            return
        if self._confirmation and self._confirmation.is_halted:  # which says nothing of the PC
            controller.rate, controller.proven_iterations = 0.0, 0
            if self._overrun:
                with self._releasing_on_error():
                    controller.fall_back(self._overrun)
            return
        if host.is_flexible:
            progress.norms.append(ksp.getResidualNorm())
        else:  # its norms may be preconditioned ones, so take it to have met its target evenly
            end = max(host.target / (host.b_norm or 1.0), 1e-16)
            progress.norms += list(host.b_norm * np.geomspace(1, end, ksp.its + 1))
        controller.note_end(progress, failed)
        if self._confirmation and not host.is_flexible:
            controller.rate = self._confirmation.rate

    def _is_last_resort(self) -> bool:
        controller, host = self._memory.inverse, self._host
        return controller is None or not (host and host.is_flexible and controller.fallback())

    def _is_exact(self) -> bool:
        controller = self._memory.inverse
        return bool(controller and controller.drift is None and controller.choice.estimate.is_exact)

    def _end_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            super()._end_solve(pc, ksp, b, x)
        finally:
            host, self._host, self._progress = self._host, None, None
        if (controller := self._memory.inverse) is not None:
            controller.catch_up = None  # which holds the PC
        if host is None or controller is None or host.is_transposed or not ksp.its:
            return
        if ksp.getConvergedReason() > 0 and 0 < host.b_norm < math.inf:
            with x.getBuffer(readonly=True) as solution:
                controller.keep_solution(solution, host.b_norm)

    def _corrector(self, pc: PETSc.PC, amat: Operator, transposed: bool, limit: int) -> Corrector:
        controller, apply = self._ready(pc), partial(self._apply_once, pc)
        is_copy = self._system.is_amat and not self._system.is_behind(amat.mat)
        return AutoCorrector(controller, apply, amat, is_copy, transposed, limit)

    def _must_solve(self, pc: PETSc.PC, is_block: bool) -> bool:
        (method := HostMethod.of(pc)).notice_no_solve(pc, is_block)
        return method.applies_once

    # PETSc's hooks

    def create(self, pc: PETSc.PC) -> None:
        super().create(pc)
        accept_coordinates(pc)
        if self._schur is not None:
            self._memory.release()
            pc.compose(SCHUR_KEY, self._schur)

    @announces_errors
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        HostMethod.of(pc).notice_solve(method_of(ksp))
        super().preSolve(pc, ksp, b, x)


def _without(null_space: PETSc.NullSpace, values: np.ndarray) -> np.ndarray:
    values = values.copy()
    vector = wrap(values, Communicator(null_space.getComm()))
    null_space.remove(vector)
    vector.destroy()
    return values


def forecasts_of(context: Any) -> dict[str, tuple[float, bool]]:
    """If it is an AutoPC that has a matrix: for each strategy that suits that, the modelled seconds
    and whether it fits in memory."""
    controller, found = context._memory.inverse if isinstance(context, AutoPC) else None, {}
    if controller is not None:
        for strategy in STRATEGIES[1:]:
            with suppress(InputError):
                needs = Needs(may_vary=True, strategy=strategy)
                plan = Plan(controller.system, needs, controller.plan.memory)
                if plan.choice.method.strategy == strategy:
                    found[strategy] = plan.choice.seconds, plan.may_fit(plan.choice)
    return found
