"""The loops of kernels.c, which is compiled with the package. Without it SciPy does their work."""

import ctypes
import os
import shlex
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np
import scipy.sparse as sp

from . import kernel_build

FEW_ENTRIES = 1000  # up to here SciPy's time is too small to be worth a warning
_TURNED_OFF = "KKTPC_KERNELS is off"


def _remedy() -> str:
    if (kernel_build.SOURCE.parents[2] / "hatch_build.py").exists():  # a checkout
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
        return f"kernels.c has changed since it was compiled; {_remedy()}"
    return f"kernels.c was not compiled when the package was installed; {_remedy()}"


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
            f"petsc-kktpc is using SciPy in place of its faster C loops, because {loaded} "
            "(or set KKTPC_KERNELS=off to silence this)",
            RuntimeWarning,
            stacklevel=2,
        )
    return None


def add_gram(B: sp.csr_matrix, weights: np.ndarray, stride: int, out: np.ndarray) -> None:
    """out[i + stride j] += (Bᵀ diag(weights) B)[i, j] for i ≥ j. B's rows must be sorted.

    That is a dense matrix if the stride is B's width, and LAPACK's band if it is the bandwidth.
    """
    suits = B.nnz > FEW_ENTRIES and B.indices.dtype == B.indptr.dtype == np.int32
    compiled = library() if suits else None
    if compiled is None:
        lower = sp.tril(B.T @ sp.csr_matrix(B.multiply(weights[:, None])))
        out[lower.row + stride * lower.col.astype(np.int64)] += lower.data
        return
    arrays = B.indptr, B.indices, B.data, np.ascontiguousarray(weights, float), out
    *inputs, target = (ctypes.c_void_p(array.ctypes.data) for array in arrays)
    compiled.add_gram(ctypes.c_int64(B.shape[0]), *inputs, ctypes.c_int64(stride), target)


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
