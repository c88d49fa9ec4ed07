"""Tell whether anything read a PETSc option, even one that is gone from the database again."""

import ctypes

from .context import INNER_PREFIXES
from .native import native_function

_read: set[str] | None = None  # kept only on request, since a host may use any number of prefixes


def start_recording() -> None:
    global _read
    _read = set()


def record(prefix: str, name: str) -> None:
    """Note that an option was read, under the name that it has without the outer prefix."""
    if _read is not None:
        _read.add((next((p for p in INNER_PREFIXES if prefix.endswith(p)), "") + name).lower())


def was_used(name: str) -> bool:
    """For an option without its dash and without the outer solver's prefix."""
    return name.lower() in (_read or ()) or is_marked(name)


def is_marked(name: str) -> bool:
    ask = native_function("PetscOptionsUsed")  # petsc4py 3.18 does not wrap it
    if ask is None:
        return True
    used = ctypes.c_int(0)
    ask(None, name.encode(), ctypes.byref(used))
    return bool(used.value)
