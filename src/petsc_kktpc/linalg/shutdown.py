"""Keep PETSc from calling into Python after the interpreter has gone.

A solver that a script never destroys is destroyed by PetscFinalize, which runs last of all.
PETSc 3.18 then calls its Python `reset` hook, and crashes. One more reference, taken at exit,
leaves such a solver to the operating system.
"""

import atexit
import ctypes
from weakref import WeakSet

from petsc4py import PETSc

from .threads import native_function


class _Tag:
    """Hangs on a PETSc object, so it lives as long as the object but holds no reference to it."""

    def __init__(self, handle: int) -> None:
        self.handle = handle


_tags: WeakSet[_Tag] = WeakSet()


def spare_at_exit(solver: PETSc.Object) -> None:
    tag = _Tag(solver.handle)
    solver.setAttr("kktpc_tag", tag)
    _tags.add(tag)


@atexit.register
def _spare_survivors() -> None:
    if _tags and not PETSc.Sys.isFinalized():
        reference = native_function("PetscObjectReference")
        for tag in list(_tags) if reference else ():
            reference(ctypes.c_void_p(tag.handle))
