"""The blocks of a host's matrix, whose signs and changes have to be found out.

Rows are multiplied by `row_sign`, which brings [−H Aᵀ; A +C] and [H Aᵀ; −A C] to the form
[H Aᵀ; A −C]. The columns of fixed rows (see fixed_rows.py) count as zero.
"""

import numpy as np

from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator
from .blocks import Blocks, Change
from .fixed_rows import FixedRows


def _scattered(numbers: np.ndarray) -> np.ndarray:
    """A weight between 0.1 and 1.1 for each number, with no pattern that a matrix would share."""
    weights = numbers * 0.618034
    weights -= np.floor(weights) - 0.1
    return weights


class ForeignBlocks(Blocks):
    """Holds a copy of the values that `load` was last given, to compare the next with."""

    def __init__(self, comm: Communicator, rows: Rows, is_primal: np.ndarray) -> None:
        super().__init__(comm, rows, is_primal)
        self._diagonal_entries = rows.diagonal_entries(self.first)
        self._diagonal_rows = self.column[self._diagonal_entries] - self.first
        self._constraint_entries = np.concatenate([self.a_entries, self.at_entries, self.c_entries])
        self._stored: np.ndarray | None = None
        self._constraint_values = self._stored_diagonal = np.zeros(0)
        self._signs = (1.0, 1.0)
        self._constraints_negated = self._fixed_rows_matter = False
        self._fixed: FixedRows | None = None
        self.load(rows.values)
        assert self._fixed is not None
        self._fixed_at_split: np.ndarray = np.flatnonzero(self._fixed.mask)

    @property
    def stored(self) -> np.ndarray:
        """The values as they were loaded, with no change of signs."""
        assert self._stored is not None
        return self._stored

    @property
    def symmetrizer(self) -> np.ndarray | None:
        """The signs of the rows that make the stored matrix symmetric, if it needs any."""
        return self.row_sign if self._constraints_negated else None

    def fits(self, rows: Rows) -> bool:
        """Whether those rows have this pattern, on every rank."""
        same = np.array_equal(rows.indptr, self._indptr) and np.array_equal(
            rows.columns, self.column
        )
        return not self.comm.any(not same)

    def load(self, stored: np.ndarray) -> Change:
        """Take new values on the same pattern."""
        diagonal = np.zeros(self.size)
        diagonal[self._diagonal_rows] = stored[self._diagonal_entries]
        constraint_values = stored[self._constraint_entries]
        first_time = self._stored is None
        constraints_differ = (
            first_time
            or not np.array_equal(constraint_values, self._constraint_values)
            or not (
                self.c_is_diagonal
                or np.array_equal(diagonal[self.dual], self._stored_diagonal[self.dual])
            )
        )
        coupled = diagonal if self._fixed is None else np.where(self._fixed.mask, 0.0, diagonal)
        differs, constraints_differ, *votes = self.comm.sum(
            [
                first_time or not np.array_equal(stored, self._stored),
                constraints_differ,
                *self._sign_votes(coupled),
            ]
        )
        if not differs:
            return Change.NOTHING
        self._stored, self._stored_diagonal = stored, diagonal
        self._constraint_values = constraint_values
        check_fixed = constraints_differ or self._fixed_rows_matter
        if check_fixed:
            before = self._fixed
            self._drop_fixed_rows()
            self._fixed = fixed = FixedRows(self.comm, self.row, self.column, stored, self.size)
            self.fixed_columns = fixed.columns
            if self.comm.any(before is None or (before.mask != fixed.mask).any()):
                constraints_differ = True
                votes = self.comm.sum(self._sign_votes(np.where(fixed.mask, 0.0, diagonal)))
            if fixed.entries.size:
                stored = stored.copy()
                stored[fixed.entries] = 0.0
        if constraints_differ:
            self._constraints_negated = self._is_antisymmetric(stored)
            self.c_is_diagonal = not self.comm.any(stored[self.c_entries].any())
        flip = -1.0 if self._constraints_negated else 1.0
        sign = -1.0 if (votes[0] or -flip * votes[1]) < 0 else 1.0
        signs_differ, self._signs = self._signs != (sign, sign * flip), (sign, sign * flip)
        self.row_sign = None if min(self._signs) > 0 else np.where(self.is_primal, *self._signs)
        if check_fixed:
            self._sign_fixed_rows(fixed, diagonal)
        self.values = stored if self.row_sign is None else stored * self.row_sign[self.row]
        self.diagonal = diagonal if self.row_sign is None else diagonal * self.row_sign
        if constraints_differ or signs_differ:
            self._reload_constraints()
            return Change.CONSTRAINTS
        return Change.DIAGONAL_BLOCKS

    def take_freed_rows(self) -> np.ndarray:
        """A mask of the rows that were fixed when the blocks were found, and no longer are."""
        rows, freed = self._fixed_at_split, np.zeros(self.size, bool)
        owner, entries = self.rows.take(rows)
        counts = np.bincount(owner[self.stored[entries] != 0], minlength=rows.size)
        freed[rows] = (counts != 1) | (self._stored_diagonal[rows] == 0)
        self._fixed_at_split = rows[~freed[rows]]
        return freed

    def _sign_votes(self, diagonal: np.ndarray) -> list[float]:
        return [np.sign(diagonal[part]).sum() for part in (self.primal, self.dual)]

    def _sign_fixed_rows(self, fixed: FixedRows, diagonal: np.ndarray) -> None:
        """A fixed row, such as a pinned pressure's 1, need not have the sign of its block."""
        usual = np.where(self.is_primal, *self._signs)
        sign = np.where(fixed.mask, np.where(self.is_primal, 1, -1) * np.sign(diagonal), usual)
        any_flipped = self.comm.any((sign != usual).any())
        if any_flipped:
            self.row_sign = sign
        self._fixed_rows_matter = any_flipped or fixed.columns is not None

    def _is_antisymmetric(self, stored: np.ndarray) -> bool:
        """Whether the lower block is minus the upper one's transpose, by a symmetric checksum."""

        def checksum(entries: np.ndarray) -> float:
            row, column = self.row[entries] + self.first, self.column[entries]
            return stored[entries] @ (_scattered(row) * _scattered(column))

        lower, upper = self.comm.sum([checksum(self.a_entries), checksum(self.at_entries)])
        return bool(abs(lower + upper) < 1e-6 * abs(lower - upper))

    def h_is_symmetric(self) -> bool:
        """Judged by a checksum, whose weights change sign under transposition."""
        row, column = self.row[self.h_entries] + self.first, self.column[self.h_entries]
        u, v = _scattered(row), _scattered(column)
        # u − v alone would miss a skew part whose rows sum to zero, as convection's do.
        terms = self.values[self.h_entries] * (u * v * (u - v))
        total, scale = self.comm.sum([terms.sum(), np.abs(terms).sum()])
        return bool(abs(total) <= 1e-10 * scale)

    def restore_signs(self) -> None:
        """Undo the guess that a mostly negative H means a negated matrix."""
        if self.row_sign is not None:
            self.values = self.values * self.row_sign[self.row]
            self.diagonal, self.row_sign = self.diagonal * self.row_sign, None
            self._reload_constraints()

    def _drop_fixed_rows(self) -> None:
        if self._fixed is not None:
            self._fixed.destroy()

    def destroy(self) -> None:
        super().destroy()
        self._drop_fixed_rows()
