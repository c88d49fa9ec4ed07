"""The blocks of K = [H Aᵀ; A −C], as index maps into each rank's own rows.

Nothing is permuted: vectors keep K's numbering, and the primal and dual unknowns may be
interleaved in any way.
"""

from enum import IntEnum
from functools import cached_property

import numpy as np

from ...errors import FactorizationError, InputError
from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator, fetch, selector
from .constraints import Constraints, has_long_columns
from .regularization import Regularization


class Change(IntEnum):
    """How much differs from the last matrix. Each level includes those below it."""

    NOTHING = 0
    DIAGONAL_BLOCKS = 1  # H, or a diagonal C
    CONSTRAINTS = 2  # A, or a general C
    PLACES = 3  # of a few entries, as when a host drops zeros
    PATTERN = 4
    SPLIT = 5  # the blocks, or the fixed rows


def check_finite(comm: Communicator, rows: Rows, first: int) -> None:
    with comm.together():
        if not np.isfinite(rows.values).all():
            k = np.isfinite(rows.values).argmin()
            raise FactorizationError(
                f"the matrix holds {rows.values[k]} (NaN or infinite) in row "
                f"{first + rows.row_numbers()[k]}, column {rows.columns[k]}"
            )


class Blocks:
    """A pattern and its split, with the latest values. The maps are made when first used, and
    collectively. `values` and `diagonal` have the signs shown above. The diagonal is always taken
    from `diagonal`."""

    diagonal: np.ndarray
    _constraints: Constraints | None = None

    def __init__(self, comm: Communicator) -> None:
        self.comm, self.regularization = comm, Regularization()

    def _set_structure(self, rows: Rows, is_primal: np.ndarray) -> None:
        comm, self.is_primal = self.comm, is_primal
        self.size, self.first = rows.count, comm.offset(rows.count)
        self.primal, self.dual = selector(is_primal), selector(~is_primal)
        self.local_n = int(is_primal.sum())
        self.local_m = self.size - self.local_n
        self.n, self.m = comm.count(self.local_n), comm.count(self.local_m)
        if self.n == 0:
            raise InputError("no unknown is marked as primal")
        self._indptr, self.column, self.values = rows  # each entry's global column and value
        self._drop_constraints()

    @property
    def rows(self) -> Rows:
        return Rows(self._indptr, self.column, self.values)

    @cached_property
    def row(self) -> np.ndarray:
        """The local row of each entry."""
        return self.rows.row_numbers()

    def count_by_row(self, entries: np.ndarray) -> np.ndarray:
        """How many of these entries, which are in order, lie in each local row."""
        return np.diff(np.searchsorted(entries, self._indptr))

    @cached_property
    def _block_of_entry(self) -> np.ndarray:
        """0 in C, 1 in A, 2 in Aᵀ and 3 in H, but 4 on the diagonal."""
        side = self.is_primal.astype(np.int8)
        block = np.repeat(2 * side, np.diff(self._indptr))
        block += fetch(self.comm, side, self.column)
        block[self.rows.diagonal_entries(self.first)] = 4
        return block

    @property
    def is_in_constraints(self) -> np.ndarray:
        """A mask of the entries in A, in Aᵀ, and off the diagonal of C."""
        return self._block_of_entry < 3

    @cached_property
    def c_entries(self) -> np.ndarray:
        return np.flatnonzero(self._block_of_entry == 0)

    @cached_property
    def a_entries(self) -> np.ndarray:
        return np.flatnonzero(self._block_of_entry == 1)

    @cached_property
    def at_entries(self) -> np.ndarray:
        return np.flatnonzero(self._block_of_entry == 2)

    @cached_property
    def h_entries(self) -> np.ndarray:
        return np.flatnonzero(self._block_of_entry == 3)

    @cached_property
    def h_is_diagonal(self) -> bool:
        return not self.comm.any((self._block_of_entry == 3).any())

    @property
    def constraints(self) -> Constraints:
        if self._constraints is None:
            in_a = self._block_of_entry == 1
            self._constraints = Constraints(self.comm, self.rows, self.is_primal, in_a)
        return self._constraints

    def _reload_constraints(self) -> None:
        if self._constraints is not None:
            self._constraints.load(self.values)

    def numbers_in_block(self) -> np.ndarray:
        """For each local unknown, its global number among the primal ones or among the dual."""
        numbers = np.empty(self.size, dtype=np.int64)
        for part, size in ((self.primal, self.size - self.local_m), (self.dual, self.local_m)):
            numbers[part] = self.comm.offset(size) + np.arange(size)
        return numbers

    def has_long_columns(self) -> bool:
        counts = self.count_by_row(self.at_entries)
        return has_long_columns(self.comm, counts, self.n, self.m)

    def _drop_constraints(self) -> None:
        if self._constraints is not None:
            self._constraints.destroy()
            self._constraints = None
