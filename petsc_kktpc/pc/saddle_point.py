"""What the preconditioners that follow K's blocks from matrix to matrix have in common."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, InputError
from ..linalg.methods.complement.inverse import ComplementInverse
from ..linalg.methods.exact.inverse import Inverse
from ..linalg.system.blocks import Change
from ..linalg.system.hints import find_hints
from ..linalg.system.partition import PRIMAL_KEY, find_split
from ..linalg.system.reader import HostSystem
from ..linalg.system.system import LentSystem, System
from ..linalg.verification.corrector import Corrector, FixedCorrector
from ..runtime import native
from ..runtime.context import FLEXIBLE_KEY, INNER_PREFIXES, Context
from ..runtime.matrix import Operator, Rows, is_readable, read_rows
from ..runtime.parallel import Communicator
from .base import require_square
from .verified import VerifiedPC


class SaddlePointPC(VerifiedPC[Inverse]):
    """A subclass lists its OPTIONS and makes an Inverse."""

    KEEPS_CONSTRAINTS: ClassVar[bool] = False  # its second block row is always that of K
    _BORROWS_BLOCKS: ClassVar[bool] = False  # see lend_blocks

    def blocks(self, pc: PETSc.PC) -> System:
        """The blocks of the PC's matrix, for Krylov methods that use them. Collective.

        Parameters
        ----------
        pc : PETSc.PC
            The PC that has this context. It is set up if need be.

        Returns
        -------
        System
            The context's own, which the caller must not destroy.
        """
        return self._ready(pc).blocks

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        raise NotImplementedError

    def _read_matrix(self, pc: PETSc.PC, comm: Communicator) -> Rows:
        pmat = _source(pc)
        require_square(comm, pmat)
        return read_rows(pmat, "Pmat", comm)

    def _find_split(self, pc: PETSc.PC, comm: Communicator, rows: Rows) -> tuple[np.ndarray, str]:
        context = self._memory.context
        return find_split(comm, pc, rows, context.settings["primal_size"], context.prefix)

    def _follow_matrix(self, pc: PETSc.PC) -> None:
        memory = self._memory
        has_history = memory.inverse is not None and memory.lent is None
        try:
            self._build_or_update(pc)
        except (InputError, FactorizationError) as failure:
            if not has_history:
                raise
            # What was learnt from earlier matrices, such as the split, may not suit this one.
            memory.release()
            try:
                self._build_or_update(pc)
            except (InputError, FactorizationError):
                raise failure from None

    def _build_or_update(self, pc: PETSc.PC) -> None:
        memory = self._memory
        memory.context.flexible = bool(pc.getAttr(FLEXIBLE_KEY))
        change = self._load(pc) if memory.lent is None else memory.lent.take_change()
        if memory.inverse is not None and change > Change.CONSTRAINTS:
            inverse, memory.inverse = memory.inverse, None
            inverse.destroy()
        if memory.inverse is None:
            system, change = memory.lent or memory.system, Change.PATTERN
            assert system is not None
            if not all(map(memory.context.factors, INNER_PREFIXES)):
                system.primal_hints = find_hints(system.comm, pc, system.is_primal)
                system.dual_hints = find_hints(system.comm, pc, ~system.is_primal)
            memory.inverse = self._make_inverse(system, memory.context)
        if any(mat.getNullSpace() for mat in pc.getOperators()):
            memory.inverse.expect_singular()
        if change != Change.NOTHING:
            memory.inverse.update(change)

    def _load(self, pc: PETSc.PC) -> Change:
        memory = self._memory
        memory.system = system = memory.system or HostSystem(Communicator(pc.getComm()))
        if self._primal is not None:
            pc.compose(PRIMAL_KEY, self._primal)
        return system.load(
            self._read_matrix(pc, system.comm),
            lambda _: self._find_split(pc, system.comm, system.K.rows),
            _source(pc).handle,
            self._has_standard_signs,
        )

    @property
    def _has_standard_signs(self) -> bool:
        """Whether the matrix that was just read is known to have them, even if H is negative."""
        return False

    def _symmetrizer(self, pc: PETSc.PC) -> np.ndarray | None:
        return self.blocks(pc).row_scale

    def _corrector(self, pc: PETSc.PC, amat: Operator, transposed: bool, limit: int) -> Corrector:
        rate = self._confirmation.rate if self._confirmation else 0.0
        return FixedCorrector(self.blocks(pc), partial(self._apply, pc), amat, transposed, rate)

    def _view_choice(self, inverse: Inverse, viewer: PETSc.Viewer) -> None:
        super()._view_choice(inverse, viewer)
        blocks, stats = inverse.blocks, self.stats
        viewer.printfASCII(
            f"  {blocks.n} primal and {blocks.m} dual unknowns, from {blocks.source}\n"
            f"  {stats.route} route, by {stats.backend or 'scaling alone'}\n"
        )


def _source(pc: PETSc.PC) -> PETSc.Mat:
    """Pmat, or with -pc_use_amat an Amat whose entries can be read."""
    amat, pmat = pc.getOperators()
    return amat if native.pc_flag(pc, "PCGetUseAmat") and is_readable(amat) else pmat


def own_weights(context: Any) -> np.ndarray | None:
    """Those of the norm in which a PC's inner iteration measures residuals, if it has one."""
    inverse = context._memory.inverse if isinstance(context, SaddlePointPC) else None
    return inverse.weights if isinstance(inverse, ComplementInverse) else None


def set_target(context: Any, target: float | None) -> None:
    """Let that iteration stop at this norm, in applications outside a Krylov method."""
    context._memory.context.target = target


def lend_blocks(context: Any, blocks: LentSystem) -> bool:
    """Have a PC's Python context follow these blocks and not read its Pmat, if it can."""
    if not (isinstance(context, SaddlePointPC) and context._BORROWS_BLOCKS):
        return False
    context._memory.lent = blocks
    return True
