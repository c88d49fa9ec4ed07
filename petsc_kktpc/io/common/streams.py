"""Open an input file, compressed or not, and turn whatever goes wrong into an InputError."""

import bz2
import gzip
import io
import lzma
import os
import re
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any, TypeAlias

from ...errors import FileFormatError, InputError, LimitError
from ...limits import check_dimension, limit

FilePath: TypeAlias = str | os.PathLike[str]

CHUNK_BYTES = 2**20
_COMPRESSIONS: dict[str, tuple[bytes, Callable[..., Any]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]", bz2.open),
    "xz": (rb"\xfd7zXZ\0", lzma.open),
}


def check_bytes(count: int) -> None:
    most = limit("KKTPC_MAX_FILE_BYTES")
    if count > most:
        raise LimitError(
            f"the content is longer than the limit of {most} bytes (KKTPC_MAX_FILE_BYTES)"
        )


class Source:
    """The decompressed content of a file, which can be read more than once."""

    def __init__(self, file: IO[bytes]) -> None:
        if file.seekable():
            check_bytes(os.fstat(file.fileno()).st_size)
            self._file = file
        else:
            self._file = io.BytesIO(b"".join(_limited_chunks(file)))

    def chunks(self) -> Iterator[bytes]:
        self._file.seek(0)
        start = self._file.read(8)
        self._file.seek(0)
        for name, (magic, open_compressed) in _COMPRESSIONS.items():
            if re.match(magic, start):
                try:
                    yield from _limited_chunks(open_compressed(self._file))
                except EOFError:
                    raise FileFormatError(f"the {name} data is truncated") from None
                except (OSError, zlib.error, lzma.LZMAError) as error:
                    raise FileFormatError(f"the {name} data is damaged: {error}") from None
                return
        yield from _limited_chunks(self._file)

    def head(self) -> bytes:
        """The first bytes, enough to tell the format."""
        return next(self.chunks(), b"")

    def read(self) -> bytes:
        content = io.BytesIO()  # it grows in place, where joining would hold everything twice
        content.writelines(self.chunks())
        return content.getvalue()


def _limited_chunks(file: IO[bytes]) -> Iterator[bytes]:
    total = 0
    while chunk := file.read(CHUNK_BYTES):
        total += len(chunk)
        check_bytes(total)
        yield chunk


@contextmanager
def open_source(path: FilePath) -> Iterator[Source]:
    """Open a file. Every InputError raised inside the block gets the file's name in front."""
    with blamed_on(path), open(path, "rb") as file:
        source = Source(file)
        if not source.head():
            raise FileFormatError("the file is empty")
        yield source


@contextmanager
def blamed_on(path: FilePath) -> Iterator[None]:
    """Turn what goes wrong inside the block into an InputError that starts with the file's name."""
    name = os.fspath(path)
    try:
        yield
    except InputError as error:
        raise type(error)(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: cannot be read: {error.strerror or error}") from None
    except MemoryError:
        raise LimitError(f"{name}: the content does not fit in memory") from None


def check_declared_shape(shape: tuple[int, ...], stored: int, what: str) -> None:
    """Sparse formats declare sizes for free, so a few bytes could ask for gigabytes of memory."""
    size = max(shape)
    check_dimension(size, f"a dimension of {what}")
    if size > 1000 * (stored + 100):
        raise FileFormatError(
            f"{what} declares the shape {shape}, but the file holds only {stored} numbers for it"
        )
