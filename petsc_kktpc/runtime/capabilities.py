"""What this PETSc can do. Builds name their packages differently, so its registries are asked.

A look-up creates no PETSc object, reads no option, raises no PETSc error and does not communicate.
"""

import ctypes
from functools import cache

from petsc4py import PETSc

from .native import native_function

_LU, _CHOLESKY = 1, 2  # values of MatFactorType


@cache
def has_factor_package(name: str) -> bool:
    """Whether -pc_factor_mat_solver_type `name` can factor an AIJ matrix, by Cholesky or LU."""
    if not _initialize("Mat"):
        return name == "petsc" or _is_listed(name)
    for kind in (_CHOLESKY, _LU):
        create = ctypes.c_void_p()
        arguments = name.encode(), b"seqaij", kind, None, None, ctypes.byref(create)
        if native_function("MatSolverTypeGet")(*arguments) == 0 and create:
            return True
    return False


@cache
def has_ordering(name: str) -> bool:
    """Whether -pc_factor_mat_ordering_type takes `name`."""
    return _is_registered("Mat", "MatOrderingList", name)


@cache
def has_preconditioner(name: str) -> bool:
    """Whether -pc_type takes `name`."""
    return _is_registered("PC", "PCList", name)


@cache
def has_partitioner(name: str) -> bool:
    """Whether -mat_partitioning_type takes `name`."""
    return _is_registered("Mat", "MatPartitioningList", name)


@cache
def has_mixed_precision() -> bool:
    """Whether -pc_precision single reaches MUMPS."""
    return PETSc.Sys.getVersion() >= (3, 25) and native_function("smumps_c") is not None


def _initialize(package: str) -> bool:
    """Fill the registries, which are empty until the first object of the class is made."""
    initialize = native_function(f"{package}InitializePackage")
    return initialize is not None and initialize() == 0


def _is_registered(package: str, registry: str, name: str) -> bool:
    variable, find = native_function(registry), native_function("PetscFunctionListFind_Private")
    if variable is None or find is None or not _initialize(package):
        return _is_listed(name)
    entries = ctypes.cast(variable, ctypes.POINTER(ctypes.c_void_p)).contents
    create = ctypes.c_void_p()
    return find(entries, name.encode(), ctypes.byref(create)) == 0 and bool(create)


def _is_listed(name: str) -> bool:
    """The best guess where PETSc's C symbols are out of reach."""
    names = (name, "suitesparse") if name in ("cholmod", "amd") else (name,)
    return any(PETSc.Sys.hasExternalPackage(package) for package in names)
