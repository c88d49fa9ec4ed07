"""The host's Krylov method during one solve, as a preconditioner can see and help it."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..linalg.selection.initial_guess import EarlierSolutions, Guess
from ..runtime import native
from ..runtime.context import inner_tolerance
from ..runtime.matrix import Operator, is_readable
from ..runtime.parallel import Communicator, noise

FLEXIBLE = ("fgmres", "pipefgmres", "gcr", "pipegcr", "fbcgs", "fbcgsr", "RecycledGCR")
# Their first application is to the residual itself, whose norm they have not published yet.
RESIDUAL_FIRST = "gcr", "pipegcr"
LOST_ORTHOGONALITY = 1e-9  # of the basis, from which on it is orthogonalised twice
REFINE_ALWAYS = 2  # PETSc's KSP_GMRES_CGS_REFINE_ALWAYS
MARGIN = 0.7  # of the target, that an inner iteration aims at
NEAR_ROUNDING = 1e-14  # a Krylov method hardly gets its residual below this share of the terms
FAR_ABOVE = 1e6  # terms of so many times the right-hand side are more than a fine mesh explains


def method_of(ksp: PETSc.KSP) -> str:
    method = ksp.getType()
    return type(ksp.getPythonContext()).__name__ if method == "python" else method


class HostSolve:
    """It lives from preSolve to postSolve.

    By default FGMRES orthogonalises once. Steps that gain very much or very little then spoil its
    basis, and it crawls until its restart, however good the preconditioner is. So the basis is
    watched, and orthogonalised twice for the rest of the solve from the first sign of that.
    """

    def __init__(self, ksp: PETSc.KSP, b: PETSc.Vec) -> None:
        self.ksp, self._comm, self._method = ksp, Communicator(ksp.getComm()), method_of(ksp)
        self.is_flexible = self._method in FLEXIBLE
        self.may_change = self.is_flexible or self._method == "SQMR"  # which then restarts
        # A pipelined method gets later applications by recurrences, which a guess would spoil.
        self.is_transposed, self._has_guessed = False, self._method.startswith("pipe")
        self._b, self.b_norm = b, b.norm()
        self._first_norm = self.b_norm
        self.target = max(ksp.rtol * self.b_norm, ksp.atol)
        ksp.setIterationNumber(0)  # -ksp_knoll applies the PC while it is still the last solve's
        self._iteration, self._basis_sum = -1, np.zeros(0)
        self._restart = native.gmres_restart(ksp) if self._method == "fgmres" else 0
        self._own_refinement: int | None = None
        self._awaits_knoll = ksp.getInitialGuessKnoll()

    @property
    def iterations_left(self) -> int:
        return self.ksp.max_it - max(self._iteration, 0)

    def tolerance(self) -> float | None:
        """For an inner iteration that would finish the solve, or None if there may be none."""
        if not self.is_flexible:
            return None
        return inner_tolerance(MARGIN * self.target / (self._residual_norm() or 1.0))

    def is_swamped(self, precondition: Callable[[np.ndarray], np.ndarray]) -> bool:
        """Whether some equations' terms are so large, in their units, that rounding them leaves
        the residual near its target. The method then stalls with any preconditioner."""
        with self._b.getBuffer(readonly=True) as rhs:
            x = precondition(rhs.copy()) * noise(np.arange(*self._b.getOwnershipRange()))
        operator = Operator(self._comm, self.ksp.getOperators()[0])
        try:
            terms = (operator.mult_transpose if self.is_transposed else operator.mult)(x)
        finally:
            operator.destroy()
        size = self._comm.sum(terms @ terms) ** 0.5
        return bool(max(self.target / NEAR_ROUNDING, FAR_ABOVE * self.b_norm) < size < np.inf)

    def is_making_guess(self) -> bool:
        """At an application: whether it is that of -ksp_knoll, before the iteration has begun."""
        awaited, self._awaits_knoll = self._awaits_knoll, False
        return bool(awaited)

    def new_residual_norm(self, rhs: np.ndarray) -> float | None:
        """At an application to `rhs`: the residual's norm, if an iteration has begun."""
        iteration = self.ksp.getIterationNumber()
        if iteration == self._iteration:
            return None
        self._iteration = iteration
        if self._restart and self._own_refinement is None:
            if iteration % self._restart == 0:
                self._basis_sum = rhs.copy()
            elif abs(self._comm.sum(self._basis_sum @ rhs)) > LOST_ORTHOGONALITY:
                self._refine()
            else:
                self._basis_sum += rhs
        if not iteration and self._method in RESIDUAL_FIRST:
            self._first_norm = self._comm.sum(rhs @ rhs) ** 0.5
        return self._residual_norm()

    def _residual_norm(self) -> float:
        is_unknown = self._method in RESIDUAL_FIRST and not self.ksp.getIterationNumber()
        return self._first_norm if is_unknown else self.ksp.getResidualNorm()

    def guess(self, solutions: EarlierSolutions, rhs: np.ndarray) -> Guess | None:
        """At the first application, what earlier solutions can do for `rhs`."""
        if self._has_guessed or self.is_transposed:
            return None
        self._has_guessed, amat = True, self.ksp.getOperators()[0]
        if not is_readable(amat):  # a matrix-free product may cost more than a guess is worth
            return None
        operator = Operator(self._comm, amat)
        try:
            return solutions.guess(operator.mult, rhs)
        finally:
            operator.destroy()

    def direction_after_change(self, rhs: np.ndarray) -> np.ndarray:
        """FGMRES takes any direction. After a stall, its next basis vector would be a poor one."""
        if self._method != "fgmres":
            return rhs
        self._refine()
        residual = self.ksp.buildResidual()
        rhs = residual.array_r / residual.norm()
        residual.destroy()
        return rhs

    def _refine(self) -> None:
        if self._own_refinement is None:
            self._own_refinement = native.swap_gram_schmidt_refinement(self.ksp, REFINE_ALWAYS)

    def end(self) -> None:
        if self._own_refinement is not None:
            native.swap_gram_schmidt_refinement(self.ksp, self._own_refinement)
