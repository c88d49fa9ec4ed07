"""PETSc's binary format, read without PETSc so that either width of index works anywhere."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError
from ..common.streams import check_declared_shape

MATRIX, VECTOR = 1211216, 1211214
_DENSE = -1  # in place of the number of nonzeros
_HINT = "it is truncated, or its numbers are not real and of double precision"


def index_type(head: bytes) -> str | None:
    """The type of the file's integers, or None if it is not a PETSc file."""
    for width in (4, 8):
        if int.from_bytes(head[:width], "big") in (MATRIX, VECTOR):
            return f">i{width}"
    return None


class _Cursor:
    def __init__(self, content: bytes) -> None:
        self.content = content
        self.position = 0
        self.index_type = index_type(content)

    def integers(self, count: int) -> np.ndarray:
        return self._take(count, self.index_type).astype(np.int64)

    def reals(self, count: int) -> np.ndarray:
        return self._take(count, ">f8").astype(float)

    def _take(self, count: int, dtype: str | None) -> np.ndarray:
        start = self.position
        self.position += count * np.dtype(dtype).itemsize
        if count < 0 or self.position > len(self.content):
            raise FileFormatError(f"the PETSc file lacks {count} numbers at byte {start}; {_HINT}")
        return np.frombuffer(self.content, dtype, count, start)


def load_objects(content: bytes) -> list[Any]:
    """The file's matrices (CSR) and vectors (flat arrays), in order."""
    cursor, objects = _Cursor(content), []
    while (start := cursor.position) < len(content):
        kind, rows = cursor.integers(2).tolist()
        if kind == VECTOR:
            objects.append(cursor.reals(rows))
        elif kind == MATRIX:
            objects.append(_matrix(cursor, rows, f"the matrix at byte {start}"))
        else:
            raise FileFormatError(
                f"the PETSc file has neither a matrix nor a vector at byte {start}; "
                "it is damaged, or its numbers are not real and of double precision"
            )
    return objects


def _matrix(cursor: _Cursor, rows: int, what: str) -> sp.csr_matrix:
    columns, count = cursor.integers(2).tolist()
    if min(rows, columns) < 0:
        raise FileFormatError(f"{what} has the shape {(rows, columns)}")
    check_declared_shape((rows, columns), len(cursor.content) // 4, what)
    if count == _DENSE:
        return sp.csr_matrix(cursor.reals(rows * columns).reshape(rows, columns))
    lengths, indices, values = cursor.integers(rows), cursor.integers(count), cursor.reals(count)
    if ((lengths < 0) | (lengths > count)).any() or lengths.sum() != count:
        raise FileFormatError(f"the rows of {what} do not add up to its {count} entries")
    if ((indices < 0) | (indices >= columns)).any():
        raise FileFormatError(f"{what} has an entry outside its {columns} columns")
    return sp.csr_matrix((values, indices, np.r_[0, lengths.cumsum()]), (rows, columns))
