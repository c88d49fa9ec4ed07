"""The words that start a section, and how a file in the LP format begins."""

import re

from ..common.streams import Source
from ..common.text import numbered_lines

_SPELLINGS = {
    "minimize": "minimize, minimise, minimum, min",
    "maximize": "maximize, maximise, maximum, max",
    "rows": "subject to, such that, s.t., st., st",
    "bounds": "bounds, bound",
    "integer": "generals, general, gen, integers, integer",
    "binary": "binaries, binary, bin",
    "semi-continuous variables": "semi-continuous, semi-integer, semis, semi",
    "special ordered sets": "sos",
    "general constraints": "general constraints, general constraint, gencons",
    "lazy constraints": "lazy constraints",
    "user cuts": "user cuts",
    "piecewise linear objectives": "pwlobj",
    "end": "end",
}
SECTIONS = {word: section for section, words in _SPELLINGS.items() for word in words.split(", ")}
SENSES = ("minimize", "maximize")
INFINITIES = ("inf", "infinity")

_LONGEST_FIRST = sorted(SECTIONS, key=len, reverse=True)
_KEYWORD = re.compile(
    r"\s*("
    + "|".join(r"\s+".join(map(re.escape, words.split())) for words in _LONGEST_FIRST)
    + r")(?![^\s:\\\x1a])",
    re.IGNORECASE | re.ASCII,
)


def leading_keyword(line: str) -> tuple[str, str, str] | None:
    """The section, the keyword as it is spelt, and the rest of the line."""
    if found := _KEYWORD.match(line):
        return SECTIONS[" ".join(found[1].lower().split())], found[1], line[found.end() :]
    return None


def is_lp(source: Source) -> bool:
    """No MPS file starts with a backslash, or with a keyword that can start an LP file."""
    for _, line in numbered_lines(source):
        if line := line.strip():
            found = leading_keyword(line)
            return line[0] == "\\" or (found is not None and found[0] in (*SENSES, "rows"))
    return False
