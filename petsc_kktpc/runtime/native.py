"""Call C functions of PETSc and its libraries that petsc4py does not expose."""

import ctypes
import os
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

_FACTOR_FAILED = 2  # PC_FACTOR_NUMERIC_ZEROPIVOT
_MULT_TRANSPOSE = 5  # MATOP_MULT_TRANSPOSE

ReasonView = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_void_p, ctypes.c_void_p)


@cache
def native_function(name: str) -> Any:
    """A C function from the libraries that PETSc is linked to, or None."""
    try:
        return getattr(ctypes.CDLL(PETSc.__file__), name)
    except (AttributeError, OSError):
        return None


def library_beside(function: Any, name: str, other: str) -> Any:
    """The function `other`_c, from the file that is named like that of `name`_c. Or None."""
    found = (ctypes.c_char_p * 4)()  # a Dl_info, which begins with the file's name
    try:
        ctypes.CDLL(None).dladdr(function, found)
        folder, file = os.path.split(os.fsdecode(found[0] or b""))
        return getattr(ctypes.CDLL(os.path.join(folder, file.replace(name, other))), f"{other}_c")
    except (AttributeError, OSError, TypeError):
        return None


def _call(name: str, *arguments: Any) -> None:
    if code := native_function(name)(*arguments):
        raise PETSc.Error(code)


def _get(name: str, owner: ctypes.c_void_p) -> ctypes.c_void_p:
    handle = ctypes.c_void_p()
    _call(name, owner, ctypes.byref(handle))
    return handle


def local_rows(mat: PETSc.Mat) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """A copy of an AIJ matrix's local rows, several times faster than petsc4py's own."""
    if native_function("MatGetRowIJ") is None:
        return mat.getValuesCSR()
    handle, merged = ctypes.c_void_p(mat.handle), mat.getType() == "mpiaij"
    if merged:
        handle = ctypes.c_void_p()
        _call("MatMPIAIJGetLocalMat", ctypes.c_void_p(mat.handle), 0, ctypes.byref(handle))
    integer = np.ctypeslib.as_ctypes_type(PETSc.IntType)
    count, done, values = integer(), ctypes.c_int(), ctypes.c_void_p()
    indptr, columns = ctypes.c_void_p(), ctypes.c_void_p()
    pattern = (handle, integer(0), 0, 0, *map(ctypes.byref, (count, indptr, columns, done)))
    _call("MatGetRowIJ", *pattern)
    _call("MatSeqAIJGetArrayRead", handle, ctypes.byref(values))
    starts = _copy(indptr, count.value + 1, PETSc.IntType)
    rows = starts, _copy(columns, starts[-1], PETSc.IntType), _copy(values, starts[-1], float)
    _call("MatSeqAIJRestoreArrayRead", handle, ctypes.byref(values))
    _call("MatRestoreRowIJ", *pattern)
    if merged:
        _call("MatDestroy", ctypes.byref(handle))
    return rows


def _copy(address: ctypes.c_void_p, count: int, kind: type) -> np.ndarray:
    array = np.zeros(count, kind) if not address else np.empty(count, kind)
    if address:
        ctypes.memmove(array.ctypes.data, address, array.nbytes)
    return array


def transposed_by(mat: PETSc.Mat) -> PETSc.Mat | None:
    """The matrix inside a virtual transpose."""
    kind = "Hermitian" if "hermitian" in mat.getType() else ""
    if native_function(getter := f"Mat{kind}TransposeGetMat") is None:
        return None
    holder = PETSc.Vec().create(PETSc.COMM_SELF)  # the one way to wrap an address for Python
    inner = _get(getter, ctypes.c_void_p(mat.handle))
    _call("PetscObjectCompose", ctypes.c_void_p(holder.handle), b"inner", inner)
    wrapped = holder.query("inner")
    holder.destroy()
    return wrapped


def clear_product(mat: PETSc.Mat) -> None:
    """Free what a product of matrices keeps in order to be computed again."""
    if native_function("MatProductClear") is not None:
        _call("MatProductClear", ctypes.c_void_p(mat.handle))


def set_failed(pc: PETSc.PC, failed: bool) -> None:
    """Have the KSP stop with DIVERGED_PC_FAILED when it meets an infinite vector, or not."""
    if native_function("PCSetFailedReason") is not None:
        _call("PCSetFailedReason", ctypes.c_void_p(pc.handle), _FACTOR_FAILED if failed else 0)


def abandon_solve(pc: PETSc.PC, ksp: PETSc.KSP) -> None:
    """Before preSolve raises. PETSc refuses every solve once two have been left open."""
    if native_function("PCPostSolve") is not None:
        _call("PCPostSolve", ctypes.c_void_p(pc.handle), ctypes.c_void_p(ksp.handle))


def pc_flag(pc: PETSc.PC, getter: str) -> bool:
    flag = ctypes.c_int(0)
    if native_function(getter) is not None:
        _call(getter, ctypes.c_void_p(pc.handle), ctypes.byref(flag))
    return bool(flag.value)


def is_leaving_python(pc: PETSc.PC) -> bool:
    """In the `destroy` hook: whether the PC's type goes, and not just its context."""
    query, setter = "PetscObjectQueryFunction_Private", ctypes.c_void_p()
    if native_function(query) is None:
        return False
    _call(query, ctypes.c_void_p(pc.handle), b"PCPythonSetType_C", ctypes.byref(setter))
    return not setter


def has_default_test(ksp: PETSc.KSP) -> bool:
    """Whether its convergence test is PETSc's own."""
    if native_function("KSPGetConvergenceTest") is None:
        return True
    test = ctypes.c_void_p()
    _call("KSPGetConvergenceTest", ctypes.c_void_p(ksp.handle), ctypes.byref(test), None, None)
    return test.value == ctypes.cast(native_function("KSPConvergedDefault"), ctypes.c_void_p).value


def add_reason_view(ksp: PETSc.KSP, view: Any) -> None:
    """Have a `ReasonView` called after each of the KSP's solves. PETSc ignores a repeated one."""
    if native_function("KSPConvergedReasonViewSet") is not None:
        _call("KSPConvergedReasonViewSet", ctypes.c_void_p(ksp.handle), view, None, None)


def can_transpose(mat: PETSc.Mat) -> bool:
    """Whether it has a transposed product."""
    has = ctypes.c_int(0)
    if mat.getType() != "python" and native_function("MatHasOperation") is not None:
        _call("MatHasOperation", ctypes.c_void_p(mat.handle), _MULT_TRANSPOSE, ctypes.byref(has))
    return bool(has.value)


def gmres_restart(ksp: PETSc.KSP) -> int:
    restart = np.full(1, 30, PETSc.IntType)
    if native_function("KSPGMRESGetRestart") is not None:
        _call(
            "KSPGMRESGetRestart", ctypes.c_void_p(ksp.handle), ctypes.c_void_p(restart.ctypes.data)
        )
    return int(restart[0])


def swap_gram_schmidt_refinement(ksp: PETSc.KSP, kind: int) -> int:
    """Set a GMRES method's KSPGMRESCGSRefinementType, and return the one that it had."""
    before = ctypes.c_int(kind)
    for family in ("KSPOrthogonalization", "KSPGMRES"):
        if native_function(f"{family}SetCGSRefinementType") is not None:
            handle = ctypes.c_void_p(ksp.handle)
            _call(f"{family}GetCGSRefinementType", handle, ctypes.byref(before))
            _call(f"{family}SetCGSRefinementType", handle, kind)
            break
    return before.value


def factor_redundant(pc: PETSc.PC) -> int:
    """Factor under PCREDUNDANT, and count the negative pivots.

    Newer versions of PETSc would wait for the first solve, and so fail too late for a recovery.
    """
    if native_function("PCRedundantGetKSP") is None:
        return 0
    ksp = _get("PCRedundantGetKSP", ctypes.c_void_p(pc.handle))
    _call("KSPSetUp", ksp)
    factor = _get("PCFactorGetMatrix", _get("KSPGetPC", ksp))
    inertia = np.zeros((3, 1), PETSc.IntType)
    _call("MatGetInertia", factor, *(ctypes.c_void_p(count.ctypes.data) for count in inertia))
    return int(inertia[0, 0])
