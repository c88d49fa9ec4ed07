"""Constraint preconditioners for PETSc, and a convex QP solver built on them.

The names in ``__all__`` and the modules ``gallery``, ``io``, ``analysis`` and ``interfaces`` are
public; everything else may change. Names load on first use, so importing the package neither
imports nor initialises PETSc.
"""

from importlib import import_module
from typing import Any

__version__ = "0.1.0"

_HOMES = {
    "AutoPC": "pc.auto",
    "ConstraintPC": "pc.constraint",
    "UpdatedConstraintPC": "pc.updated",
    "SemiRefinementPC": "pc.semi_refinement",
    "UnreducedPC": "pc.unreduced",
    "BlockPC": "pc.block",
    "Method": "linalg.methods.base",
    "register": "linalg.selection.registry",
    "SQMR": "ksp.sqmr",
    "RecycledGCR": "ksp.recycled_gcr",
    "ProjectedCG": "ksp.projected_cg",
    "PenaltyCG": "ksp.penalty_cg",
    "penalty_operator": "linalg.methods.penalty.operator",
    "Problem": "qp.data.problem",
    "Result": "qp.data.result",
    "Solver": "qp.solver",
    "solve_qp": "qp.solver",
    "read_problem": "io",
    "write_problem": "io",
    "InputError": "errors",
    "FileFormatError": "errors",
    "NonConvexError": "errors",
    "LimitError": "errors",
    "FactorizationError": "errors",
}
_NEED_PETSC = ("pc.", "ksp.", "linalg.", "qp.solver")
_PUBLIC_MODULES = ("analysis", "gallery", "interfaces", "io")

__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        if _HOMES[name].startswith(_NEED_PETSC):
            import_module(f"{__name__}.runtime.startup")
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _PUBLIC_MODULES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_PUBLIC_MODULES]
