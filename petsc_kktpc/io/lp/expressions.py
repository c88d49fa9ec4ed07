"""Numbers, sums of linear terms, and the quadratic terms in square brackets."""

from math import copysign, inf

from ...errors import FileFormatError
from ...qp.data.validation import INFINITY
from ..common.entries import Entries
from ..common.text import parse_number, shown
from .keywords import INFINITIES
from .model import Model
from .tokens import NUMBER_START, Tokens, is_name

_SIGNS = {"+": 1.0, "-": -1.0}


def as_bound(value: float) -> float:
    return copysign(inf, value) if abs(value) >= INFINITY else value


class Expressions:
    """Each method is given its first token. One that must look ahead returns the token it saw."""

    def __init__(self, tokens: Tokens, model: Model) -> None:
        self.tokens, self.model = tokens, model
        self.lone_infinity = ""  # the word, if the last sum was nothing but inf or -inf
        # For each variable called inf that first came with no coefficient: its row and line.
        self.bare_infinities: dict[str, tuple[int | None, int]] = {}

    def column(self, token: str) -> int:
        columns = self.model.columns
        if token not in columns and not is_name(token):
            raise self.tokens.unexpected(token, "a variable")
        return columns.setdefault(token, len(columns))

    def bound(self, token: str) -> float:
        """A signed number, which may be infinite."""
        sign, token = self._sign(token)
        if token[0] not in NUMBER_START and token.lower() not in INFINITIES:
            raise self.tokens.unexpected(token, "a number")
        return sign * self._number(token, infinite=True)

    def terms(self, token: str, entries: Entries, row: int) -> tuple[float | None, str]:
        """Add a sum's linear terms to a row. Return its constant, or None if it has none.

        The word inf is a variable, unless it is the whole sum. Then the caller decides.
        """
        tokens, take, known, add = self.tokens, self.tokens.take, self.model.columns, entries.add
        constant, start, self.lone_infinity = None, len(entries.values), ""
        if not (token in _SIGNS or token == "[" or token[0] in NUMBER_START or is_name(token)):
            return constant, token
        if token.endswith(":"):
            return constant, token
        while True:
            value, token = self._sign(token)
            has_number = token[0] in NUMBER_START and token[-1] != ":"
            if has_number:
                value *= self._number(token)
                token = take()
                if token == "*":
                    token = take()
                    self.column(token)
            if not has_number and token.lower() in INFINITIES:
                word, line, token = token, tokens.line, take()
                if constant is None and len(entries.values) == start and token not in _SIGNS:
                    self.lone_infinity = word
                    return value * inf, token
                self.add_infinity(word, value, entries, row, line)
            elif token in known:
                add(row, known[token], value, tokens.line)
                token = take()
            elif is_name(token):
                add(row, self.column(token), value, tokens.line)
                token = take()
            elif token == "[":
                if entries is not self.model.costs:
                    raise tokens.error("quadratic constraints are not supported")
                token = self._bracket(value)
            elif has_number:
                constant = (constant or 0.0) + value
            else:
                raise tokens.unexpected(token, "a number or a variable")
            if token not in _SIGNS:
                if token in ("^", "*"):
                    raise tokens.error("a product belongs in the objective, inside [ ] / 2")
                return constant, token

    def add_infinity(self, word: str, sign: float, entries: Entries, row: int, line: int) -> None:
        """Add the term of a variable that is called inf, and has no coefficient."""
        if word not in self.model.columns:
            self.bare_infinities[word] = None if entries is self.model.costs else row, line
        entries.add(row, self.column(word), copysign(1.0, sign), line)

    def _bracket(self, factor: float) -> str:
        tokens, take, hessian = self.tokens, self.tokens.take, self.model.hessian
        start, token = len(hessian.values), take()
        while token != "]":
            value, token = self._sign(token)
            if token[0] in NUMBER_START:
                value *= self._number(token)
                if (token := take()) == "*":
                    token = take()
            i = j = self.column(token)
            if (token := take()) == "*":
                j = self.column(take())
            elif token != "^":
                raise tokens.unexpected(token, "^ 2, or * and a variable")
            elif self.bound(token := take()) != 2:
                raise tokens.error(f"the only power is 2, not {shown(token)}")
            hessian.add(max(i, j), min(i, j), factor * value, tokens.line)
            if (token := take()) != "]" and token not in _SIGNS:
                raise tokens.unexpected(token, "+, - or ]")
        line = tokens.line
        if (token := take()) == "/":
            if self.bound(token := take()) != 2:
                raise tokens.error(f"the brackets must be divided by 2, not {shown(token)}")
            return take()
        self.model.notes.add("no half", line, "no / 2 follows the brackets, so they count in full")
        for k in range(start, len(hessian.values)):
            hessian.values[k] *= 2
        return token

    def _sign(self, token: str) -> tuple[float, str]:
        sign = 1.0
        while token in _SIGNS:
            sign *= _SIGNS[token]
            token = self.tokens.take()
        return sign, token

    def _number(self, token: str, infinite: bool = False) -> float:
        try:
            return parse_number(token, infinite=infinite)
        except FileFormatError as error:
            raise self.tokens.error(str(error)) from None
