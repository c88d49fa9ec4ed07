"""Before a solve that cannot change its preconditioner, iterate until the outcome is clear."""

import numpy as np
from petsc4py import PETSc

from ...runtime.parallel import wrap
from .controller import Controller
from .convergence import LEAST_ITERATIONS, Progress

TRIAL_LIMIT = 1000
MOST_SHORT_TRIALS = 3  # so many easy right-hand sides show an easy matrix
SAME_RTOL = 0.1  # a trial also speaks for a tolerance that is tighter by this factor


def is_unproven(controller: Controller, rtol: float) -> bool:
    return rtol < SAME_RTOL * controller.proven_rtol and controller.fallback() is not None


def prove(controller: Controller, amat: PETSc.Mat, b: np.ndarray, rtol: float) -> None:
    """Fall back until a method converges well. An easy right-hand side proves nothing."""
    comm = controller.system.comm
    while is_unproven(controller, rtol):
        if not 0 < (norm := comm.sum(b @ b) ** 0.5) < np.inf:
            return
        progress = Progress(controller.choice, rtol * norm, TRIAL_LIMIT)
        complaint = _trial(controller, amat, b, progress)
        if complaint and controller.fallback(is_final=True):
            controller.fall_back(f"in a trial, {complaint}")
            continue
        is_long = len(progress.norms) > min(LEAST_ITERATIONS, controller.choice.iterations / 2)
        controller.short_trials += not is_long
        if is_long or controller.short_trials >= MOST_SHORT_TRIALS:
            controller.proven_rtol = rtol
        return


def _trial(controller: Controller, amat: PETSc.Mat, b: np.ndarray, progress: Progress) -> str:
    complaints = []

    def test(ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
        progress.norms.append(norm)
        complaints.append(controller.reason_against(progress.complaint))
        is_clear = iteration >= LEAST_ITERATIONS and not controller.reason_against(progress.doubt)
        return bool(complaints[-1]) or is_clear or not progress.forecast()

    ksp, rhs = PETSc.KSP().create(amat.getComm()), wrap(b.copy(), controller.system.comm)
    pc, x = PETSc.PC().createPython(_Borrowed(controller), amat.getComm()), rhs.duplicate()
    try:
        ksp.setOptionsPrefix("kktpc_trial_")  # keeps the host's viewers out
        ksp.setType("fgmres")
        ksp.setPC(pc)
        ksp.setOperators(amat)
        ksp.setTolerances(max_it=TRIAL_LIMIT)
        ksp.setConvergenceTest(test)
        ksp.solve(rhs, x)
        broke_down = ksp.getConvergedReason() < 0
    finally:
        for made in (ksp, pc, rhs, x):
            made.destroy()
    return "the Krylov method failed" if broke_down else "".join(complaints[-1:])


class _Borrowed:
    """The context of a trial's PC."""

    def __init__(self, controller: Controller) -> None:
        self._controller = controller

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as rhs, y as result:
            result[:] = self._controller.apply(rhs)
