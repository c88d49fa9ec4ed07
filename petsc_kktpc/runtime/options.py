"""Options as data: declared once, then read from PETSc, checked, and listed by -help."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from petsc4py import PETSc

from ..errors import InputError
from . import usage


@dataclass(frozen=True)
class Option:
    """`name` is the PETSc option; without its pc_kkt_ or ksp_ it is the Python keyword."""

    name: str
    default: Any
    help: str
    choices: Sequence[str] = ()
    parse: Callable[[str], Any] = str

    @property
    def keyword(self) -> str:
        return self.name.removeprefix("pc_kkt_").removeprefix("ksp_")

    def convert(self, value: Any, prefix: str = "") -> Any:
        text = as_text(value).strip().lower()
        try:
            if self.choices and text not in self.choices:
                raise ValueError("expected one of " + ", ".join(self.choices))
            return self.parse(text)
        except ValueError as error:
            raise InputError(f"-{prefix}{self.name} cannot be {text!r}: {error}") from None


def as_text(value: Any) -> str:
    if isinstance(value, tuple | list):
        return ",".join(map(str, value))
    return "" if value is None else str(value)


def count(text: str) -> int:
    if not text.isdecimal():
        raise ValueError("expected a whole number, 0 or more")
    return int(text)


def count_or_auto(text: str) -> int | None:
    return None if text == "auto" else count(text)


def boolean(text: str) -> bool:
    if text not in ("", "true", "yes", "on", "1", "false", "no", "off", "0"):
        raise ValueError("expected true or false")
    return text in ("", "true", "yes", "on", "1")


def from_keywords(options: tuple[Option, ...], keywords: Mapping[str, Any]) -> dict[str, Any]:
    known = {option.keyword: option for option in options}
    for keyword in keywords.keys() - known.keys():
        raise TypeError(f"unknown setting {keyword!r}; the settings are {', '.join(known)}")
    return {keyword: known[keyword].convert(value) for keyword, value in keywords.items()}


def defaults(options: tuple[Option, ...]) -> dict[str, Any]:
    return {o.keyword: None if o.default is None else o.convert(o.default) for o in options}


def from_database(options: tuple[Option, ...], prefix: str) -> dict[str, Any]:
    """The values of those options that are set in PETSc's database."""
    database = PETSc.Options()
    return {
        option.keyword: option.convert(database.getString(prefix + option.name, ""), prefix)
        for option in options
        if database.hasName(prefix + option.name)
    }


def print_help(title: str, options: tuple[Option, ...], prefix: str, comm: PETSc.Comm) -> None:
    if not PETSc.Options().hasName("help"):
        return
    lines = [f"petsc_kktpc.{title} options:"]
    for option in options:
        choices = f" (choose one of) {' '.join(option.choices)}" if option.choices else ""
        lines.append(
            f"  -{prefix}{option.name} <{as_text(option.default)}>: {option.help}{choices}"
        )
    PETSc.Sys.Print("\n".join(lines), comm=comm)


def peek(name: str) -> str | None:
    """An option's value. Reading it would mark it as used, and hide a typo from -options_left."""
    database, was_used = PETSc.Options(), usage.is_marked(name)
    value = database.getString(name, "") if database.hasName(name) else None
    if value is not None and not was_used:
        _set_unused(database, name, value)
    return value


def _set_unused(database: PETSc.Options, name: str, value: str) -> None:
    database.delValue(name)  # which forgets that it was read
    database.setValue(name, value or None)


def snapshot(prefix: str) -> dict[str, str]:
    """Every option under a prefix, without it."""
    database = PETSc.Options()
    names = [name for name in database.getAll() if name.lower().startswith(prefix.lower())]
    return {name[len(prefix) :]: peek(name) or "" for name in names}


def mark_as_used(prefix: str, name: str) -> None:
    """For an option of which a copy has been read."""
    PETSc.Options().hasName(prefix + name)
    usage.record(prefix, name)


@contextmanager
def inserted(prefix: str, options: Mapping[str, Any], *sources: str) -> Iterator[None]:
    """Put options into PETSc's database for a while, then leave it as it was. Those that were read
    count as used, also under the prefixes that are their `sources`."""
    database = PETSc.Options()
    used = {name for name in options if usage.is_marked(prefix + name)}
    before = {
        n: database.getString(prefix + n, "") for n in options if database.hasName(prefix + n)
    }
    for name, value in options.items():
        _set_unused(database, prefix + name, as_text(value))
    try:
        yield
    finally:
        for name in options:
            was_read = usage.is_marked(prefix + name)
            database.delValue(prefix + name)
            if name in before:
                database.setValue(prefix + name, before[name] or None)
            for source in (prefix, *sources) if was_read else (prefix,) * (name in used):
                mark_as_used(source, name)
