"""What becomes of a file that has integer variables."""

from ...errors import InputError
from ..notes import Notes


def refuse_or_relax(first_discrete: tuple[str, int] | None, relax: bool, notes: Notes) -> None:
    """`first_discrete` is a description of the first such variable, and its line."""
    if first_discrete:
        what, line = first_discrete
        if not relax:
            raise InputError(
                f"line {line}: {what}, but only continuous problems are solved; "
                "--relax (relax=True in Python) reads the continuous relaxation"
            )
        notes.add("relax", line, f"{what}; all such variables are relaxed to continuous")
