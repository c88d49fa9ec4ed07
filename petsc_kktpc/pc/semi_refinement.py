"""Gould's preconditioner for penalty and barrier systems."""

from contextlib import nullcontext
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.methods.exact.inverse import FACTORIZATION, PIVOTING, Inverse
from ..linalg.methods.penalty.operator import HOW_TO_ATTACH, Parts
from ..linalg.methods.penalty.rows import PenaltyRows
from ..linalg.methods.penalty.semi_refinement import SemiRefinedInverse
from ..linalg.system.hessian import HESSIAN
from ..linalg.system.system import System
from ..runtime.context import Context
from ..runtime.lifecycle import announces_errors
from ..runtime.matrix import Rows
from ..runtime.parallel import Communicator
from .base import PRIMAL_SIZE, RAISE
from .saddle_point import SaddlePointPC

__all__ = ["SemiRefinementPC"]


class SemiRefinementPC(SaddlePointPC):
    """Precondition H + AᵀD⁻¹A with W = M + AᵀD⁻¹A, where M is a cheap stand-in for H.

    W is never formed. W⁻¹g is the r of this system, semi-refined when s swamps r::

        [M  Aᵀ] [r] = [g]
        [A  −D] [s]   [0]

    Pmat is a `penalty_operator`, or the assembled [H Aᵀ; A −D], for which the whole of (r, s)
    is returned. The parts of a penalty operator are followed without a call to setOperators.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns of an assembled Pmat, by their global numbers.
    **settings
        `primal_size`, `hessian`, `factorization` and `pivoting`. Each is an option of
        docs/options.md without `pc_kkt_`, and the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.
    FactorizationError
        At set-up, if the matrix's values allow no preconditioner.

    References
    ----------
    .. [1] N. I. M. Gould, Iterative methods for ill-conditioned linear systems from optimization,
       1998.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import SemiRefinementPC, penalty_operator
    >>> H = PETSc.Mat().createDense(2, array=[[2, 0], [0, 4]]).convert("aij")
    >>> A = PETSc.Mat().createDense((1, 2), array=[[1, -1]]).convert("aij")
    >>> K = penalty_operator(H, A, PETSc.Vec().createWithArray([1e-8]))
    >>> pc = PETSc.PC().createPython(SemiRefinementPC())
    >>> pc.setOperators(K)
    >>> x, b = K.createVecs()
    >>> b.array = 2, 4
    >>> pc.apply(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0]
    """

    OPTIONS = (PRIMAL_SIZE, HESSIAN, FACTORIZATION, PIVOTING, RAISE)

    @announces_errors
    def __init__(self, primal: PETSc.IS | None = None, **settings: Any) -> None:
        super().__init__(primal, **settings)
        self._rows: PenaltyRows | None = None  # None for an assembled Pmat

    def inverse(self, pc: PETSc.PC) -> SemiRefinedInverse:
        """The solves for the present values of the PC's matrix, for PenaltyCG. Collective.

        Parameters
        ----------
        pc : PETSc.PC
            The PC that has this context. It is set up if need be.

        Returns
        -------
        SemiRefinedInverse
            The context's own, which the caller must not destroy.
        """
        inverse = self._ready(pc)
        assert isinstance(inverse, SemiRefinedInverse)
        return inverse

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        return SemiRefinedInverse(blocks, context)

    @property
    def _has_standard_signs(self) -> bool:
        return self._rows is not None

    def _read_matrix(self, pc: PETSc.PC, comm: Communicator) -> Rows:
        amat, pmat = pc.getOperators()
        if (parts := Parts.attached_to(pmat)) is None:
            self._rows = None
            if pmat.getType() in ("python", "shell") or Parts.attached_to(amat):
                raise InputError(f"Pmat is not a penalty operator: {HOW_TO_ATTACH}")
            return super()._read_matrix(pc, comm)
        parts.check(pmat)
        if self._rows is None or comm.any(not self._rows.has_matrices(parts)):
            self._rows = PenaltyRows(comm, parts)
        return self._rows.with_penalties(parts.d)

    def _find_split(self, pc: PETSc.PC, comm: Communicator, rows: Rows) -> tuple[np.ndarray, str]:
        if self._rows is None:
            return super()._find_split(pc, comm, rows)
        return self._rows.is_primal, "the penalty operator"

    def _ready(self, pc: PETSc.PC) -> Inverse:
        # A change in a part leaves the operator's state alone, so PETSc does not call setUp.
        inverse, parts = self._memory.inverse, Parts.attached_to(pc.getOperators()[1])
        if inverse is not None and parts is not None:
            stale = self._rows is None or not self._rows.is_current(parts)
            if inverse.blocks.comm.any(stale):
                self._set_up(pc)
        return super()._ready(pc)

    def _apply(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if Parts.attached_to(pc.getOperators()[1]) is None:
            return super()._apply(pc, rhs, transpose)
        inverse = self.inverse(pc)
        state = np.zeros(inverse.blocks.size)
        state[: rhs.size] = rhs
        self.stats.applications += 1
        direction = inverse.context.transposing() if transpose else nullcontext()
        with self.stats.timing("apply"), direction:
            return inverse.solve(state)[: rhs.size]

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() == PETSc.Viewer.Type.ASCII:
            viewer.printfASCII(f"  semi-refinements: {self.stats.semi_refinements}\n")
        super().view(pc, viewer)

    def reset(self, pc: PETSc.PC) -> None:
        self._rows = None
        super().reset(pc)
