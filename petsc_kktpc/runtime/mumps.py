"""MUMPS on one rank, called directly.

Most builds of PETSc reach neither its single precision nor an ordering from outside, though the
libraries are there. Its C structure changes between versions, so only known ones are used.
"""

import ctypes
from functools import cache
from typing import Any

import numpy as np
from petsc4py import PETSc

from .native import library_beside, native_function

INITIALIZE, TERMINATE, ANALYSE, FACTOR, SOLVE = -1, -2, 1, 2, 3  # its jobs
LAYOUTS = {b"5.5.": 0, b"5.6.": 0, b"5.7.": 1, b"5.8.": 1}  # of the structure, by version
OUT_OF_WORKSPACE, OUT_OF_MEMORY = (-8, -9, -17, -20), (-5, -7, -13, -19)  # its errors
WORKSPACE_GROWTH, MOST_WORKSPACE = 4, 1000  # after the first kind; in per cent of its own estimate
_GENERAL_SYMMETRIC = 2
_TAIL = 2**15  # bytes, for the fields after the version and for those that an unknown one may add


def _structure(real: Any, later: int) -> type[ctypes.Structure]:
    """As in dmumps_c.h. Fields that are not used here are lumped together."""
    int32, int64, pointer = ctypes.c_int32, ctypes.c_int64, ctypes.c_void_p
    fields = [
        *((name, int32) for name in ("sym", "par", "job", "comm_fortran")),
        *(("icntl", int32 * 60), ("keep", int32 * 500), ("cntl", real * 15), ("dkeep", real * 230)),
        *(("keep8", int64 * 150), ("n", int32), ("other_sizes", int32 * 3), ("nnz", int64)),
        *(("irn", pointer), ("jcn", pointer), ("a", pointer), ("other_inputs", pointer * 11)),
        *(("perm_in", pointer), ("scalings", pointer * (5 + 5 * later)), ("rhs", pointer)),
        *(("other_sides", pointer * (8 + 3 * later)), ("nrhs", int32), ("lrhs", int32)),
        *(("other_counts", int32 * (12 + 2 * later)), ("info", int32 * 80), ("infog", int32 * 80)),
        *(("rinfo", real * 40), ("rinfog", real * 40), ("outputs", pointer * 8)),
        *(("version", ctypes.c_char * 32), ("tail", ctypes.c_char * _TAIL)),
    ]
    return type("Structure", (ctypes.Structure,), {"_fields_": fields})


def _started(function: Any, structure: type[ctypes.Structure], symmetric: bool) -> Any:
    data = structure(_GENERAL_SYMMETRIC * symmetric, 1, INITIALIZE)
    data.comm_fortran = PETSc.COMM_SELF.fortran
    function(ctypes.byref(data))
    data.icntl[:4] = -1, -1, -1, 0  # no printing
    return data


@cache
def _entry(single: bool) -> tuple[Any, type[ctypes.Structure]] | None:
    """The function and its structure. Only in the right one is the version where it belongs."""
    function = native_function("dmumps_c")
    if single and function is not None:
        function = native_function("smumps_c") or library_beside(function, "dmumps", "smumps")
    for later in set(LAYOUTS.values()) if function is not None else ():
        structure = _structure(ctypes.c_float if single else ctypes.c_double, later)
        data = _started(function, structure, False)
        version, data.job = data.version[:4], TERMINATE
        function(ctypes.byref(data))
        if LAYOUTS.get(version) == later:
            return function, structure
    return None


def is_callable(single: bool = False) -> bool:
    return _entry(single) is not None


class Mumps:
    """One instance. Controls and results are numbered from 1, as in MUMPS's manual."""

    def __init__(self, size: int, symmetric: bool, single: bool = False) -> None:
        entry = _entry(single)
        assert entry is not None
        self.real, self._function = np.float32 if single else np.float64, entry[0]
        self._data = _started(*entry, symmetric)
        self._data.n = self._data.lrhs = size
        self._data.nrhs = 1

    def set(self, array: str, number: int, value: float) -> None:
        getattr(self._data, array)[number - 1] = value

    def get(self, array: str, number: int) -> Any:
        return getattr(self._data, array)[number - 1]

    def count(self, number: int) -> float:
        """One of the counts in INFOG, which are in millions when they are negative."""
        count = self.get("infog", number)
        return float(count if count >= 0 else -1e6 * count)

    def run(self, job: int, **arrays: np.ndarray | None) -> int:
        """With these fields pointing at those arrays. It returns the status, negative on error."""
        for name, array in arrays.items():
            setattr(self._data, name, None if array is None else array.ctypes.data)
        if (rows := arrays.get("irn")) is not None:
            self._data.nnz = rows.size
        self._data.job = job
        self._function(ctypes.byref(self._data))
        return int(self.get("infog", 1))

    def destroy(self) -> None:
        if self._data.job != TERMINATE:
            self.run(TERMINATE)
