"""Matrix Market files, and vectors as plain text.

SciPy's reader allocates whatever the size line declares, and reports faults without their line
in the older releases.
"""

from array import array
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError, InputError
from ..common.streams import Source, check_declared_shape
from ..common.text import numbered_lines, parse_number, shown

_MIRROR_SIGNS = {"general": 0, "symmetric": 1, "hermitian": 1, "skew-symmetric": -1}


class _Records:
    """The words of each line that is neither blank nor a comment, and the latest line's number."""

    def __init__(self, lines: Iterator[tuple[int, str]]) -> None:
        self.lines = lines
        self.number = 1

    def __iter__(self) -> Iterator[list[str]]:
        for number, line in self.lines:
            self.number = number
            words = line.split()
            if words and words[0][0] not in "%#":
                yield words


def load_text(source: Source) -> Any:
    """A Matrix Market matrix, or without that banner a vector of one number a line."""
    lines = numbered_lines(source)
    first = next(((number, line) for number, line in lines if line.strip()), (1, ""))
    records = _Records(chain([first], lines))
    banner = first[1].lower().split()
    try:
        if banner and banner[0].lstrip("%") == "matrixmarket":
            records.number = first[0]
            return _matrix(banner, records)
        return _values(records, "one number a line, or a %%MatrixMarket banner on the first")
    except InputError as error:
        if str(error).startswith("line "):
            raise
        raise type(error)(f"line {records.number}: {error}") from None


def _values(records: _Records, expected: str) -> np.ndarray:
    values = array("d")
    for words in records:
        if len(words) != 1:
            raise _unexpected(words, expected)
        values.append(parse_number(words[0]))
    return np.asarray(values)


def _unexpected(words: list[str], expected: str) -> FileFormatError:
    return FileFormatError(f"expected {expected}, but found {shown(' '.join(words))}")


def _matrix(banner: list[str], records: _Records) -> Any:
    _, kind, layout, field, symmetry = [*banner, "", "", "", ""][:5]
    if kind != "matrix" or layout not in ("coordinate", "array") or symmetry not in _MIRROR_SIGNS:
        raise _unexpected(banner, "a banner such as %%MatrixMarket matrix coordinate real general")
    if field not in ("real", "double", "integer"):
        raise FileFormatError(f"the values must be real, not {shown(field)}")
    words = next(iter(records), [])
    wanted = 3 if layout == "coordinate" else 2
    if len(words) != wanted or not all(word.isdecimal() and len(word) < 30 for word in words):
        raise _unexpected(words, f"a line of {wanted} sizes")
    rows, columns, *count = map(int, words)
    sign = _MIRROR_SIGNS[symmetry]
    if sign and rows != columns:
        raise FileFormatError(f"a {symmetry} matrix cannot have the shape {(rows, columns)}")
    if count:
        check_declared_shape((rows, columns), count[0], "the matrix")
        matrix = _coordinates(records, rows, columns, count[0])
    else:
        matrix = _array(records, rows, columns, sign)
    if not sign:
        return matrix
    below, above = sp.tril(matrix, -1), sp.triu(matrix, 1)
    if abs(below).multiply(abs(above.T)).count_nonzero():
        raise FileFormatError(f"a {symmetry} file must not list both (i, j) and (j, i)")
    return matrix + sign * (below + above).T


def _check_count(found: int, declared: int) -> None:
    if found != declared:
        hint = "; is it truncated?" if found < declared else ""
        raise FileFormatError(f"the file has {found} entries, but declares {declared}{hint}")


def _coordinates(records: _Records, rows: int, columns: int, count: int) -> sp.coo_matrix:
    row_indices, column_indices, values = array("q"), array("q"), array("d")
    for words in records:
        try:
            row, column, text = words
            i, j = int(row), int(column)
        except ValueError:
            raise _unexpected(words, "a row, a column and a value") from None
        if not (1 <= i <= rows and 1 <= j <= columns):
            raise FileFormatError(f"({i}, {j}) is outside 1..{rows} by 1..{columns}")
        row_indices.append(i - 1)
        column_indices.append(j - 1)
        values.append(parse_number(text))
    _check_count(len(values), count)
    indices = np.asarray(row_indices), np.asarray(column_indices)
    return sp.coo_matrix((np.asarray(values), indices), (rows, columns))


def _array(records: _Records, rows: int, columns: int, sign: int) -> sp.coo_matrix:
    """Values by columns; a symmetric file has the lower triangle, a skew one without diagonal."""
    values = _values(records, "one number a line")
    _check_count(values.size, rows * (rows + sign) // 2 if sign else rows * columns)
    check_declared_shape((rows, columns), values.size, "the matrix")
    if not sign:
        return sp.coo_matrix(values.reshape(columns, rows).T)
    j, i = np.triu_indices(rows, int(sign < 0))
    return sp.coo_matrix((values, (i, j)), (rows, columns))
