"""What the preconditioners that follow K's blocks from matrix to matrix have in common."""

from contextlib import suppress
from functools import partial
from typing import Any, ClassVar

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, InputError
from ..linalg.complement.inverse import ComplementInverse
from ..linalg.constraint.inverse import Inverse
from ..linalg.saddle.blocks import Blocks, Change, OwnBlocks, check_finite
from ..linalg.saddle.foreign_blocks import ForeignBlocks
from ..linalg.saddle.hints import find_hints
from ..linalg.saddle.partition import PRIMAL_KEY, find_split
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

    def blocks(self, pc: PETSc.PC) -> Blocks:
        """The blocks of the PC's matrix, for Krylov methods that use them. Collective.

        Parameters
        ----------
        pc : PETSc.PC
            The PC that has this context. It is set up if need be.

        Returns
        -------
        Blocks
            The context's own, which the caller must not destroy.
        """
        return self._ready(pc).blocks

    def _make_inverse(self, blocks: Blocks, context: Context) -> Inverse:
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
        change = self._load_blocks(pc) if memory.lent is None else memory.lent.take_change()
        if memory.inverse is None:
            blocks, change = memory.lent or memory.blocks, Change.PATTERN
            assert blocks is not None
            if not all(map(memory.context.factors, INNER_PREFIXES)):
                blocks.primal_hints = find_hints(blocks.comm, pc, blocks.is_primal)
                blocks.dual_hints = find_hints(blocks.comm, pc, ~blocks.is_primal)
            memory.inverse = self._make_inverse(blocks, memory.context)
        if any(mat.getNullSpace() for mat in pc.getOperators()):
            memory.inverse.expect_singular()
        if change != Change.NOTHING:
            memory.inverse.update(change)

    def _load_blocks(self, pc: PETSc.PC) -> Change:
        """Copy a host's Pmat, and see how it differs from the last."""
        memory, pmat = self._memory, _source(pc)
        blocks = memory.blocks
        comm = blocks.comm if blocks else Communicator(pc.getComm())
        rows = self._read_matrix(pc, comm)
        check_finite(comm, rows, blocks.first if blocks else comm.offset(rows.count))
        if blocks and not blocks.fits(rows):
            blocks = None
        # Another matrix object may bring its own split. Addresses repeat on some ranks only.
        if not blocks or comm.any(pmat.handle != memory.pmat_handle):
            if self._primal is not None:
                pc.compose(PRIMAL_KEY, self._primal)
            is_primal, memory.split_source = self._find_split(pc, comm, rows)
            memory.pmat_handle = pmat.handle
            if not blocks or comm.any((is_primal != blocks.is_primal).any()):
                return self._start_blocks(comm, rows, is_primal)
        change, freed = blocks.load(rows.values), blocks.take_freed_rows()
        # The sign of a fixed row, such as a pinned pressure's, may have put it in the wrong block.
        if comm.any(freed.any()):
            with suppress(InputError):
                is_primal = np.where(freed, self._find_split(pc, comm, rows)[0], blocks.is_primal)
                if comm.any((is_primal != blocks.is_primal).any()):
                    return self._start_blocks(comm, rows, is_primal)
        return change

    def _start_blocks(self, comm: Communicator, rows: Rows, is_primal: np.ndarray) -> Change:
        self._memory.release()
        self._memory.blocks = ForeignBlocks(comm, rows, is_primal)
        return Change.PATTERN

    def _symmetrizer(self, pc: PETSc.PC) -> np.ndarray | None:
        blocks = self.blocks(pc)
        return blocks.symmetrizer if isinstance(blocks, ForeignBlocks) else None

    def _corrector(self, pc: PETSc.PC, amat: Operator, transposed: bool, limit: int) -> Corrector:
        rate = self._confirmation.rate if self._confirmation else 0.0
        return FixedCorrector(self.blocks(pc), partial(self._apply, pc), amat, transposed, rate)

    def _view_choice(self, inverse: Inverse, viewer: PETSc.Viewer) -> None:
        super()._view_choice(inverse, viewer)
        blocks, stats = inverse.blocks, self.stats
        viewer.printfASCII(
            f"  {blocks.n} primal and {blocks.m} dual unknowns, from {self._memory.split_source}\n"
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


def lend_blocks(context: Any, blocks: OwnBlocks) -> bool:
    """Have a PC's Python context follow these blocks and not read its Pmat, if it can."""
    if not (isinstance(context, SaddlePointPC) and context._BORROWS_BLOCKS):
        return False
    context._memory.lent, context._memory.split_source = blocks, "the QP solver"
    return True
