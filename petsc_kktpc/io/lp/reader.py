"""Walk through an LP file's sections, and record their statements in a model."""

from math import inf, isfinite

from ...errors import FileFormatError
from ..common.streams import Source
from ..common.text import shown
from .expressions import Expressions, as_bound
from .keywords import INFINITIES, SENSES
from .model import Model
from .tokens import HEADER, RELATIONS, Tokens, is_header, is_label, is_name

_REVERSED = {"<": ">", ">": "<", "=": "="}


class Reader:
    """A statement's method is given its first token, and returns the one after its last."""

    def __init__(self, source: Source, joins: bool) -> None:
        self.model = Model()
        self.tokens = Tokens(source, self.model, joins)
        self.take = self.tokens.take
        self.expressions = Expressions(self.tokens, self.model)
        self.section = ""

    def read(self) -> Model:
        token = self.take()
        if token == HEADER:
            raise FileFormatError("the file has nothing but blank lines and comments")
        if token[1:] in SENSES and is_header(token):
            self.model.maximize = token[1:] == "maximize"
            token = self._objective(self.take())
        elif token != HEADER + "rows":
            raise self.tokens.unexpected(token, "Minimize or Maximize")
        statements = {
            "rows": self._row,
            "bounds": self._bound,
            "integer": self._discrete,
            "binary": self._discrete,
        }
        while token != HEADER + "end":
            if token == HEADER or not is_header(token):
                raise self.tokens.unexpected(token, "+, - or a section such as Subject To")
            self.section, line = token[1:], self.tokens.line
            if self.section in SENSES:
                raise self.tokens.error("several objectives are not supported")
            token = self.take()
            while not is_header(token):
                if self.section not in statements:  # HiGHS writes such headers with nothing below
                    raise FileFormatError(f"line {line}: {self.section} are not supported")
                token = statements[self.section](token)
        # Reading on to the very end lets a compressed file's checksum speak.
        while (token := self.take()) != HEADER:
            if token != "\x1a":  # DOS's end-of-file mark
                self.model.notes.add("after end", self.tokens.line, "the text after End is ignored")
        self._check_bare_infinities()
        return self.model

    def _check_bare_infinities(self) -> None:
        """An inf with no coefficient is a variable only if the file has it elsewhere too."""
        model = self.model
        for name, (row, line) in self.expressions.bare_infinities.items():
            j = model.columns[name]
            uses = sum(part.columns.count(j) for part in (model.costs, model.matrix, model.hessian))
            if uses == 1 and j not in model.lower and j not in model.upper:
                owner = "objective" if row is None else f"row {shown(model.row_names[row])}"
                raise FileFormatError(f"line {line}: the {owner} has an infinite term")
            model.notes.add("inf", line, f"{shown(name)} is read as a variable, not as a number")

    def _objective(self, token: str) -> str:
        model = self.model
        if is_label(token):
            token = self.take()
        line = self.tokens.line
        constant, token = self.expressions.terms(token, model.costs, 0)
        if [name.lower() for name in list(model.columns)[:3]] == ["multi", "objectives"]:
            raise FileFormatError(f"line {line}: several objectives are not supported")
        if constant and (word := self.expressions.lone_infinity):
            self.expressions.add_infinity(word, constant, model.costs, 0, line)
        else:
            model.constant += constant or 0.0
        if not isfinite(model.constant):
            raise FileFormatError(f"line {line}: the objective has an infinite term")
        return token

    def _row(self, token: str) -> str:
        model, terms = self.model, self.expressions.terms
        row, entries = len(model.row_names), model.matrix
        name, count = f"R{row + 1}", len(entries.values)
        if is_label(token):
            name, token = token[:-1], self.take()
        constant, token = terms(token, entries, row)
        relation = self._relation(token)
        sides = []
        if constant is not None and len(entries.values) == count:  # as in 1 <= x + y <= 2
            line = self.tokens.line
            side, constant, token = self._after_constant(row, constant, relation)
            sides.append(side)
            relation = RELATIONS.get(token, "")
        if relation:
            sides.append((relation, self.expressions.bound(self.take())))
            line, token = self.tokens.line, self.take()
            if line == self.tokens.line and not is_label(token) and not is_header(token):
                remark = "the right-hand side is one number; what follows it starts another row"
                model.notes.add("same line", line, remark)
        if not isfinite(constant := constant or 0.0):
            raise FileFormatError(f"line {line}: the row {shown(name)} has an infinite term")
        lower, upper = _interval([(kind, as_bound(b) - constant) for kind, b in sides], line)
        model.row_names.append(name)
        model.l.append(-inf if lower is None else lower)
        model.u.append(inf if upper is None else upper)
        return token

    def _after_constant(
        self, row: int, left: float, relation: str
    ) -> tuple[tuple[str, float], float | None, str]:
        """Read on from `left relation`. Return the bound, the row's constant and the next token."""
        expressions, entries, line = self.expressions, self.model.matrix, self.tokens.line
        left_word, count, known = expressions.lone_infinity, len(entries.values), self.model.columns
        constant, token = expressions.terms(self.take(), entries, row)
        word = expressions.lone_infinity
        if constant and word and (token in RELATIONS or (word in known and not left_word)):
            expressions.add_infinity(word, constant, entries, row, line)  # as in 1 <= inf <= 2
            constant = None
        if len(entries.values) > count or token in RELATIONS:
            if left_word in known and len(entries.values) > count and entries.lines[count] != line:
                remark = f"{shown(left_word)} is read as the end of a range, not as the variable"
                self.model.notes.add("inf in a range", line, remark)
            return (_REVERSED[relation], left), constant, token
        if constant is None:
            raise self.tokens.unexpected(token, "a number or a variable")
        if left_word:  # as in inf >= 4
            expressions.add_infinity(left_word, left, entries, row, line)
        return (relation, constant), None if left_word else left, token  # as in 0 >= -1

    def _bound(self, token: str) -> str:
        model, bound = self.model, self.expressions.bound
        sides = []
        if not is_name(token) or (token.lower() in INFINITIES and token not in model.columns):
            value = as_bound(bound(token))
            sides.append((_REVERSED[self._relation(self.take())], value))
            token = self.take()
        j, line = self.expressions.column(token), self.tokens.line
        token = self.take()
        if token in RELATIONS:
            sides.append((RELATIONS[token], as_bound(bound(self.take()))))
            token = self.take()
        elif not sides:
            if token.lower() != "free":
                raise self.tokens.unexpected(token, "<=, >=, = or free")
            sides, token = [(">", -inf), ("<", inf)], self.take()
        lower, upper = _interval(sides, line)
        for side, given in ((model.lower, lower), (model.upper, upper)):
            if given is not None:
                if side.get(j, given) not in (given, inf, -inf):
                    model.notes.add("again", line, "a bound is given again; the last value counts")
                side[j] = given
        if lower is None and upper is not None and upper < 0:
            model.negative_upper_lines[j] = line
        return token

    def _discrete(self, token: str) -> str:
        model, j = self.model, self.expressions.column(token)
        if self.section == "binary":
            model.binary.append(j)
        if not model.first_discrete:
            model.first_discrete = (
                f"the variable {shown(token)} is {self.section}",
                self.tokens.line,
            )
        return self.take()

    def _relation(self, token: str) -> str:
        if token not in RELATIONS:
            raise self.tokens.unexpected(token, "<=, >= or =")
        return RELATIONS[token]


def _interval(sides: list[tuple[str, float]], line: int) -> tuple[float | None, float | None]:
    """The lower and the upper bound that one or two comparisons set."""
    lower = [value for relation, value in sides if relation != "<"]
    upper = [value for relation, value in sides if relation != ">"]
    if len(lower) > 1 or len(upper) > 1:
        raise FileFormatError(f"line {line}: a range needs <= twice, or >= twice")
    if inf in lower or -inf in upper:
        raise FileFormatError(f"line {line}: no value can meet this infinite bound")
    return lower[0] if lower else None, upper[0] if upper else None
