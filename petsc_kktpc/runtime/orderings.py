"""AMD and METIS, which come with PETSc's libraries. Each works on one process."""

import ctypes
from functools import cache

import numpy as np
import scipy.sparse as sp

from .native import native_function

_AMD_INFO, _AMD_NONZEROS, _AMD_MULTIPLY_SUBTRACTS = 20, 9, 11  # its Info array, and places in it
_METIS_OPTIONS, _METIS_OK = 40, 1


def _pointers(*arrays: np.ndarray) -> list[ctypes.c_void_p]:
    return [ctypes.c_void_p(array.ctypes.data) for array in arrays]


def has_minimum_degree() -> bool:
    return native_function("amd_l_order") is not None


def minimum_degree_counts(pattern: sp.csr_matrix) -> tuple[float, float]:
    """The entries and the flops of LDLᵀ in AMD's order, for the pattern plus its transpose."""
    size = pattern.shape[0]
    narrow = 3 * pattern.nnz + 10 * size < 2**31  # AMD's workspace must fit too
    name, kind = ("amd_order", ctypes.c_int32) if narrow else ("amd_l_order", ctypes.c_int64)
    arrays = [np.asarray(a, kind) for a in (pattern.indptr, pattern.indices, np.empty(size, kind))]
    info = np.zeros(_AMD_INFO)
    if native_function(name)(kind(size), *_pointers(*arrays), None, *_pointers(info)) < 0:
        raise MemoryError("AMD ran out of memory")
    return info[_AMD_NONZEROS] + size, 2 * info[_AMD_MULTIPLY_SUBTRACTS] + size


@cache
def _metis_integer() -> type | None:
    """Its width shows in how much of an array its default options fill."""
    if None in map(native_function, ("METIS_NodeND", "METIS_SetDefaultOptions")):
        return None
    options = np.zeros(2 * _METIS_OPTIONS, np.int32)
    native_function("METIS_SetDefaultOptions")(*_pointers(options))
    return np.int64 if options[-1] else np.int32


def has_dissection() -> bool:
    return _metis_integer() is not None


def nested_dissection(pattern: sp.csr_matrix, weights: np.ndarray | None = None) -> np.ndarray:
    """Each unknown's place in METIS's order, for a Boolean pattern plus its transpose."""
    size, integer = pattern.shape[0], _metis_integer()
    graph = (pattern + pattern.T) > sp.identity(size, bool, "csr")  # METIS takes no loops
    arrays = [np.asarray(array, integer) for array in (size, graph.indptr, graph.indices)]
    del graph
    order, places = np.empty((2, size), integer)
    sizes = np.ones(size, integer) if weights is None else weights.astype(integer)
    status = native_function("METIS_NodeND")(
        *_pointers(*arrays, sizes), None, *_pointers(order, places)
    )
    if status != _METIS_OK:
        raise MemoryError("METIS ran out of memory")
    return places
