"""Distributed sparse matrices that act on the local parts of vectors, as NumPy arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import InputError, LimitError
from .native import local_rows, transposed_by
from .parallel import Communicator, blank_vector, fetch, on_arrays

# Parts of the names of the matrix types that PETSc can convert to AIJ entry by entry.
_READABLE = ("aij", "dense", "hypre", "diagonal")


def require_real_double() -> None:
    if np.dtype(PETSc.ScalarType) != np.float64:
        raise InputError(
            f"this PETSc's scalars are {np.dtype(PETSc.ScalarType).name}, and petsc_kktpc needs "
            "real double precision: use a PETSc configured --with-scalar-type=real "
            "--with-precision=double"
        )


class Rows(NamedTuple):
    """This rank's rows in CSR form, with sorted global column numbers."""

    indptr: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, matrix: sp.csr_matrix) -> "Rows":
        return cls(matrix.indptr, matrix.indices, matrix.data)

    @property
    def count(self) -> int:  # type: ignore[override]
        return self.indptr.size - 1

    def row_numbers(self) -> np.ndarray:
        """The local row of each entry."""
        return np.repeat(np.arange(self.count), np.diff(self.indptr))

    def diagonal_entries(self, first: int) -> np.ndarray:
        """The places of the stored diagonal entries, if the first row has the number `first`."""
        numbers = np.arange(first, first + self.count, dtype=self.columns.dtype)
        return np.flatnonzero(self.columns == np.repeat(numbers, np.diff(self.indptr)))

    def diagonal(self, first: int) -> np.ndarray:
        if not self.count:
            return np.zeros(0)
        return self.as_csr(np.iinfo(self.columns.dtype).max).diagonal(first)

    def where(self, keep: np.ndarray) -> "Rows":
        """The entries of a mask."""
        kept = np.flatnonzero(keep)
        indptr = np.searchsorted(kept, self.indptr).astype(self.indptr.dtype)
        return Rows(indptr, self.columns[kept], self.values[kept])

    def take(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For the entries of these rows: the place of its row in `rows`, and its own place."""
        lengths = self.indptr[rows + 1] - self.indptr[rows]
        owner = np.repeat(np.arange(rows.size), lengths)
        offsets = self.indptr[rows] - (np.cumsum(lengths) - lengths)
        return owner, np.arange(owner.size) + offsets[owner]

    def part(self, rows: np.ndarray) -> "Rows":
        """A few of the rows."""
        owner, entries = self.take(rows)
        indptr = np.searchsorted(owner, np.arange(rows.size + 1))
        return Rows(indptr, self.columns[entries], self.values[entries])

    def spread(self, per_row: np.ndarray) -> np.ndarray:
        """Each entry gets its row's value."""
        return np.repeat(per_row, np.diff(self.indptr))

    def maxima(self) -> np.ndarray:
        """Each row's greatest value, or zero if it is empty."""
        maxima = np.zeros(self.count, self.values.dtype)
        if (filled := np.flatnonzero(np.diff(self.indptr))).size:
            maxima[filled] = np.maximum.reduceat(self.values, self.indptr[filled])
        return maxima

    def as_csr(self, total_columns: int) -> sp.csr_matrix:
        return sp.csr_matrix((self.values, self.columns, self.indptr), (self.count, total_columns))


def is_readable(mat: PETSc.Mat) -> bool:
    kind = mat.getType() or ""
    if kind == "nest":
        blocks = (mat.getNestSubMatrix(i, j) for i, j in np.ndindex(*mat.getNestSize()))
        return all(is_readable(block) for block in blocks if block)
    if "transpose" in kind:
        return (inner := transposed_by(mat)) is None or is_readable(inner)
    return kind == "is" or any(word in kind for word in _READABLE)


def read_rows(mat: PETSc.Mat, name: str = "the matrix", comm: Communicator | None = None) -> Rows:
    """A copy of the local rows of any assembled PETSc matrix. Collective."""
    comm, kind = comm or Communicator(mat.getComm()), mat.getType() or ""
    with comm.together():
        if kind != "nest" and not is_readable(mat):
            raise InputError(
                f"{name} has type {kind!r}, whose entries cannot be read: pass an assembled "
                "AIJ, BAIJ, SBAIJ or nest matrix"
            )
        if kind != "nest" and not mat.isAssembled():
            raise InputError(f"{name} is not assembled")
    if kind in ("seqaij", "mpiaij"):
        return Rows(*local_rows(mat))
    if kind == "nest":
        return _read_nest(mat, name, comm)
    # PETSc 3.18 marks an MPIBAIJ source as changed, so its PC would be set up again and again.
    converted = mat.copy().convert("aij") if kind == "mpibaij" else mat.convert("aij", PETSc.Mat())
    rows = Rows(*local_rows(converted))
    converted.destroy()
    return rows


def _read_nest(mat: PETSc.Mat, name: str, comm: Communicator) -> Rows:
    # Block by block, because PETSc's own conversion cannot read every type of block.
    row_sets, column_sets = mat.getNestISs()
    first, last = mat.getOwnershipRange()
    entries = [(np.zeros(0, dtype=int), np.zeros(0, dtype=int), np.zeros(0))]
    for i, j in np.ndindex(*mat.getNestSize()):
        if block := mat.getNestSubMatrix(i, j):
            part = read_rows(block, f"block ({i}, {j}) of {name}", comm)
            row = row_sets[i].getIndices()[part.row_numbers()] - first
            column = fetch(comm, column_sets[j].getIndices(), part.columns)
            entries.append((row, column, part.values))
    row, column, values = map(np.concatenate, zip(*entries, strict=True))
    return sort_entries(row, column, values, last - first)[0]


def sort_entries(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, count: int
) -> tuple[Rows, np.ndarray]:
    """CSR rows from distinct (row, column, value) entries, and the order that sorted them."""
    width = int(columns.max()) + 1 if columns.size else 1
    keys = np.multiply(rows, width, dtype=np.int64)
    keys += columns
    order = np.argsort(keys, kind="stable")
    del keys
    indptr = np.zeros(count + 1, dtype=np.int64)
    np.cumsum(np.bincount(rows, minlength=count), out=indptr[1:])
    return Rows(indptr, columns[order], values[order]), order


class Operator:
    """Any PETSc matrix, whose reference it takes over."""

    def __init__(self, comm: Communicator, mat: PETSc.Mat) -> None:
        self.comm, self.mat = comm, mat
        rows, columns = mat.getSizes()
        self.local_rows, self.local_columns = rows[0], columns[0]
        self._left, self._right = blank_vector(comm, *rows), blank_vector(comm, *columns)

    @cached_property
    def nonzeros(self) -> int:
        """Collective."""
        return int(self.mat.getInfo()["nz_used"])

    def mult(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        out = np.empty(self.local_rows) if out is None else out
        return on_arrays(self.mat.mult, (self._right, self._left), x, out)

    def mult_transpose(self, y: np.ndarray) -> np.ndarray:
        out = np.empty(self.local_columns)
        return on_arrays(self.mat.multTranspose, (self._left, self._right), y, out)

    def add_mult_transpose(self, y: np.ndarray, total: np.ndarray) -> None:
        """total += Aᵀy, term by term."""
        on_arrays(
            lambda u, v: self.mat.multTransposeAdd(u, v, v), (self._left, self._right), y, total
        )

    def diagonal_or_zero(self) -> np.ndarray:
        """For a square matrix, which need not store its whole diagonal."""
        diagonal = np.zeros(self.local_rows)
        vectors = self._right, self._left
        return on_arrays(lambda _, out: self.mat.getDiagonal(out), vectors, diagonal, diagonal)

    def destroy(self) -> None:
        for part in (self._left, self._right, self.mat):
            part.destroy()


class _SplitRows:
    """The entries in this rank's `own` columns, counted from its first, and the `other` ones."""

    def __init__(self, rows: Rows, comm: Communicator, local_columns: int) -> None:
        (indptr, columns, values), first = rows, comm.offset(local_columns)
        is_own = (columns >= first) & (columns < first + local_columns)
        self._first, self._places = first, np.flatnonzero(~is_own)
        before = np.searchsorted(self._places, indptr).astype(indptr.dtype)
        self._other_columns = columns[self._places]  # PETSc renumbers its own copy
        self.own = Rows(indptr - before, columns[is_own] - first, values[is_own])
        self.other = Rows(before, self._other_columns.copy(), values[self._places])

    def _is_own(self) -> np.ndarray:
        mask = np.ones(self.own.values.size + self._places.size, bool)
        mask[self._places] = False
        return mask

    def set_values(self, values: np.ndarray) -> None:
        self.own.values[:], self.other.values[:] = values[self._is_own()], values[self._places]

    def joined(self) -> Rows:
        is_own, own = self._is_own(), self.own
        columns, values = np.empty(is_own.size, own.columns.dtype), np.empty(is_own.size)
        columns[is_own], columns[self._places] = own.columns + self._first, self._other_columns
        values[is_own], values[self._places] = own.values, self.other.values
        return Rows(own.indptr + self.other.indptr, columns, values)


class Matrix(Operator):
    """A PETSc AIJ matrix with a fixed pattern. It takes over the arrays.

    On several ranks PETSc needs the rows in two parts. A `lean` matrix then keeps only those, and
    joins them whenever `rows` is read.
    """

    def __init__(
        self, comm: Communicator, rows: Rows, local_columns: int, lean: bool = False
    ) -> None:
        require_real_double()
        self.local_columns = local_columns
        totals = [int(total) for total in comm.sum([rows.count, local_columns, rows.values.size])]
        self.shape, self.nonzeros = (totals[0], totals[1]), totals[2]
        if max(totals[0], totals[1], comm.max(rows.values.size)) > np.iinfo(PETSc.IntType).max:
            raise LimitError(
                f"a matrix of shape {self.shape} with {self.nonzeros} entries is past this PETSc's "
                "index width: use more ranks, or a PETSc built --with-64-bit-indices"
            )
        rows = Rows(
            np.asarray(rows.indptr, PETSc.IntType),
            np.asarray(rows.columns, PETSc.IntType),
            np.ascontiguousarray(rows.values, float),
        )
        sizes = (rows.count, totals[0]), (local_columns, totals[1])
        # PETSc shares the arrays, so new values need no insertion.
        self._split = None if comm.size == 1 else _SplitRows(rows, comm, local_columns)
        self._rows, self._lean = None if lean and self._split else rows, lean
        arrays = (self._split.own, self._split.other) if self._split else rows
        super().__init__(comm, PETSc.Mat().createAIJWithArrays(sizes, arrays, comm=comm.petsc))
        self.mat.setOption(PETSc.Mat.Option.NO_OFF_PROC_ENTRIES, True)
        self.mat.setOption(PETSc.Mat.Option.USE_INODES, False)

    @property
    def rows(self) -> Rows:
        if self._rows is not None:
            return self._rows
        assert self._split is not None
        return self._split.joined()

    def has_pattern(self, rows: Rows) -> bool:
        """Collective."""
        same = all(map(np.array_equal, rows[:2], self.rows[:2]))
        return not self.comm.any(not same)

    def set_values(self, values: np.ndarray) -> None:
        if self._rows is not None:
            self._rows.values[:] = values
        if self._split is not None:
            self._split.set_values(values)
        self.mat.assemble()

    @cached_property
    def diagonal_entries(self) -> np.ndarray:
        """The places of those that are stored, in a square matrix."""
        return self.rows.diagonal_entries(self.mat.getOwnershipRange()[0])

    @cached_property
    def _own_diagonal_entries(self) -> np.ndarray:
        assert self._split is not None
        return self._split.own.diagonal_entries(0)

    def set_diagonal(self, diagonal: np.ndarray) -> None:
        """The whole diagonal must be stored."""
        if self._rows is not None:
            self._rows.values[self.diagonal_entries] = diagonal
        if self._split is not None:
            self._split.own.values[self._own_diagonal_entries] = diagonal
        self.mat.assemble()

    def diagonal(self) -> np.ndarray:
        """For a square matrix. An entry that is not stored is zero."""
        if self.diagonal_entries.size < self.local_rows:
            return self.rows.diagonal(self.mat.getOwnershipRange()[0])
        return self.rows.values[self.diagonal_entries]

    @contextmanager
    def with_diagonal(self, diagonal: np.ndarray) -> Iterator[PETSc.Mat]:
        """The matrix with another diagonal, for a while."""
        usual = self.diagonal()
        if not self.comm.any(not np.array_equal(usual, diagonal)):
            self.mat.stateIncrease()
            yield self.mat
            return
        self.set_diagonal(diagonal)
        try:
            yield self.mat
        finally:
            self.set_diagonal(usual)

    @contextmanager
    def scaled(self, powers_of_two: np.ndarray | None) -> Iterator[PETSc.Mat]:
        """The square matrix with its rows and columns multiplied by those, for a while."""

        def scale(by: np.ndarray) -> None:
            rows = self.rows
            self.set_values(rows.values * rows.spread(by) * fetch(self.comm, by, rows.columns))

        if powers_of_two is not None:
            scale(powers_of_two)
        try:
            yield self.mat
        finally:
            if powers_of_two is not None:
                scale(1 / powers_of_two)

    def transposed_rows(self) -> Rows:
        if self.comm.size == 1:  # several times faster than copying the rows out of PETSc
            by_columns = self.rows.as_csr(self.shape[1]).tocsc()
            return Rows(by_columns.indptr, by_columns.indices, by_columns.data)
        transposed = self.mat.transpose(PETSc.Mat())
        rows = Rows(*local_rows(transposed))
        transposed.destroy()
        return rows

    def with_values(self, values: np.ndarray) -> "Matrix":
        """A new matrix on the same pattern."""
        return Matrix(self.comm, self.rows._replace(values=values), self.local_columns, self._lean)
