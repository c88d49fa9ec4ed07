"""Keep PETSc from calling into Python after the interpreter has gone.

A solver that a script never destroys is destroyed by PetscFinalize, which runs last of all.
PETSc 3.18 then calls its Python `reset` hook, and crashes. So at exit each such solver is given
one of PETSc's own types. Should it still be used, that type solves rightly or fails aloud.
"""

import atexit
import ctypes
from weakref import WeakValueDictionary

from petsc4py import PETSc

from .threads import native_function


class _Tag:
    """Hangs on a PETSc object, so it lives as long as the object but holds no reference to it."""

    def __init__(self, setter: str, stand_in: bytes) -> None:
        self.setter, self.stand_in = setter, stand_in


_tags: WeakValueDictionary[int, _Tag] = WeakValueDictionary()  # by address


def retire_at_exit(solver: PETSc.KSP | PETSc.PC | PETSc.Mat) -> None:
    kind = solver.getClassName()  # a Python matrix that such a solver holds crashes likewise
    tag = _Tag(f"{kind}SetType", b"gmres" if kind == "KSP" else b"shell")
    _tags[solver.handle] = tag
    solver.setAttr("kktpc_tag", tag)


@atexit.register
def _retire_survivors() -> None:
    for handle in [] if PETSc.Sys.isFinalized() else list(_tags):
        tag = _tags.get(handle)  # retiring one solver may have destroyed another
        if tag and (set_type := native_function(tag.setter)):
            set_type(ctypes.c_void_p(handle), tag.stand_in)
