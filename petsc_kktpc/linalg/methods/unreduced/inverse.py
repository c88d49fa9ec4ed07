"""Precondition a 3×3 interior-point system by way of the 2×2 one, K2, that it reduces to."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ....errors import FactorizationError, InputError
from ....runtime.context import Context
from ....runtime.matrix import Rows, read_rows
from ....runtime.parallel import Communicator
from ...system.blocks import Change, check_finite
from ...system.condensation import Condensation
from ...system.reader import HostSystem
from ...system.system import System
from ..exact.inverse import Inverse


class Reduction(Condensation):
    """Eliminates the bound multipliers. `row` and `column` list all the stored entries."""

    def __init__(
        self, comm: Communicator, multipliers: np.ndarray, row: np.ndarray, column: np.ndarray
    ) -> None:
        self._comm, self._first = comm, comm.offset(multipliers.size)
        self._row, self._column = row, column
        on_diagonal = column == row + self._first
        self._on, self._off = np.flatnonzero(on_diagonal), np.flatnonzero(~on_diagonal)
        super().__init__(comm, multipliers, row[self._off], column[self._off])

    def reduce(self, values: np.ndarray) -> Rows:
        """The local rows of K2."""
        self.diagonal = np.zeros(self.eliminated.size)
        self.diagonal[self._row[self._on]] = values[self._on]
        with self._comm.together():
            self._check(values)
        rows = read_rows(self.form(values[self._off], self.diagonal))
        check_finite(self._comm, rows, self._comm.offset(rows.count))
        return rows

    def _check(self, values: np.ndarray) -> None:
        inside = self._off[self.inside]
        for k in inside[values[inside] != 0][:1]:
            raise InputError(
                "the block of the bound multipliers must be diagonal, but has an entry in row "
                f"{self._first + self._row[k]}, column {self._column[k]}"
            )
        too_small = np.abs(self.diagonal) < np.finfo(float).tiny
        for i in np.flatnonzero(self.eliminated & too_small)[:1]:
            raise FactorizationError(
                f"row {self._first + i} is taken for a bound multiplier's, but its diagonal entry "
                "is zero: check the split into blocks, and that the iterate is inside its bounds"
            )


class UnreducedInverse(Inverse):
    """Eliminate the multipliers, apply a preconditioner for K2, and substitute back.

    `blocks` counts the multipliers among the dual unknowns. K2 has blocks of its own, in which
    new multipliers change only the diagonal, so that a seed outlives them.
    """

    blocks: HostSystem

    def __init__(
        self,
        blocks: HostSystem,
        context: Context,
        multipliers: np.ndarray,
        make_reduced: Callable[[System, Context], Inverse],
    ) -> None:
        super().__init__(blocks, context)
        self._reduction = Reduction(blocks.comm, multipliers, blocks.row, blocks.column)
        self._count = blocks.comm.count(multipliers.sum())
        try:
            is_primal = blocks.is_primal[~multipliers]
            self._reduced_blocks = HostSystem.split_as(blocks.comm, self._reduce(), is_primal)
            self.reduced = make_reduced(self._reduced_blocks, context)
        except Exception:
            self._reduction.destroy()
            raise

    def _reduce(self) -> Rows:
        return self._reduction.reduce(self.blocks.stored)  # a 2×2 matrix's signs mean nothing here

    def update(self, change: Change) -> None:
        if change != Change.PATTERN:
            change = self._reduced_blocks.load(
                self._reduce(), lambda reduced: (reduced.is_primal, "")
            )
        if change != Change.NOTHING:
            self.reduced.update(change)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._reduction.solve(rhs, self.reduced.apply)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(rhs)

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        return self._reduction.solve_transpose(rhs, self.reduced.apply_transpose)

    def expect_singular(self) -> None:
        self.reduced.expect_singular()

    def view(self, viewer: PETSc.Viewer) -> None:
        viewer.printfASCII(f"{self._count} of the dual unknowns are bound multipliers\n")
        self.reduced.view(viewer)

    def destroy(self) -> None:
        self.reduced.destroy()
        self._reduced_blocks.destroy()
        self._reduction.destroy()


class UnreducedDiagonalInverse(UnreducedInverse):
    """diag(M, |X|), where M is a symmetric preconditioner for K2 and X is the third block."""

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        reduction, x = self._reduction, np.empty(rhs.size)
        third = reduction.eliminated
        x[third] = rhs[third] / np.abs(reduction.diagonal[third])
        x[reduction.kept] = self.reduced.apply(rhs[reduction.kept])
        return x

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        with self.context.transposing():
            return self.solve(rhs)
