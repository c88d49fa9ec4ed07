"""A QP as PETSc objects in one binary file, of which each rank can read its own part.

The file holds a header vector, the matrices P and A, and the vectors q, l, u, lb and ub.
"""

import os
from collections.abc import Callable
from typing import IO, Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError
from ...limits import check_dimension
from ...qp.data.problem import Problem
from .binary import MATRIX, VECTOR, index_type

MARK, VERSION = 7580.0, 1  # the header's first two entries; the constant and the sense follow
_VECTORS = ("q", "l", "u", "lb", "ub")


def write_petsc(problem: Problem, file: IO[bytes]) -> None:
    kind = ">i4" if max(problem.P.nnz, problem.A.nnz, problem.n, problem.m) < 2**31 else ">i8"

    def write(integers: list[Any], reals: Any) -> None:
        for array in (*(np.asarray(part, kind) for part in integers), np.asarray(reals, ">f8")):
            file.write(array.tobytes())

    write([VECTOR, 4], [MARK, VERSION, problem.constant, problem.maximize])
    for matrix in (problem.P, problem.A):
        write(
            [MATRIX, matrix.shape, matrix.nnz, np.diff(matrix.indptr), matrix.indices], matrix.data
        )
    for name in _VECTORS:
        write([VECTOR, getattr(problem, name).size], getattr(problem, name))


class PetscProblemFile:
    """Making one reads only the objects' headers, and checks them against the file's length."""

    def __init__(self, file: IO[bytes]) -> None:
        self._file, self._length = file, file.seek(0, os.SEEK_END)
        file.seek(0)
        self._index = np.dtype(index_type(file.read(8)))
        self._end, self._width = 0, self._index.itemsize
        self._starts: dict[str, int] = {}
        self._read_header()
        self.n, _, p_entries = self._pass_matrix("P", None)
        self.m, _, a_entries = self._pass_matrix("A", self.n)
        self._entries = {"P": p_entries, "A": a_entries}
        for name in _VECTORS:
            size = self.m if name in ("l", "u") else self.n
            if self._integers(2) != [VECTOR, size]:
                raise FileFormatError(f"the QP lacks {name}, a vector of {size} numbers")
            self._pass(name, 8 * size)
        if self._end < self._length:
            raise FileFormatError(f"something follows the QP, at byte {self._end}")

    def _read(self, start: int, count: int, kind: Any) -> np.ndarray:
        size = count * np.dtype(kind).itemsize
        self._file.seek(min(start, self._length))
        if len(content := self._file.read(size)) < size:
            raise FileFormatError("the PETSc file is truncated")
        return np.frombuffer(content, kind)

    def _integers(self, count: int) -> list[int]:
        start, self._end = self._end, self._end + count * self._width
        return self._read(start, count, self._index).tolist()

    def _pass(self, name: str, size: int) -> None:
        self._starts[name], self._end = self._end, self._end + size
        if self._end > self._length:
            raise FileFormatError(f"the PETSc file is truncated in {name}")

    def _read_header(self) -> None:
        kind, size = self._integers(2)
        mark, version = self._read(self._end, 2, ">f8") if kind == VECTOR and size > 1 else (0, 0)
        if mark != MARK:
            raise FileFormatError(
                "this PETSc file lacks the header of a QP; for a linear system, use kktpc linsolve"
            )
        if (version, size) != (VERSION, 4):
            raise FileFormatError(
                f"the QP has format version {version:g} and a header of {size} numbers, and this "
                f"release reads version {VERSION}, with 4"
            )
        self.constant, sense = self._read(self._end + 16, 2, ">f8").tolist()
        if not np.isfinite(self.constant) or sense not in (0, 1):
            raise FileFormatError(f"the header's constant is {self.constant} and its sense {sense}")
        self.maximize = bool(sense)
        self._pass("the header", 32)

    def _pass_matrix(self, name: str, width: int | None) -> tuple[int, int, int]:
        kind, rows, columns, entries = self._integers(4)
        if kind != MATRIX or min(rows, entries) < 0:
            raise FileFormatError(f"the QP lacks {name}, a sparse matrix")
        if columns != (rows if width is None else width):
            raise FileFormatError(f"{name} has the shape {(rows, columns)}, which does not fit")
        check_dimension(rows, f"the number of rows of {name}")
        self._pass(name, self._width * (rows + entries) + 8 * entries)
        return rows, columns, entries

    def row_lengths(self, name: str, rows: slice) -> np.ndarray:
        start = self._starts[name] + self._width * rows.start
        lengths = self._read(start, rows.stop - rows.start, self._index).astype(np.int64)
        if ((lengths < 0) | (lengths > self._entries[name])).any():
            raise FileFormatError(f"a row of {name} has an impossible length")
        return lengths

    def matrix(self, name: str, lengths: np.ndarray, before: int, total: int) -> sp.csr_matrix:
        """The rows of these lengths, which follow so many of the `total` entries of all rows."""
        if total != (entries := self._entries[name]):
            raise FileFormatError(f"the rows of {name} do not add up to its {entries} entries")
        start = self._starts[name] + self._width * (self.n if name == "P" else self.m)
        columns = self._read(start + self._width * before, int(lengths.sum()), self._index)
        if ((columns < 0) | (columns >= self.n)).any():
            raise FileFormatError(f"{name} has an entry outside its {self.n} columns")
        values = self._read(start + self._width * entries + 8 * before, columns.size, ">f8")
        parts = values.astype(float), columns.astype(f"i{self._width}"), np.r_[0, lengths.cumsum()]
        return sp.csr_matrix(parts, (lengths.size, self.n))

    def vectors(self, variables: slice, rows: slice) -> dict[str, np.ndarray]:
        parts = {name: rows if name in ("l", "u") else variables for name in _VECTORS}
        return {
            name: self._read(self._starts[name] + 8 * p.start, p.stop - p.start, ">f8").astype(
                float
            )
            for name, p in parts.items()
        }

    def whole(self, make: Callable[..., Problem]) -> Problem:
        data: dict[str, Any] = self.vectors(slice(0, self.n), slice(0, self.m))
        for name, rows in (("P", self.n), ("A", self.m)):
            lengths = self.row_lengths(name, slice(0, rows))
            data[name] = self.matrix(name, lengths, 0, int(lengths.sum()))
        return make(**data, constant=self.constant, maximize=self.maximize)
