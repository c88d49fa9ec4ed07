"""The library of C loops, which is compiled with the package, and those of kernels.c."""

import ctypes
import os
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
import scipy.sparse as sp

from . import kernel_build

FEW_ENTRIES = 1000  # up to here SciPy's time is too small to be worth a warning
_TURNED_OFF = "KKTPC_KERNELS is off"


def _remedy() -> str:
    if (kernel_build.FOLDER.parents[1] / "hatch_build.py").exists():  # a checkout
        return f"with a C compiler, run {shlex.join([sys.executable, '-I', kernel_build.__file__])}"
    # pip would otherwise reuse the wheel that it built without a compiler.
    return (
        "with a C compiler, install petsc-kktpc again from its source, "
        "by pip install --force-reinstall --no-deps --no-cache-dir"
    )


@cache
def _load() -> ctypes.CDLL | str:
    """The library, or why there is none."""
    if os.environ.get("KKTPC_KERNELS") == "off":
        return _TURNED_OFF
    try:
        path = kernel_build.library_path()
        if path.exists():
            return ctypes.CDLL(str(path))
    except OSError as error:
        return f"the library does not load ({error}); delete it and, {_remedy()}"
    if any(path.parent.glob(kernel_build.LIBRARIES)):
        return f"the C source has changed since it was compiled; {_remedy()}"
    return f"the C source was not compiled when the package was installed; {_remedy()}"


def why_not_compiled() -> str | None:
    """The cause and its remedy, or None if the kernels run in C. It never warns."""
    loaded = _load()
    return loaded if isinstance(loaded, str) else None


def _is_first_rank() -> bool:
    petsc = sys.modules.get("petsc4py.PETSc")  # importing it would start MPI
    return petsc is None or not petsc.Sys.isInitialized() or petsc.COMM_WORLD.rank == 0


@cache
def library() -> ctypes.CDLL | None:
    """Call this only to run a kernel: it warns once if there is none, unless they are `off`."""
    loaded = _load()
    if not isinstance(loaded, str):
        return loaded
    if loaded != _TURNED_OFF and _is_first_rank():
        warnings.warn(
            f"petsc-kktpc is using slower methods in place of its faster C loops, because {loaded} "
            "(or set KKTPC_KERNELS=off to silence this)",
            RuntimeWarning,
            stacklevel=2,
        )
    return None


def _in_c(value: Any) -> Any:
    if isinstance(value, np.ndarray):
        assert value.flags.forc
        return ctypes.c_void_p(value.ctypes.data)
    if isinstance(value, _Record):
        return value.bytes
    return ctypes.c_double(value) if isinstance(value, float) else ctypes.c_int64(value)


class _Record:
    def __init__(self, fields: tuple[Any, ...]) -> None:
        self._alive, self.bytes = fields, b"".join(bytes(_in_c(field)) for field in fields)


def record(*fields: Any) -> _Record:
    """A constant C structure, all of whose fields take 8 bytes."""
    return _Record(fields)


def call(name: str, *arguments: Any) -> int:
    """With an int64_t for each integer, and a pointer for each array or `record`."""
    function = getattr(library(), name)
    function.restype = ctypes.c_int64
    return int(function(*map(_in_c, arguments)))


def add_gram(B: sp.csr_matrix, weights: np.ndarray, stride: int, out: np.ndarray) -> None:
    """out[i + stride j] += (Bᵀ diag(weights) B)[i, j] for i ≥ j. B's rows must be sorted.

    That is a dense matrix if the stride is B's width, and LAPACK's band if it is the bandwidth.
    """
    suits = B.nnz > FEW_ENTRIES and B.indices.dtype == B.indptr.dtype == np.int32
    if not (suits and library()):
        lower = sp.tril(B.T @ sp.csr_matrix(B.multiply(weights[:, None])))
        out[lower.row + stride * lower.col.astype(np.int64)] += lower.data
        return
    arrays = B.indptr, B.indices, B.data, np.ascontiguousarray(weights, float)
    call("add_gram", B.shape[0], *arrays, stride, out)


@contextmanager
def flushing_denormals(wanted: bool = True) -> Iterator[None]:
    """Single precision underflows often, and some processors take a hundred cycles each time."""
    compiled = _load() if wanted else ""
    if isinstance(compiled, str):
        yield
        return
    before = compiled.flush_denormals(1)
    try:
        yield
    finally:
        compiled.flush_denormals(before)
