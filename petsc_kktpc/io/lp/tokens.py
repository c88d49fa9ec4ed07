"""Cut the text into tokens, which are plain strings for the sake of speed.

A label keeps its colon. A header is HEADER and its section; the file's end is HEADER alone.
"""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, repeat

from ...errors import FileFormatError
from ..common.streams import Source
from ..common.text import numbered_lines, parse_number, shown
from .keywords import SENSES, leading_keyword
from .model import Model

HEADER = "\n"
NUMBER_START = frozenset("0123456789.")
NO_NAME_START = NUMBER_START | frozenset("+-*/^[]<>=:" + HEADER)
RELATIONS = {"<": "<", "<=": "<", "=<": "<", ">": ">", ">=": ">", "=>": ">", "=": "=", "==": "="}
TYPOGRAPHY = {"−": "-", "–": "-", "≤": "<=", "≥": ">=", "\xa0": " "}

_PATTERN = r"""
    [0-9]{4}-[0-9]{2}-[0-9]{2}(?![0-9.])  # a date is no difference, and is refused later
    | (?:[0-9]+\.?[0-9]*|\.[0-9]+) (?:,[0-9]+)? (?:[eE][-+]?[0-9]+)?  # a comma is refused later
    | [^-+*/^\[\]<>=:\s.]  # a name, in whose subscripts anything may stand
      (?: [^-+*^\[\]<>=:\s(]+ | \([^\s()]*\) | \( | \[(?:[^\s\[\]]|\[[^\s\[\]]*\])*\] %s)*
    | <?-> | [<>=]= | =[<>] | \S
"""
_TOKEN = re.compile(_PATTERN % "", re.VERBOSE)
_JOINT = re.compile(r"-(?<=\w-)(?=\w)|:(?<=\d:)(?=\d)")  # as in New-York or 12:30
_JOINED_TOKEN = re.compile(_PATTERN % f"| {_JOINT.pattern}", re.VERBOSE)
_ODD_LABEL = re.compile(r"\s*(\S+:)(?!\S)")  # such as 12:, flow-in: or cap_<=_1:
_GLPK_CONSTANT = re.compile(r"\* constant term = (\S+) \*\\\s*$")
_FOLLOWS_A_NAME = re.compile(r"\s*([:<>=*^]|free\s*$)", re.IGNORECASE)
_PRECEDES_A_NAME = frozenset(("+", "-", "*", "[", *RELATIONS))
_TITLE = re.compile(
    r"\*?\s*(?:Problem(?: name)?:|Source Pyomo model name=|Model (?=\S+\s*$))(.*?)(?:\*\\\s*)?$"
)
_PLAIN = str.maketrans(TYPOGRAPHY)


def is_name(token: str) -> bool:
    return token[0] not in NO_NAME_START and token[-1] != ":"


def is_label(token: str) -> bool:
    return token[-1] == ":" and token != ":"


class Tokens:
    """`take()` gives the next token, and `line` is the line of the last one taken.

    `joined_words` holds the line of each word that is one name if a name may hold hyphens and
    colons. Those words are cut up, unless `joins`.
    """

    def __init__(self, source: Source, model: Model, joins: bool) -> None:
        self.line = 0
        self.joined_words: dict[str, int] = {}
        self._model, self._joins = model, joins
        self._margin: int | None = None  # the indent of the first header
        self.take = chain(chain.from_iterable(self._lines(source)), repeat(HEADER)).__next__

    def error(self, cause: str) -> FileFormatError:
        return FileFormatError(f"line {self.line}: {cause}")

    def unexpected(self, token: str, wanted: str) -> FileFormatError:
        if token == HEADER:
            return self.error("the file ends with no End; is it truncated?")
        if token in ("->", "<->"):
            return self.error("indicator constraints are not supported")
        found = "a new section" if token[0] == HEADER else shown(token)
        return self.error(f"expected {wanted}, but found {found}")

    def _lines(self, source: Source) -> Iterator[list[str]]:
        """Each line's tokens, held back until it is known that no colon follows them."""
        held: list[str] = []
        held_number = 0
        for number, line in numbered_lines(source):
            if "\\" in line:
                line, _, comment = line.partition("\\")
                if not held and (title := _TITLE.match(comment)):
                    self._model.name = self._model.name or title[1].strip()
                elif constant := _GLPK_CONSTANT.match(comment):
                    self._take_constant(constant[1], number)
            if not line.isascii():
                line = line.translate(_PLAIN)
            tokens = self._split(line, number, held)
            if tokens and tokens[0] == ":" and held and is_name(held[-1]):
                held[-1] += tokens.pop(0)
            if tokens:
                self.line = held_number
                yield held
                held, held_number = tokens, number
        self.line = held_number
        yield held

    def _take_constant(self, text: str, line: int) -> None:
        with suppress(FileFormatError):  # then it is only a comment
            self._model.constant += parse_number(text)
            remark = f"GLPK's comment gives the objective the constant {text}, which others ignore"
            self._model.notes.add("constant", line, remark)

    def _cut(self, text: str, number: int) -> list[str]:
        tokens = _TOKEN.findall(text)
        if not _JOINT.search(text) or (joined := _JOINED_TOKEN.findall(text)) == tokens:
            return tokens
        pieces = set(tokens)
        for word in joined:
            if word not in pieces:
                self.joined_words.setdefault(word, number)
        return joined if self._joins else tokens

    def _split(self, line: str, number: int, before: list[str]) -> list[str]:
        tokens = []
        if (found := leading_keyword(line)) and self._is_header(line, *found, before):
            tokens.append(HEADER + found[0])
            line = found[2].removeprefix(":")
        if ":" not in line:
            return tokens + self._cut(line, number)
        if label := _ODD_LABEL.match(line):
            tokens.append(label[1])
            line = line[label.end() :]
        for token in self._cut(line, number):
            if token == ":" and tokens and is_name(tokens[-1]):
                tokens[-1] += token
            else:
                tokens.append(token)
        return tokens

    def _is_header(self, line: str, section: str, word: str, rest: str, before: list[str]) -> bool:
        """Writers do not keep variables and rows from being called bin, end or max."""
        indent = len(line) - len(line.lstrip())
        if self._margin is None:
            self._margin = indent
            return True
        if len(word.split()) > 1:
            return True
        if section in SENSES or _FOLLOWS_A_NAME.match(rest):
            # A row's label is seldom alone on a line and at the margin, as "Bounds:" is.
            return rest.strip() == ":" and indent <= self._margin and not is_header(before[-1])
        if indent <= self._margin:
            return True
        return word not in self._model.columns and before[-1] not in _PRECEDES_A_NAME


def is_header(token: str) -> bool:
    return token[0] == HEADER
