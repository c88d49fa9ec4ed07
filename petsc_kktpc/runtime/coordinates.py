"""Receive what a host passes to PCSetCoordinates, for which a Python PC has no hook."""

import ctypes

import numpy as np
from petsc4py import PETSc

from .native import native_function

_KEY = "kktpc_coordinates"
_COMPOSE = "PetscObjectComposeFunction_Private"
_INTEGER = np.ctypeslib.as_ctypes_type(PETSc.IntType)
_Setter = ctypes.CFUNCTYPE(
    ctypes.c_int, ctypes.c_void_p, _INTEGER, _INTEGER, ctypes.POINTER(ctypes.c_double)
)


def _keep(pc: int, dimension: int, count: int, values: "ctypes._Pointer[ctypes.c_double]") -> int:
    """On the PC itself, whose Python context PETSc may replace."""
    kept = PETSc.Vec().createSeq(dimension * count, bsize=max(dimension, 1), comm=PETSc.COMM_SELF)
    if kept.size:
        kept.array_w[:] = np.ctypeslib.as_array(values, (kept.size,))
    handles = ctypes.c_void_p(pc), _KEY.encode(), ctypes.c_void_p(kept.handle)
    code = native_function("PetscObjectCompose")(*handles)
    kept.destroy()
    return int(code)


_SETTER = _Setter(_keep)


def accept_coordinates(pc: PETSc.PC) -> None:
    if native_function(_COMPOSE) is not None:
        native_function(_COMPOSE)(ctypes.c_void_p(pc.handle), b"PCSetCoordinates_C", _SETTER)


def coordinates_of(pc: PETSc.PC) -> np.ndarray:
    """A row for each local point. There are no columns if the host has given none."""
    kept = pc.query(_KEY)
    return np.zeros((0, 0)) if kept is None else kept.array_r.reshape(-1, kept.block_size).copy()
