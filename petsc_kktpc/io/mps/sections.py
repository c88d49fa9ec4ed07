"""The data lines of each section, given as fields."""

from decimal import Decimal
from math import copysign, inf

from ...errors import FileFormatError
from ...qp.data.validation import INFINITY
from ..common.entries import Entries
from ..common.text import parse_number, shown, without_fortran_exponent
from .model import Model

_SENSES = ("MIN", "MINIMIZE", "MINIMISE", "MAX", "MAXIMIZE", "MAXIMISE")
# The lower and upper bound that each type sets; None leaves that side alone.
_PLAIN_BOUNDS = {"FR": (-inf, inf), "MI": (-inf, None), "PL": (None, inf), "BV": (0.0, 1.0)}
# Whether the value on the line is the lower bound, and whether it is the upper.
_VALUED_BOUNDS = {
    "LO": (True, False),
    "LI": (True, False),
    "UP": (False, True),
    "UI": (False, True),
    "SC": (False, True),
    "SI": (False, True),
    "FX": (True, True),
}
_DISCRETE_BOUNDS = {
    "BV": "binary",
    "LI": "integer",
    "UI": "integer",
    "SC": "semi-continuous",
    "SI": "semi-integer",
}


def _wrong_count(fields: list[str], expected: str) -> FileFormatError:
    return FileFormatError(f"expected {expected}, but found {shown(' '.join(fields))}")


def _bound_value(text: str) -> float:
    value = parse_number(text, infinite=True)
    return copysign(inf, value) if abs(value) >= INFINITY else value


class Sections:
    """Each public method takes one line's fields and number, and records them in the model."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self._column_name = ""
        self._column = -1
        self._inside_markers = False
        self._first_set: dict[str, str] = {}
        self._last_set: dict[str, str] = {}

    def objsense(self, fields: list[str], line: int) -> None:
        sense = fields[0].upper()
        if sense not in _SENSES:
            raise FileFormatError(f"OBJSENSE must be MIN or MAX, not {shown(fields[0])}")
        self.model.maximize = sense.startswith("MAX")

    def objname(self, fields: list[str], line: int) -> None:
        self.model.objective_name = " ".join(fields), line

    def rows(self, fields: list[str], line: int) -> None:
        if len(fields) != 2:
            raise _wrong_count(fields, "a row's type and name")
        model, kind, name = self.model, fields[0].upper(), fields[1]
        if kind not in ("N", "E", "L", "G"):
            raise FileFormatError(f"a row's type must be N, E, L or G, not {shown(fields[0])}")
        if name in model.rows:
            raise FileFormatError(f"the row {shown(name)} is declared twice")
        if kind == "N":
            model.free_row_lines[len(model.rows)] = line
        model.rows[name] = len(model.rows)
        model.row_types.append(kind)

    def columns(self, fields: list[str], line: int) -> None:
        model, count = self.model, len(fields)
        if count > 2 and fields[1] not in model.rows and self._is_marker(fields):
            return
        if count not in (3, 5):
            raise _wrong_count(fields, "a column's name, then one or two pairs of row and value")
        if fields[0] and fields[0] != self._column_name:  # a blank name repeats the last
            self._start_column(fields[0], line)
        elif self._column < 0:
            raise FileFormatError("the first column has no name")
        model.matrix.add(self._row(fields[1]), self._column, parse_number(fields[2]), line)
        if count == 5:
            model.matrix.add(self._row(fields[3]), self._column, parse_number(fields[4]), line)

    def rhs(self, fields: list[str], line: int) -> None:
        model = self.model
        for row, text in self._row_values("RHS", fields, line):
            kind = model.row_types[row]
            value = parse_number(text) if kind == "N" else _bound_value(text)
            if (value == inf and kind != "L") or (value == -inf and kind != "G"):
                raise FileFormatError(f"a row of type {kind} cannot meet the infinite RHS {text}")
            if row in model.rhs:
                self._note_overwritten(line)
            model.rhs[row] = value
            if kind == "N":
                model.free_rhs_lines[row] = line

    def ranges(self, fields: list[str], line: int) -> None:
        for row, text in self._row_values("RANGES", fields, line):
            if row in self.model.ranges:
                self._note_overwritten(line)
            width = parse_number(text, infinite=True)
            # Decimal refuses the wildest exponents, which have overflowed or underflowed here.
            exact = without_fortran_exponent(text) if 0 < abs(width) < inf else width
            self.model.ranges[row] = Decimal(exact), line

    def bounds(self, fields: list[str], line: int) -> None:
        model, kind = self.model, fields[0].upper()
        set_name, name, text = self._bound_fields(kind, fields)
        if kind in _PLAIN_BOUNDS:
            lower, upper = _PLAIN_BOUNDS[kind]
        else:
            value = _bound_value(text)
            lower, upper = (value if sets else None for sets in _VALUED_BOUNDS[kind])
        if not self._set_counts("BOUNDS", set_name, line):
            return
        j = self._bounded_column(name, line)
        if lower == inf or upper == -inf:
            raise FileFormatError(f"no value can meet the infinite bound {kind} {text}")
        for side, bound in ((model.lower, lower), (model.upper, upper)):
            if bound is not None:
                if side.get(j, bound) not in (bound, inf, -inf):
                    self._note_overwritten(line)
                side[j] = bound
        if lower is None and upper is not None and upper < 0:
            model.negative_upper_lines[j] = line
        if kind in ("SC", "SI"):
            model.semicontinuous.add(j)
        if kind in _DISCRETE_BOUNDS and not model.first_discrete:
            model.first_discrete = f"the variable {shown(name)} is {_DISCRETE_BOUNDS[kind]}", line

    def quadratic(self, hessian: Entries, fields: list[str], line: int) -> None:
        if len(fields) not in (3, 5):
            raise _wrong_count(fields, "two columns' names and a value")
        j = self._known_column(fields[0])
        for k in range(1, len(fields), 2):
            hessian.add(self._known_column(fields[k]), j, parse_number(fields[k + 1]), line)

    def _is_marker(self, fields: list[str]) -> bool:
        if fields[1].strip("'\"").upper() != "MARKER":
            return False
        kind = fields[-1].strip("'\"").upper()
        if kind not in ("INTORG", "INTEND"):
            raise FileFormatError(f"the marker {shown(kind)} is not supported")
        self._inside_markers = kind == "INTORG"
        return True

    def _start_column(self, name: str, line: int) -> None:
        model = self.model
        if name in model.columns:
            remark = f"the column {shown(name)} comes back after others; its entries are merged"
            model.notes.add("split column", line, remark)
        self._column_name = name
        self._column = model.columns.setdefault(name, len(model.columns))
        if self._inside_markers:
            model.marked_integer_lines[self._column] = line
            if not model.first_discrete:
                model.first_discrete = f"the variable {shown(name)} is integer", line

    def _row(self, name: str) -> int:
        try:
            return self.model.rows[name]
        except KeyError:
            raise FileFormatError(f"the row {shown(name)} is not declared in ROWS") from None

    def _known_column(self, name: str) -> int:
        try:
            return self.model.columns[name]
        except KeyError:
            raise FileFormatError(f"the column {shown(name)} is not declared in COLUMNS") from None

    def _bounded_column(self, name: str, line: int) -> int:
        """Some writers leave a column that has no entries out of COLUMNS."""
        columns = self.model.columns
        if name and name not in columns:
            columns[name] = len(columns)
            remark = f"the column {shown(name)} is not in COLUMNS; it is added, with no entries"
            self.model.notes.add("new column", line, remark)
        return self._known_column(name)

    def _row_values(self, section: str, fields: list[str], line: int) -> list[tuple[int, str]]:
        """The pairs of row and value on a line, or none if they belong to a later set."""
        count = len(fields)
        lacks_value = count % 2 == 0 and fields[0] not in self.model.rows
        if not 2 <= count <= 5 or (lacks_value and fields[1] in self.model.rows):
            raise _wrong_count(fields, "a set's name, then one or two pairs of row and value")
        start = count % 2
        pairs = [(self._row(fields[k]), fields[k + 1]) for k in range(start, count, 2)]
        return pairs if self._set_counts(section, fields[0] if start else "", line) else []

    def _bound_fields(self, kind: str, fields: list[str]) -> list[str]:
        """The set's name, the column's name and the value, with "" for those left out."""
        rest, columns = fields[1:], self.model.columns
        plain = kind in _PLAIN_BOUNDS
        if not plain and kind not in _VALUED_BOUNDS:
            raise FileFormatError(f"{shown(fields[0])} is not a type of bound")
        if len(rest) == 3:
            if plain:
                parse_number(rest[2], infinite=True)  # unused, but a word means a misread name
                if rest[1] not in columns and rest[2] in columns:  # a set's name with a space
                    self._known_column(rest[1])
            return rest
        unnamed_set = self._last_set.get("BOUNDS") == ""
        if (
            len(rest) == 2
            and plain
            and (rest[1] in columns or not (rest[0] in columns or unnamed_set))
        ):
            return [*rest, ""]
        if len(rest) == 2 and (rest[0] in columns or rest[1] not in columns):
            return self._bound_fields(kind, [kind, "", *rest])
        if len(rest) == 1 and plain:
            return ["", *rest, ""]
        raise _wrong_count(fields, "a bound's type, a set's name, a column's name and a value")

    def _set_counts(self, section: str, name: str, line: int) -> bool:
        """Only a section's first set counts. A line without a set's name continues the last."""
        name = self._last_set[section] = name or self._last_set.get(section, "")
        first = self._first_set.setdefault(section, name)
        if name != first:
            remark = f"only the first {section} set, {shown(first)}, counts; {shown(name)} does not"
            self.model.notes.add(section, line, remark)
        return name == first

    def _note_overwritten(self, line: int) -> None:
        remark = "a right-hand side, range or bound is given again; the last value counts"
        self.model.notes.add("overwritten", line, remark)
