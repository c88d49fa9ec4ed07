"""Lines and numbers of a text file, however it was saved."""

import codecs
import io
from collections.abc import Iterator
from math import isfinite, nan

from ...errors import FileFormatError, LimitError
from .streams import Source

MAX_LINE_LENGTH = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def _as_latin_1(error: UnicodeError) -> tuple[str, int]:
    """Legacy code pages only touch names and comments: keep one distinct character a byte."""
    if not isinstance(error, UnicodeDecodeError):
        raise error
    return error.object[error.start : error.end].decode("latin-1"), error.end


codecs.register_error("kktpc-latin-1", _as_latin_1)


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    even, odd = head[0:8:2], head[1:8:2]
    if all(even) and odd and not any(odd):
        return "utf-16-le"
    if all(odd) and not any(even):
        return "utf-16-be"
    return "utf-8"


def numbered_lines(source: Source) -> Iterator[tuple[int, str]]:
    """The lines without their ends, counted from 1. Only one chunk is in memory at a time."""
    characters = codecs.getincrementaldecoder(_encoding(source.head()))("kktpc-latin-1")
    decoder = io.IncrementalNewlineDecoder(characters, translate=True)
    number, rest = 1, ""
    for chunk in source.chunks():
        text = rest + decoder.decode(chunk).replace("\ufeff", "")
        if "\0" in text:
            number += text.count("\n", 0, text.index("\0"))
            raise FileFormatError(f"line {number}: found binary data where text should be")
        *lines, rest = text.split("\n")
        yield from enumerate(lines, number)
        number += len(lines)
        if len(rest) > MAX_LINE_LENGTH:
            raise LimitError(f"line {number}: longer than {MAX_LINE_LENGTH} characters")
    if rest := rest + decoder.decode(b"", final=True):
        yield number, rest


def shown(text: str) -> str:
    """A piece of the file, quoted and short enough for a message."""
    return repr(text if len(text) <= 60 else text[:60] + "...")


def without_fortran_exponent(text: str) -> str:
    return text.replace("D", "e").replace("d", "e")


def parse_number(text: str, *, infinite: bool = False) -> float:
    """A number, perhaps with a D exponent. NaN never passes, and infinity only if allowed."""
    try:
        value = float(text)
    except ValueError:
        try:
            value = float(without_fortran_exponent(text))
        except ValueError:
            value = nan
    if value != value or "_" in text:
        hint = "; write a decimal point, and no separators" if "," in text else ""
        raise FileFormatError(f"{shown(text)} is not a number{hint}")
    if infinite or isfinite(value):
        return value
    raise FileFormatError(f"{shown(text)} is infinite, but a finite number is needed here")
