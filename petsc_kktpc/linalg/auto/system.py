"""A host's matrix in the form [H Aᵀ; A −C], with its blocks as PETSc matrices.

It learns signs and symmetry from a few products, because a pass over the entries in NumPy costs
as much as an iteration of multigrid.
"""

from collections.abc import Callable
from contextlib import ExitStack
from enum import IntEnum
from functools import cached_property
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...runtime.context import Context
from ...runtime.matrix import Matrix, Operator, Rows, is_readable, read_rows
from ...runtime.parallel import Communicator, fetch, noise, selector, wrap
from ..saddle.blocks import check_finite
from ..saddle.fixed_rows import FixedRows
from ..saddle.hints import find_hints, named_fields
from .split import find_any_split

SCHUR_KEY = "kktpc_schur"  # the name under which the user's approximation of S is attached
ROUNDING = 1e-9  # an unsymmetry that is no more than this, relative to the block
FEW_ENTRIES = 0.02  # a pattern whose size has changed by less than this share counts as the same

Owned = TypeVar("Owned", bound=Operator)


class Change(IntEnum):
    """What is new in a matrix. Only new values let an old preconditioner serve."""

    VALUES = 0
    SYMMETRY = 1
    PATTERN = 2
    SPLIT = 3


class SaddleSystem:
    """`K` is a copy of Amat, or of Pmat if Amat cannot be read. Its rows are multiplied by
    `row_scale`, and the columns of its fixed rows have moved to `fixed_columns`.

    A Pmat of its own gives H, and its second diagonal block is taken for an approximation of S.
    """

    symmetric: bool
    _handles: tuple[int, int]

    def __init__(self, comm: Communicator, context: Context) -> None:
        self.comm, self._context = comm, context
        self._stack = ExitStack()  # of what belongs to the present matrix
        self._signs: np.ndarray | None = None

    def read(self, pc: PETSc.PC) -> Change:
        """Take the PC's present matrices, whose layout must be that of any earlier ones."""
        comm, (amat, pmat), first_time = self.comm, pc.getOperators(), self._signs is None
        self._stack.close()
        for block in ("H", "A", "At", "C", "h_diagonal"):
            vars(self).pop(block, None)
        separate = comm.any(amat != pmat)
        self.is_amat = not separate or is_readable(amat)
        change = self._load(amat if separate and self.is_amat else pmat)
        K = self.K
        schur = next((s for o in (pc, pmat, amat) if (s := o.query(SCHUR_KEY)) is not None), None)
        if schur is not None and not isinstance(schur, PETSc.Mat):
            raise InputError(f"{SCHUR_KEY} must be a PETSc Mat, not {type(schur).__name__}")

        self._find_fixed_rows()
        signs = np.where(self.fixed, 2, np.sign(self.diagonal)).astype(np.int8)
        handles = amat.handle, pmat.handle
        if first_time or comm.any(handles != self._handles) or self._has_other_signs(signs):
            change = max(change, self._split(pc, schur, first_time))
        self._signs, self._handles, self._amat_state = signs, handles, amat.stateGet()
        was_symmetric = first_time or self.symmetric
        self._normalize_rows()
        if was_symmetric and not self.symmetric:
            change = max(change, Change.SYMMETRY)
        self.user_schur: Matrix | None = None
        self.schur_source = ""
        self._h_source = K
        if separate and self.is_amat:
            self._take_from_pmat(pmat)
        if schur is not None:
            self._take_schur(schur, SCHUR_KEY)
        return change

    def _load(self, mat: PETSc.Mat) -> Change:
        rows, before = self._rows_of(mat), vars(self).get("K")
        if before is not None and before.has_pattern(rows):
            before.set_values(rows.values)
            return Change.VALUES
        self.K = K = Matrix(self.comm, rows, rows.count)
        if before is None:
            self.size, self.first = K.local_rows, K.mat.getOwnershipRange()[0]
            self._noise = noise(self.first + np.arange(self.size))
            return Change.PATTERN
        before.destroy()
        # Hosts that drop zeros change a few entries' places each time.
        few = abs(K.nonzeros - before.nonzeros) < FEW_ENTRIES * K.nonzeros - 1
        return Change.VALUES if few else Change.PATTERN

    def _has_other_signs(self, signs: np.ndarray) -> bool:
        """A few entries of a Jacobian's diagonal may turn negative, and stay in their block."""
        assert self._signs is not None
        others, flips = self.comm.sum(
            [(np.abs(signs) != np.abs(self._signs)).sum(), (signs != self._signs).sum()]
        )
        return bool(others or flips > FEW_ENTRIES * self.K.shape[0])

    def _split(self, pc: PETSc.PC, schur: PETSc.Mat | None, first_time: bool) -> Change:
        comm = self.comm
        is_primal, self.source = find_any_split(
            self.K, pc, self._context, self.fixed, schur.getSize()[0] if schur else None
        )
        differs = first_time or comm.any(
            ((is_primal != self.is_primal) | (self.fixed != (self._signs == 2))).any()
        )
        self.is_primal: np.ndarray = is_primal
        self.primal, self.dual = selector(is_primal), selector(~is_primal)
        self.local_n = int(is_primal.sum())
        self.n = comm.count(self.local_n)
        self.m = self.K.shape[0] - self.n
        if not self.n:
            raise InputError("no unknown is marked as primal")
        self.hints, self.named_fields = find_hints(comm, pc, is_primal), named_fields(comm, pc)
        return Change.SPLIT if differs else Change.VALUES

    def is_copy_of(self, amat: PETSc.Mat) -> bool:
        """Not if the host has changed it since, and keeps the old preconditioner. Collective."""
        has_changed = (amat.handle, amat.stateGet()) != (self._handles[0], self._amat_state)
        return self.is_amat and not self.comm.any(has_changed)

    def own(self, operator: Owned) -> Owned:
        """Have it destroyed when the next matrix is read."""
        self._stack.callback(operator.destroy)
        return operator

    def _rows_of(self, mat: PETSc.Mat, name: str = "Pmat") -> Rows:
        rows = read_rows(mat, name, self.comm)
        check_finite(self.comm, rows, mat.getOwnershipRange()[0])
        return rows

    def _copy(self, mat: PETSc.Mat, name: str = "Pmat") -> Matrix:
        return self.own(Matrix(self.comm, self._rows_of(mat, name), mat.getLocalSize()[1]))

    def _find_fixed_rows(self) -> None:
        K, x = self.K, 2 + self._noise
        self.diagonal = K.diagonal_or_zero()
        alone = self.diagonal * x
        dominant = (K.mult(x) == alone) & (alone != 0)
        if self._signs is None or self.comm.any((dominant != self._dominant).any()):
            self._dominant: np.ndarray = dominant
            self.fixed = dominant & ~self._dominates_by_units(dominant)
        self.fixed_columns: Matrix | None = None
        if not self.comm.any(self.fixed.any()):
            return
        if self.comm.any((K.mult_transpose(x) != alone)[self.fixed].any()):
            rows = K.rows
            moved = FixedRows(self.comm, rows.row_numbers(), rows.columns, rows.values, self.size)
            if moved.columns is not None:
                self.fixed_columns = self.own(moved.columns)
                rows.values[moved.entries] = 0.0
                K.set_values(rows.values)

    def _dominates_by_units(self, dominant: np.ndarray) -> np.ndarray:
        """A penalty drowns couplings within its own block. If only those to the other block are
        lost in rounding, the cause is the units, and the row is an ordinary one."""
        rows, numbers, signs = self.K.rows, np.flatnonzero(dominant), np.sign(self.diagonal)
        owner, entries = rows.take(numbers)
        row, column = numbers[owner], rows.columns[entries]
        couples = (rows.values[entries] != 0) & (column != row + self.first)
        row, others = row[couples], fetch(self.comm, signs, column[couples])
        is_coupled = np.zeros(self.size, bool)
        is_coupled[row] = True
        is_coupled[row[others == signs[row]]] = False
        return is_coupled

    def _normalize_rows(self) -> None:
        """Make H's diagonal positive, and A as near to the transpose of Aᵀ as one factor can."""
        comm, K, primal, dual, free = self.comm, self.K, self.primal, self.dual, ~self.fixed
        size = np.sqrt(np.where(self.diagonal != 0, np.abs(self.diagonal), 1.0))
        x = np.where(self.is_primal & free, self._noise / size, 0.0)
        product, transposed = K.mult(x), K.mult_transpose(x)
        lower, upper = product[dual], transposed[dual]
        Hx, skew = product[primal] / size[primal], (product - transposed)[primal] / size[primal]
        votes, along, square, h_square, skew_square = comm.sum(
            [
                np.sign(self.diagonal * free)[primal].sum(),
                lower @ upper,
                upper @ upper,
                Hx @ Hx,
                skew @ skew,
            ]
        )
        ratio = along / square if abs(along) > 0 else 1.0
        ratio = np.sign(ratio) if abs(abs(ratio) - 1) < ROUNDING else ratio
        sign = -1.0 if votes < 0 else 1.0
        self.skewness = (skew_square / h_square) ** 0.5 / 2 if h_square else 0.0
        scale = np.where(self.is_primal, sign, sign / ratio)
        scale[self.fixed] = (np.where(self.is_primal, 1, -1) * np.sign(self.diagonal))[self.fixed]
        self.row_scale = scale if comm.any((scale != 1).any()) else None
        if self.row_scale is not None:
            K.set_values(K.rows.values * K.rows.spread(scale))
            self.diagonal = self.diagonal * scale
        mismatch = lower - ratio * upper
        self.symmetric_constraints = (
            comm.sum(mismatch @ mismatch) <= ROUNDING**2 * square * ratio**2
        )
        if self.symmetric_constraints and self.m:
            y = self._noise[dual]
            Cy, Cty = self.C.mult(y), self.C.mult_transpose(y)
            wrong, whole = comm.sum([(Cy - Cty) @ (Cy - Cty), Cy @ Cy])
            self.symmetric_constraints = wrong <= ROUNDING**2 * whole
        self.symmetric = self.symmetric_constraints and self.skewness <= ROUNDING

    def _take_from_pmat(self, pmat: PETSc.Mat) -> None:
        P = self._copy(pmat)
        diagonal = P.diagonal_or_zero()
        votes = self.comm.sum(np.sign(diagonal * ~self.fixed)[self.primal].sum())
        scale = np.where(self.fixed, np.sign(diagonal), -1.0 if votes < 0 else 1.0)
        P.set_values(P.rows.values * P.rows.spread(scale))
        # Unless it is Amat's own H, which has lost the columns of its fixed rows.
        if self.comm.any(((diagonal * scale != self.diagonal) & ~self.fixed)[self.primal].any()):
            self._h_source = P
        scale = 1.0 if self.row_scale is None else self.row_scale
        second = (diagonal[self.dual] != 0) & (np.abs(diagonal * scale) != np.abs(self.diagonal))[
            self.dual
        ]
        if self.comm.any(second.any()):
            self._take_schur(self._block(P, False, False).mat, "Pmat's second block")

    def _take_schur(self, mat: PETSc.Mat, source: str) -> None:
        layout = (self.size - self.local_n, self.m)
        if self.comm.any(mat.getSizes() != (layout, layout)):
            raise InputError(
                f"{source} has shape {mat.getSize()}, but needs a row and a column for each of the "
                f"{self.m} dual unknowns (found from {self.source}), on the ranks that hold them"
            )
        S = self._copy(mat, source)
        sign = np.where(S.rows.diagonal(S.mat.getOwnershipRange()[0]) < 0, -1.0, 1.0)
        S.set_values(S.rows.values * S.rows.spread(sign))
        self.user_schur, self.schur_source = S, source

    def _block(self, matrix: Matrix, primal_rows: bool, primal_columns: bool) -> Operator:
        sets = [self._index_set(primal) for primal in (primal_rows, primal_columns)]
        block = matrix.mat.createSubMatrix(*sets)
        for index_set in sets:
            index_set.destroy()
        return self.own(Operator(self.comm, block))

    def _index_set(self, primal: bool) -> PETSc.IS:
        numbers = self.first + np.flatnonzero(self.is_primal == primal)
        return PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=self.comm.petsc)

    @property
    def has_own_h(self) -> bool:
        """Whether H is K's, and not that of a separate Pmat."""
        return self._h_source is self.K

    # The blocks are made when first used, and collectively.

    @cached_property
    def H(self) -> Operator:
        return self._block(self._h_source, True, True)

    @cached_property
    def A(self) -> Operator:
        return self._block(self.K, False, True)

    @cached_property
    def At(self) -> Operator:
        return self._block(self.K, True, False)

    @cached_property
    def C(self) -> Operator:
        """With a positive diagonal, even where K has the wrong sign there."""
        C = self._block(self.K, False, False)
        sign = wrap(np.where(self.diagonal[self.dual] > 0, 1.0, -1.0), self.comm)
        C.mat.diagonalScale(L=sign)
        sign.destroy()
        return C

    @cached_property
    def h_diagonal(self) -> np.ndarray:
        return self._h_source.diagonal_or_zero()[self.primal]

    def noise(self, primal: bool | None = None) -> np.ndarray:
        """On the primal unknowns, on the dual ones, or on all."""
        part = slice(None) if primal is None else self.primal if primal else self.dual
        return self._noise[part].copy()

    def solve_with(
        self, solve: Callable[[np.ndarray], np.ndarray], rhs: np.ndarray, transposed: bool
    ) -> np.ndarray:
        """Turn a solver for K, or for its transpose, into one for the host's matrix."""
        scale, moved = self.row_scale, self.fixed_columns
        if transposed:
            x = solve(rhs) if scale is None else scale * solve(rhs)
            return x if moved is None else x - moved.mult_transpose(x)
        rhs = rhs if moved is None else rhs - moved.mult(rhs)
        return solve(rhs if scale is None else scale * rhs)

    def destroy(self) -> None:
        self._stack.close()
        if "K" in vars(self):
            self.K.destroy()
