"""The one reader of a host's matrix. It finds the signs, the fixed rows and what has changed.

It learns them from a few products, because a pass over the entries in NumPy costs as much as an
iteration of multigrid.
"""

from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import cached_property

import numpy as np

from ...errors import InputError
from ...runtime.matrix import Matrix, Rows, sort_entries
from ...runtime.parallel import Communicator, fetch
from .blocks import Change, check_finite
from .properties import ROUNDING
from .system import System

FEW = 0.02  # of the entries may move, or of the diagonal's signs may flip, in the same structure
OPPOSITE = (
    1e-6  # how near to minus the transpose of Aᵀ an A must be, for a change of its sign alone
)
SAMPLE, MOST_KEPT = 1000, 0.9  # entries, and the share of them that the old pattern must have
_FIXED = 2  # in place of a sign

FindSplit = Callable[["HostSystem"], tuple[np.ndarray, str]]  # the primal unknowns, and the source


def _is_near(K: Matrix, old: Matrix) -> bool:
    """Whether few entries have come or gone. A sample of them tells a renumbering from that."""
    rows, width = K.rows, K.shape[1]
    sample = np.arange(0, rows.columns.size, 1 + rows.columns.size // SAMPLE)
    places = np.searchsorted(rows.indptr, sample, "right") - 1, rows.columns[sample]
    before = old.rows._replace(values=np.ones(old.rows.columns.size, bool)).as_csr(width)
    kept, count = K.comm.sum([before[places].sum() if sample.size else 0, sample.size])
    return abs(K.nonzeros - old.nonzeros) < FEW * K.nonzeros - 1 and kept > MOST_KEPT * count


class HostSystem(System):
    """`K` is a copy, with its rows multiplied by `row_scale`. That brings [−H Aᵀ; A +C] and
    [H Aᵀ; −A C] to the standard form. The columns of fixed rows have moved to `fixed_columns`.

    A reader that `adapts` also scales the rows of A, takes a penalty for a fixed row, and looks for
    the split again when the diagonal's signs change.
    """

    _origin: Hashable = None
    _signs: np.ndarray  # of the last diagonal

    def __init__(self, comm: Communicator, adapts: bool = False) -> None:
        super().__init__(comm)
        self._adapts = adapts

    @classmethod
    def split_as(cls, comm: Communicator, rows: Rows, is_primal: np.ndarray) -> "HostSystem":
        system = cls(comm)
        system.load(rows, lambda _: (is_primal, ""))
        return system

    def load(
        self,
        rows: Rows,
        find_split: FindSplit,
        origin: Hashable = None,
        has_standard_signs: bool = False,
    ) -> Change:
        """Take over these rows. A matrix of another `origin` may bring its own split."""
        comm, old = self.comm, vars(self).get("K")
        check_finite(comm, rows, comm.offset(rows.count))
        self._forget_values()
        is_new = old is None or comm.any(rows.count != self.size)
        change, before = Change.NOTHING, None
        if not is_new and self.K.has_pattern(rows):
            if "_block_of_entry" in vars(self):  # or nothing tells the blocks apart
                before = self.values.copy(), self.diagonal
            self.K.set_values(rows.values)
        else:
            self.K = K = Matrix(comm, rows, rows.count)
            is_near = not is_new and old is not None and _is_near(K, old)
            change = Change.SPLIT if is_new else Change.PLACES if is_near else Change.PATTERN
            self._forget_structure(*(() if is_new else ("fields", "properties")[: 1 + is_near]))
            if old is not None:
                old.destroy()
        del rows
        self.diagonal = self.K.diagonal_or_zero()
        with np.errstate(all="ignore"):
            self._find_fixed_rows()
            change = max(change, self._split(find_split, origin, change))
            self._normalize_rows(has_standard_signs)
        change = max(change, self._compared_with(*before) if before else Change.CONSTRAINTS)
        if change == Change.CONSTRAINTS:
            self._reload_constraints()
        return change

    def _find_fixed_rows(self) -> None:
        """Such a row gives its unknown at once, so its column can move to the right-hand side."""
        comm, K, x = self.comm, self.K, 2 + self._noise
        alone, rows, first = self.diagonal * x, K.rows, K.mat.getOwnershipRange()[0]
        self.fixed = fixed = (K.mult(x) == alone) & (alone != 0)
        self._moved = np.zeros(0, int), np.zeros(0)
        if not comm.any(fixed.any()):
            return
        numbers, signs = np.flatnonzero(fixed), np.sign(self.diagonal)
        owner, entries = rows.take(numbers)
        row, column = numbers[owner], rows.columns[entries]
        couples = (rows.values[entries] != 0) & (column != row + first)
        row, others = row[couples], fetch(comm, signs, column[couples])
        fixed[row] = False
        # The product misses a column beside a huge diagonal entry, which an exact inverse needs.
        if not self._adapts or comm.any((K.mult_transpose(x) != alone)[fixed].any()):
            self._move_columns(fixed, first)
        # A penalty drowns couplings within its own block. If only those to the other block are
        # lost in rounding, the cause is the units, and the row is an ordinary one.
        fixed[row[others == signs[row]]] = self._adapts

    def _move_columns(self, mask: np.ndarray, first: int) -> None:
        comm, rows = self.comm, self.K.rows
        k = np.flatnonzero(fetch(comm, mask, rows.columns))
        row = np.searchsorted(rows.indptr, k, "right") - 1
        couples = (rows.values[k] != 0) & (rows.columns[k] != row + first)
        k, row = k[couples], row[couples]
        if not comm.any(k.size):
            return
        self._moved = k, rows.values[k]
        values = rows.values[k] / fetch(comm, self.diagonal, rows.columns[k])
        moved = sort_entries(row, rows.columns[k], values, rows.count)[0]
        self.fixed_columns = self.own(Matrix(comm, moved, rows.count))

    def _split(self, find_split: FindSplit, origin: Hashable, change: Change) -> Change:
        comm, is_new = self.comm, change == Change.SPLIT
        signs = np.where(self.fixed, _FIXED, np.sign(self.diagonal)).astype(np.int8)
        before, self._signs = signs if is_new else self._signs, signs
        was_fixed, is_primal = before == _FIXED, None if is_new else self.is_primal
        # Addresses repeat on some ranks only. A few entries of a Jacobian may turn negative.
        is_other, others, flips, freed, fixed = comm.sum(
            [
                origin != self._origin,
                (np.abs(signs) != np.abs(before)).sum(),
                (signs != before).sum(),
                (was_fixed & ~self.fixed).sum(),
                (was_fixed != self.fixed).sum(),
            ]
        )
        differs = others or flips > FEW * self.K.shape[0] if self._adapts else change
        if is_new or is_other or differs:
            is_primal, self.source = find_split(self)
        elif freed:  # its sign, such as a pinned pressure's, may have put a row in the wrong block
            with suppress(InputError):
                is_primal = np.where(was_fixed & ~self.fixed, find_split(self)[0], self.is_primal)
        assert is_primal is not None
        self._origin = origin
        if is_new or (fixed and self._adapts) or comm.any((is_primal != self.is_primal).any()):
            change = Change.SPLIT
            self._forget_structure("_noise")
        elif fixed:
            vars(self).pop("properties", None)
        if change:
            self._set_structure(self.K.rows, is_primal)
        return change

    def _normalize_rows(self, has_standard_signs: bool) -> None:
        """Make H's diagonal positive, and A as near to the transpose of Aᵀ as one factor can."""
        comm, K, primal, dual, free = self.comm, self.K, self.primal, self.dual, ~self.fixed
        if self.fixed_columns is not None:
            self.values[self._moved[0]] = 0.0
            K.set_values(self.values)
        size = np.sqrt(np.where(self.diagonal != 0, np.abs(self.diagonal), 1.0))
        x = np.where(self.is_primal & free, self._noise / size, 0.0)
        product, transposed = K.mult(x), K.mult_transpose(x)
        lower, upper, signs = product[dual], transposed[dual], np.sign(self.diagonal) * free
        Hx, skew = product[primal] / size[primal], (product - transposed)[primal] / size[primal]
        votes, dual_votes, along, square, h_square, skew_square = comm.sum(
            [
                *(signs[part].sum() for part in (primal, dual)),
                *(u @ v for u, v in ((lower, upper), (upper, upper), (Hx, Hx), (skew, skew))),
            ]
        )
        self.skewness = (skew_square / h_square) ** 0.5 / 2 if h_square else 0.0
        ratio = along / square if 0 < abs(along) < np.inf else 1.0
        ratio = np.sign(ratio) if abs(abs(ratio) - 1) < ROUNDING else ratio
        mismatch = comm.sum((lower - ratio * upper) @ (lower - ratio * upper))
        self._mirrors = mismatch <= ROUNDING**2 * square * ratio**2
        if not self._adapts:
            is_negated = abs(ratio + 1) < OPPOSITE and mismatch <= OPPOSITE**2 * square
            self._mirrors &= abs(ratio) == 1
            ratio = -1.0 if is_negated else 1.0
        sign = -1.0 if (votes or -ratio * dual_votes) < 0 else 1.0
        scale = np.where(self.is_primal, sign, sign / ratio)
        scale[self.fixed] = (np.where(self.is_primal, 1, -1) * np.sign(self.diagonal))[self.fixed]
        self.row_scale = scale if not has_standard_signs and comm.any((scale != 1).any()) else None
        if self.row_scale is not None:
            K.set_values(self.values * K.rows.spread(scale))
            self.diagonal = self.diagonal * scale

    def _compared_with(self, values: np.ndarray, diagonal: np.ndarray) -> Change:
        if "_block_of_entry" not in vars(self):
            return Change.SPLIT
        differs = values != self.values
        anywhere, in_constraints, in_c = self.comm.sum(
            [
                differs.any(),
                (differs & self.is_in_constraints).any(),
                (diagonal != self.diagonal)[self.dual].any(),
            ]
        )
        if in_constraints or (in_c and not self.c_is_diagonal):
            return Change.CONSTRAINTS
        return Change.DIAGONAL_BLOCKS if anywhere else Change.NOTHING

    @property
    def stored(self) -> np.ndarray:
        """The values as the host has them, unless the reader adapts."""
        values = self.values * (1.0 if self.row_scale is None else self.rows.spread(self.row_scale))
        values[self._moved[0]] = self._moved[1]
        return values

    @cached_property
    def c_is_diagonal(self) -> bool:  # type: ignore[override]
        y = (2 + self._noise) * ~self.is_primal
        return not self.comm.any((self.K.mult(y) != self.diagonal * y)[self.dual].any())

    @cached_property
    def symmetric_constraints(self) -> bool:  # type: ignore[override]
        if not (self._mirrors and self.m):
            return bool(self._mirrors)
        y = self.noise(primal=False)
        Cy, Cty = self.C.mult(y), self.C.mult_transpose(y)
        wrong, whole = self.comm.sum([(Cy - Cty) @ (Cy - Cty), Cy @ Cy])
        return bool(wrong <= ROUNDING**2 * whole)
