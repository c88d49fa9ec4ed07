"""Whether words such as buy_2031-03-01, New-York and t_12:30 are names.

The format cuts them at the hyphen or the colon, but some programs write such names all the same.
"""

import re

from ...errors import FileFormatError
from ..common.streams import Source
from ..common.text import shown
from .model import Model
from .reader import Reader

# Nobody writes a difference like this.
_DATE = re.compile(r"-0\d|\d{4}-\d\d-\d\d|\d-\d\d?-\d{4}")


def read_model(source: Source) -> Model:
    """Read by the format's rules, unless they cut up dates, or only whole words make sense."""
    reader = Reader(source, joins=False)
    words, outcome = reader.tokens.joined_words, _attempt(reader)
    date = next(filter(_DATE.search, words), None)
    # A word with a colon has passed for a label and a coefficient, unless the reading has failed.
    failed = isinstance(outcome, FileFormatError)
    if word := date or next((word for word in words if failed or ":" not in word), None):
        whole = _with_whole_words(source)
        if date or (failed and isinstance(whole, Model)):
            outcome, remark = whole, "is read as one name, which other programs cut up"
        else:
            remark = "is read as a difference; if it is a name, replace its hyphen"
        if isinstance(outcome, Model) and isinstance(whole, Model):
            outcome.notes.add("hyphen", words[word], f"{shown(word)} {remark}")
    if isinstance(outcome, FileFormatError):
        raise outcome
    return outcome


def _attempt(reader: Reader) -> Model | FileFormatError:
    try:
        return reader.read()
    except FileFormatError as error:
        return error


def _with_whole_words(source: Source) -> Model | FileFormatError:
    """A variable x beside the word x-y shows that the file has hyphens that are minus signs."""
    reader = Reader(source, joins=True)
    outcome = _attempt(reader)
    for word, line in reader.tokens.joined_words.items():
        start, hyphen, _ = word.partition("-")
        if hyphen and start in reader.model.columns and not _DATE.search(word):
            return FileFormatError(
                f"line {line}: other names hold hyphens, so put spaces around the minus sign in "
                f"{shown(word)}, or replace its hyphen if it is a name"
            )
    return outcome
