"""Walk through an MPS file's sections, and find out whether its format is free or fixed."""

import re
from collections.abc import Callable
from functools import partial

from ...errors import FileFormatError
from ..common.entries import Entries
from ..common.streams import Source
from ..common.text import numbered_lines, shown
from .fields import COMMENT_MARKS, fixed_fields, free_fields
from .model import Model
from .sections import Sections

_QUADRATIC = ("QUADOBJ", "QMATRIX", "QSECTION", "QUADS", "HESSIAN")
_TABLES = frozenset(("ROWS", "COLUMNS", "RHS", "RANGES", "BOUNDS", *_QUADRATIC))
_UNSUPPORTED = {
    "QCMATRIX": "quadratic constraints",
    "CSECTION": "conic constraints",
    "SOS": "special ordered sets",
    "SETS": "special ordered sets",
    "INDICATORS": "indicator constraints",
    "GENCONS": "general constraints",
    "PWLOBJ": "piecewise linear objectives",
    "LAZYCONS": "lazy constraints",
    "USERCUTS": "user cuts",
}
_KEYWORDS = frozenset(("NAME", "OBJSENSE", "OBJSENS", "OBJNAME", "ENDATA", *_TABLES, *_UNSUPPORTED))
_GLPK_HEADING = re.compile(r"\* Format: +(Free|Fixed) MPS\s*$")  # it does not give its own name


def read_model(source: Source) -> Model:
    """Read as free format, and as fixed format if that fails.

    A name with spaces cannot pass as free format: its pieces would be too many fields, or
    undeclared names. If both readings fail, the one that got further has found the real fault.
    """
    failures = []
    for fixed in (False, True):
        reader = _Reader(fixed)
        try:
            return reader.read(source)
        except _BadLine as failure:
            failures.append(failure.args)
    line, cause = max(failures, key=lambda failure: failure[0])
    raise FileFormatError(f"line {line}: {cause}")


class _BadLine(Exception):
    """A line's number, and why it cannot be read in the format that is being tried."""


class _Reader:
    def __init__(self, fixed: bool) -> None:
        self.fixed = fixed
        self.model = Model()
        self.sections = Sections(self.model)
        self.section = ""
        self.seen: set[str] = set()
        self.take: Callable[[list[str], int], None] = self._outside_sections
        self.skip_rest = False

    def read(self, source: Source) -> Model:
        number = 0
        # Reading on to the very end lets a compressed file's checksum speak.
        for number, line in numbered_lines(source):
            words = line.split()
            if words and not self.skip_rest:
                try:
                    self._line(line, words, number)
                except FileFormatError as error:
                    raise _BadLine(number, str(error)) from None
        if not self.section:
            raise FileFormatError("the file has nothing but blank lines and comments")
        if self.section != "ENDATA":
            raise FileFormatError(
                f"line {number}: the file ends in {self.section} with no ENDATA; is it truncated?"
            )
        return self.model

    def _line(self, line: str, words: list[str], number: int) -> None:
        first, model = words[0], self.model
        if first[0] in "*$#" and self._is_comment(line, words):
            if line.upper().startswith("*SENSE:MAX"):
                remark = "a comment asks to maximise, but only an OBJSENSE section does that"
                model.notes.add("sense", number, remark)
            elif not self.section and _GLPK_HEADING.match(line):
                model.by_glpk = True
        elif first.upper() in _KEYWORDS and self._is_header(line, words):
            self._start_section(line, words, number)
        elif self.section not in _TABLES:
            self.take(words, number)
        elif len(words) == 1 and not line[0].isspace():
            raise FileFormatError(f"{shown(first)} is not a known section")
        elif self.fixed:
            if fields := fixed_fields(line, self.section, model.rows):
                self.take(fields, number)
        else:
            if "*" in line or "$" in line:
                words = free_fields(words, model.rows, model.columns)
            if self.section == "BOUNDS" and self._has_blank_set(line, words):
                words.insert(1, "")
            self.take(words, number)

    def _has_blank_set(self, line: str, words: list[str]) -> bool:
        """With names of digits, only the layout tells "FR set column" from "FR column value"."""
        return len(words) == 3 and line[3:14].isspace() and words[1] in self.model.columns

    def _is_comment(self, line: str, words: list[str]) -> bool:
        """An indented line may also start with a name such as *RHS*, and then names follow."""
        if line[0] == "*" or self.section in ("ROWS", "BOUNDS") or self.section not in _TABLES:
            return True
        if self.fixed:
            return not line[0].isspace()
        names = self.model.columns if self.section in _QUADRATIC else self.model.rows
        if words[0] in names or (len(words) > 2 and words[1] in names):
            return False
        return not (line[0].isspace() and words[0].strip("*$#") and words[-1][-1].isdigit())

    def _is_header(self, line: str, words: list[str]) -> bool:
        """A column or a set may be called RHS, and some writers do not indent data lines."""
        if self.section not in _TABLES or len(words) == 1:
            return True
        if line[0].isspace():
            return False
        names_a_row = line.split(None, 1)[1].strip() in self.model.rows
        return len(words) == 2 or words[1][0] in COMMENT_MARKS or names_a_row

    def _start_section(self, line: str, words: list[str], number: int) -> None:
        model, keyword = self.model, words[0].upper()
        argument = line.strip()[len(words[0]) :].strip()
        if argument[:1] in COMMENT_MARKS and argument not in model.rows and keyword != "OBJNAME":
            argument = ""
        if keyword in _UNSUPPORTED:
            raise FileFormatError(f"{_UNSUPPORTED[keyword]} ({keyword}) are not supported")
        if self.section == "ENDATA" and keyword not in _QUADRATIC:
            if keyword != "NAME":
                self._after_end(words, number)
                self.skip_rest = keyword == "ROWS"  # another model, with its own quadratic part
            return
        if keyword in _TABLES or keyword == "ENDATA":
            for needed in {"ROWS": (), "COLUMNS": ("ROWS",)}.get(keyword, ("ROWS", "COLUMNS")):
                if needed not in self.seen:
                    raise FileFormatError(f"{keyword} comes before any {needed} section")
        if keyword in _QUADRATIC:
            self._start_quadratic(keyword, argument, number)
        self.section = keyword
        self.seen.add(keyword)
        self.take = self._handler(keyword)
        if keyword == "NAME":
            model.name = argument
        elif keyword.startswith("OBJ") and argument:
            self.take(argument.split(), number)

    def _start_quadratic(self, keyword: str, row: str, number: int) -> None:
        model = self.model
        if self.section == "ENDATA":
            remark = f"{keyword} comes after ENDATA, and is read as part of the model"
            model.notes.add("second block", number, remark)
        model.hessians.setdefault(keyword, Entries())
        if row and (keyword == "QSECTION" or row in model.rows):
            model.hessian_row_lines[row] = number

    def _handler(self, keyword: str) -> Callable[[list[str], int], None]:
        if keyword in _QUADRATIC:
            return partial(self.sections.quadratic, self.model.hessians[keyword])
        return {
            "NAME": self._outside_sections,
            "OBJSENSE": self.sections.objsense,
            "OBJSENS": self.sections.objsense,
            "OBJNAME": self.sections.objname,
            "ROWS": self.sections.rows,
            "COLUMNS": self.sections.columns,
            "RHS": self.sections.rhs,
            "RANGES": self.sections.ranges,
            "BOUNDS": self.sections.bounds,
            "ENDATA": self._after_end,
        }[keyword]

    def _outside_sections(self, words: list[str], number: int) -> None:
        found = shown(" ".join(words))
        lp = "" if self.section else "; an LP file starts with Minimize or Maximize"
        raise FileFormatError(
            f"expected an MPS section such as NAME or ROWS, but found {found}{lp}"
        )

    def _after_end(self, words: list[str], number: int) -> None:
        if words != ["\x1a"]:  # DOS's end-of-file mark
            self.model.notes.add("after end", number, "the text after ENDATA is ignored")
