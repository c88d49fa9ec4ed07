"""The real matrices in a MATLAB file of version 5 to 7.

SciPy's reader trusts the types and sizes that a file declares, so that one damaged byte can
crash the process. This one checks them, and skips every other kind of variable unread.
"""

import struct
import zlib
from collections.abc import Iterator
from math import prod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError
from ..common.streams import CHUNK_BYTES, check_bytes

_HEADER_BYTES = 128
_BYTE_ORDERS = {b"\0\1IM": "<", b"\1\0MI": ">"}
_NUMBER_TYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8"}
_NUMBER_TYPES |= {12: "i8", 13: "u8"}
_MATRIX, _COMPRESSED = 14, 15
_SPARSE_CLASS, _DENSE_CLASSES, _OPAQUE_CLASS = 5, range(6, 16), 17
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200


def is_matlab(head: bytes) -> bool:
    """Whether MATLAB or Octave saved the file, in a version that we read or not."""
    marks = (b"MATLAB", b"\x89HDF", b"# Created by Octave")
    return head.startswith(marks) or head[124:128] in _BYTE_ORDERS


def load_variables(content: bytes) -> dict[str, Any]:
    """Arrays and CSC matrices by name. A variable of any other kind is None."""
    if content.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise FileFormatError("MATLAB's version 7.3 (HDF5) is not supported; save it with -v7")
    if content.startswith(b"# Created by Octave"):
        raise FileFormatError("Octave's text format is not supported; save it with -v7")
    order = _BYTE_ORDERS.get(content[124:128])
    if order is None:
        raise _damaged("its header is cut short or wrong")
    variables, inflated = {}, 0
    for kind, body in _elements(memoryview(content)[_HEADER_BYTES:], order):
        if kind == _COMPRESSED:
            data = _inflate(body, inflated)
            inflated += len(data)
            kind, body = next(_elements(memoryview(data), order), (0, body))
        if kind != _MATRIX:
            raise _damaged(f"an element of type {kind} stands where a variable should")
        name, value = _variable(_elements(body, order), order)
        if name:
            variables[name] = value
    return variables


def _damaged(cause: str) -> FileFormatError:
    return FileFormatError(f"the MATLAB file is damaged: {cause}")


def _elements(data: memoryview, order: str) -> Iterator[tuple[int, memoryview]]:
    """The type and the body of each tagged element."""
    position = 0
    while position < len(data):
        if position + 8 > len(data):
            raise _damaged("it is truncated")
        kind, size = struct.unpack_from(order + "II", data, position)
        if kind >> 16:  # up to four bytes share the eight of their tag
            yield kind & 0xFFFF, data[position + 4 : position + 8][: kind >> 16]
            position += 8
            continue
        end = position + 8 + size
        if end > len(data):
            raise _damaged("it is truncated")
        yield kind, data[position + 8 : end]
        position = end if kind == _COMPRESSED else end + -size % 8


def _inflate(body: memoryview, inflated_before: int) -> bytearray:
    inflater, data = zlib.decompressobj(), bytearray()
    step = CHUNK_BYTES // 16  # inflates to some 64 MB at most, between checks of the limit
    try:
        for start in range(0, len(body), step):
            data += inflater.decompress(body[start : start + step])
            check_bytes(inflated_before + len(data))
    except zlib.error as error:
        raise _damaged(str(error)) from None
    if not inflater.eof:
        raise _damaged("a compressed variable is truncated")
    return data


def _numbers(parts: Iterator[tuple[int, memoryview]], order: str, kinds: str) -> np.ndarray:
    kind, body = next(parts, (0, b""))
    dtype = np.dtype(order + _NUMBER_TYPES.get(kind, "S1"))
    if dtype.kind not in kinds or len(body) % dtype.itemsize:
        raise _damaged("a part of a variable is missing or has the wrong type")
    return np.frombuffer(body, dtype)


def _variable(parts: Iterator[tuple[int, memoryview]], order: str) -> tuple[str, Any]:
    flags = int(_numbers(parts, order, "iu")[:1].sum())
    array_class = flags & 0xFF
    shape = () if array_class == _OPAQUE_CLASS else tuple(_numbers(parts, order, "iu").tolist())
    name = bytes(next(parts, (0, b""))[1]).decode("latin-1")
    is_sparse = array_class == _SPARSE_CLASS
    if flags & _COMPLEX_FLAG or len(shape) != 2 or not (is_sparse or array_class in _DENSE_CLASSES):
        return name, None
    if not 0 <= min(shape) <= max(shape) < 2**31:
        raise _damaged(f"{name!r} has the shape {shape}")
    if not is_sparse:
        values = _numbers(parts, order, "iuf")
        if values.size != prod(shape):
            raise _damaged(f"{name!r} declares the shape {shape}, but holds {values.size} numbers")
        return name, values.astype(float).reshape(shape, order="F")

    rows, starts = (_indices(_numbers(parts, order, "iu")) for _ in range(2))
    values = np.ones(rows.size) if flags & _LOGICAL_FLAG else _numbers(parts, order, "iuf")
    if starts.size != shape[1] + 1 or starts[0] != 0 or (starts[1:] < starts[:-1]).any():
        raise _damaged(f"the columns of {name!r} do not fit its shape {shape}")
    count = starts[-1]
    rows, values = rows[:count], values[:count]
    if min(rows.size, values.size) < count or ((rows < 0) | (rows >= shape[0])).any():
        raise _damaged(f"the entries of {name!r} do not fit its shape {shape}")
    return name, sp.csc_matrix((values.astype(float, copy=False), rows, starts), shape)


def _indices(numbers: np.ndarray) -> np.ndarray:
    return numbers if numbers.dtype == np.int32 else numbers.astype(np.int64)
