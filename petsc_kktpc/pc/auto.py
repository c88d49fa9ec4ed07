"""The preconditioner that chooses for itself."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linalg.auto.convergence import Progress
from ..linalg.auto.corrector import AutoCorrector
from ..linalg.auto.inverse import AutoInverse
from ..linalg.auto.level import imbalance
from ..linalg.auto.plan import SCHUR_TYPE, STRATEGY, Needs
from ..linalg.auto.report import explanation
from ..linalg.auto.strategies import Form
from ..linalg.auto.system import SCHUR_KEY
from ..linalg.saddle.partition import PRIMAL_KEY
from ..linalg.sequence.monitor import MONITOR
from ..linalg.verification.corrector import Corrector
from ..runtime.lifecycle import announces_errors
from ..runtime.matrix import Operator
from ..runtime.parallel import Communicator, wrap
from .base import PRIMAL_SIZE, RAISE, require_square
from .confirmation import APPLY_ONCE, VERIFY
from .host_solve import FLEXIBLE, HostSolve, method_of
from .verified import VerifiedPC

__all__ = ["AutoPC"]

METHOD_KEY = "kktpc_method"  # on the PC: the name of its Krylov method
NEEDS: dict[str | None, Needs] = {
    **dict.fromkeys((*FLEXIBLE, "", None), Needs(may_vary=True)),  # until the method is known
    **dict.fromkeys(
        ("minres", "symmlq", "cg", "cr", "fcg", "pipecg", "pipecr"), Needs(Form.DEFINITE)
    ),
    **dict.fromkeys(("preonly", "none", "richardson"), Needs(exact=True)),
    "SQMR": Needs(Form.SYMMETRIC),
}


class AutoPC(VerifiedPC[AutoInverse]):
    """Choose and build a preconditioner for [H Aᵀ; A −C] from the matrix alone.

    It takes the constraint preconditioner, a block preconditioner with multigrid on H, or a
    factorisation of the whole matrix. If that converges badly, it falls back on a more robust one:
    within the solve under a flexible Krylov method such as FGMRES, and otherwise between solves.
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
        `strategy`, `schur_type`, `monitor`, `verify`, `primal_size` and `raise`. Each is an
        option of docs/options.md without `pc_kkt_`, and the options database wins over it.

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

    def _read_options(self, pc: PETSc.PC) -> None:
        super()._read_options(pc)
        # PETSc sets a PC up before it names the Krylov method, so this saves a second set-up.
        database = PETSc.Options(pc.getOptionsPrefix())
        method = database.getString("ksp_type", pc.getAttr(METHOD_KEY) or "")
        if method == "python":
            method = database.getString("ksp_python_type", method).rpartition(".")[2]
        pc.setAttr(METHOD_KEY, method)

    def _follow_matrix(self, pc: PETSc.PC) -> None:
        memory, pmat, comm = self._memory, pc.getOperators()[1], Communicator(pc.getComm())
        require_square(comm, pmat)
        if self._primal is not None:
            pc.compose(PRIMAL_KEY, self._primal)
        if memory.inverse and comm.any(memory.inverse.system.size != pmat.getLocalSize()[0]):
            memory.release()
        memory.inverse = memory.inverse or AutoInverse(comm, memory.context)
        memory.inverse.follow(pc, self._needs(pc.getAttr(METHOD_KEY)))

    def _view_choice(self, inverse: AutoInverse, viewer: PETSc.Viewer) -> None:
        super()._view_choice(inverse, viewer)
        for line in explanation(inverse):
            viewer.printfASCII(f"  {line}\n".replace("%", " per cent"))

    def _apply_once(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool) -> np.ndarray:
        # PETSc removes the null space only for a preconditioner on the left.
        null_space = pc.getOperators()[0].getNullSpace()
        if null_space and transpose:
            return super()._apply(pc, _without(null_space, rhs), transpose)
        x = super()._apply(pc, rhs, transpose)
        return _without(null_space, x) if null_space else x

    def _apply(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        inverse, host, progress = self._ready(pc), self._host, self._progress
        inverse.context.tolerance = host.tolerance() if host else None
        if host is None or progress is None:
            return self._apply_once(pc, rhs, transpose)
        host.is_transposed |= transpose
        if not host.is_flexible or host.is_making_guess():
            return self._apply_once(pc, rhs, transpose)
        if (norm := host.new_residual_norm(rhs)) is not None:
            progress.norms.append(norm)
        if self._is_exact():
            return self._apply_once(pc, rhs, transpose)
        complaint = progress.complaint(inverse.rival) if inverse.rival else ""
        if complaint and self._takes_over(pc, host.ksp.getIterationNumber()):
            return self._apply_once(pc, rhs, transpose)
        if not complaint:
            guess = host.guess(inverse.solutions, rhs)
            if guess is None:
                x = self._apply_once(pc, rhs, transpose)
            else:
                x = guess.x + self._apply_once(pc, guess.residual, transpose)
                progress.norms[0] *= guess.reduction
            sound = math.isfinite(inverse.system.comm.sum(x.sum()))
            if sound or inverse.rival is None or not math.isfinite(host.b_norm):
                return x
            complaint = "it gave a NaN"
        inverse.note_progress(progress, given_up=True)
        self._fall_back(inverse, complaint)
        self._progress = Progress(inverse.choice, host.target, host.iterations_left)
        self._progress.norms += progress.norms[-1:]
        return self._apply(pc, rhs if transpose else host.direction_after_change(rhs), transpose)

    def _symmetrizer(self, pc: PETSc.PC) -> np.ndarray | None:
        return self._ready(pc).system.row_scale

    def _fall_back(self, inverse: AutoInverse, why: str) -> None:
        try:
            inverse.fall_back(why)
        except BaseException:
            self._memory.release()
            raise

    def _needs(self, method: str | None) -> Needs:
        needs = NEEDS.get(method, Needs())
        return needs._replace(may_vary=True) if method in APPLY_ONCE and self._verifies else needs

    def _begin_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        self._host = self._progress = None
        super()._begin_solve(pc, ksp, b, x)
        if self._memory.failure:
            return
        method, inverse, host = method_of(ksp), self._ready(pc), HostSolve(ksp, b)
        inverse.meet(self._needs(method))
        inverse.prepare_solve()
        self._host = host
        if self._confirmation and method not in APPLY_ONCE and self._is_hopeless(pc, b, host):
            self._confirmation.halt()
        if not inverse.needs.may_vary and inverse.needs_trial and not self._takes_over(pc, 0):
            inverse.try_out(ksp.getOperators()[0], b, ksp.rtol)
        self._progress = Progress(inverse.choice, host.target, ksp.max_it)

    def _takes_over(self, pc: PETSc.PC, iteration: int) -> bool:
        """If the units are to blame for a stall, the check's iteration will do better."""
        confirmation, host = self._confirmation, self._host
        if confirmation is None or host is None:
            return False
        apply = partial(self._apply_once, pc, transpose=host.is_transposed)
        if not confirmation.is_halted and host.is_swamped(apply):
            confirmation.halt(iteration + 1)
        return confirmation.is_halted

    def _is_hopeless(self, pc: PETSc.PC, b: PETSc.Vec, host: HostSolve) -> bool:
        """Whether the residual cannot meet its target, as when an enclosed flow is not balanced."""
        inverse, amat = self._ready(pc), pc.getOperators()[0]
        if amat.getTransposeNullSpace():  # PETSc takes that part out of b
            return False
        with b.getBuffer(readonly=True) as rhs:
            return imbalance(inverse.measured, rhs) > host.target

    def _host_has_ended(self, ksp: PETSc.KSP, failed: bool) -> None:
        inverse, host, progress = self._memory.inverse, self._host, self._progress
        self._progress = None
        if host is None or progress is None:
            return
        host.end()
        if inverse is None or not ksp.its or not math.isfinite(host.b_norm):
            return
        if self._confirmation and self._confirmation.is_halted:  # which says nothing of the PC
            inverse.rate, inverse.proven_iterations = 0.0, 0
            return
        if host.is_flexible:
            progress.norms.append(ksp.getResidualNorm())
        else:  # its norms may be preconditioned ones, so take it to have met its target evenly
            end = max(host.target / (host.b_norm or 1.0), 1e-16)
            progress.norms += list(host.b_norm * np.geomspace(1, end, ksp.its + 1))
        inverse.note_end(progress, failed)
        if self._confirmation and not host.is_flexible:
            inverse.rate = self._confirmation.rate

    def _is_last_resort(self) -> bool:
        inverse, host = self._memory.inverse, self._host
        return inverse is None or inverse.rival is None or not (host and host.is_flexible)

    def _is_exact(self) -> bool:
        inverse = self._memory.inverse
        return inverse is not None and inverse.rival is None and inverse.choice.strategy == "direct"

    def _end_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        try:
            super()._end_solve(pc, ksp, b, x)
        finally:
            host, self._host, self._progress = self._host, None, None
        inverse = self._memory.inverse
        if host is None or inverse is None or host.is_transposed or not ksp.its:
            return
        if ksp.getConvergedReason() > 0 and 0 < host.b_norm < math.inf:
            with x.getBuffer(readonly=True) as solution:
                inverse.keep_solution(solution, host.b_norm)

    def _corrector(self, pc: PETSc.PC, amat: Operator, transposed: bool, limit: int) -> Corrector:
        return AutoCorrector(
            self._ready(pc), partial(self._apply_once, pc), amat, transposed, limit
        )

    def _must_solve(self, pc: PETSc.PC, is_block: bool) -> bool:
        method = pc.getAttr(METHOD_KEY)
        if method not in APPLY_ONCE and (not is_block or method == "hpddm"):  # which iterates
            return False
        if self._memory.inverse is not None:
            self._memory.inverse.meet(self._needs("preonly"))
        return True

    # PETSc's hooks

    def create(self, pc: PETSc.PC) -> None:
        super().create(pc)
        if self._schur is not None:
            self._memory.release()
            pc.compose(SCHUR_KEY, self._schur)

    @announces_errors
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        pc.setAttr(METHOD_KEY, method_of(ksp))
        super().preSolve(pc, ksp, b, x)


def _without(null_space: PETSc.NullSpace, values: np.ndarray) -> np.ndarray:
    values = values.copy()
    vector = wrap(values, Communicator(null_space.getComm()))
    null_space.remove(vector)
    vector.destroy()
    return values


def direct_forecast(context: Any) -> tuple[float, bool] | None:
    """The modelled seconds of factoring all of K, and whether that fits, if an AutoPC knows."""
    inverse = context._memory.inverse if isinstance(context, AutoPC) else None
    if inverse is None:
        return None
    return inverse.planner.direct_cost.seconds, inverse.planner.direct_fits
