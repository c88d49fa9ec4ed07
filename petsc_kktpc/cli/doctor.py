"""Show which PETSc, MPI, BLAS and factorisations are here, and how to get the missing ones."""

import argparse
import sys
from collections.abc import Iterator
from pathlib import Path

from .. import __version__
from . import session
from .outcome import NOT_SOLVED, SOLVED, explain

_GET_PETSC = """Get PETSc for this Python in one of these ways:
  Debian  apt install python3-petsc4py python3-mpi4py python3-scipy petsc-dev, then use a venv
          made by /usr/bin/python3 -m venv --system-site-packages, with NumPy below 2
  conda   conda install -c conda-forge 'petsc=*=real*' petsc4py mpi4py
  pip     pip install mpi4py petsc petsc4py, which needs MPI and compilers"""
_PACKAGES = {  # PETSc's name, what it is for, and how to configure PETSc with it
    "CHOLMOD": ("cholmod", "the fastest factorisation on one rank", "--download-suitesparse"),
    "MUMPS": (
        "mumps",
        "pivoting, and factorisation on several ranks",
        "--download-mumps --download-scalapack",
    ),
    "hypre": ("hypre", "multigrid as the inner solver", "--download-hypre"),
}
_EXTRAS = {  # the distribution, and the extra that brings it
    "matplotlib": "plot",
    "cvxpy": "cvxpy",
    "qpsolvers": "qpsolvers",
    "scikit-sparse": "factor",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """It takes none."""


def run(arguments: argparse.Namespace, petsc_options: list[str]) -> int:
    _show("kktpc", f"{__version__} in {Path(__file__).parents[1]}")
    _show("option files", str(option_folder() or "not found"))
    _show("Python", f"{sys.version.split()[0]} at {sys.executable}")
    for name in ("numpy", "scipy", "petsc4py", "mpi4py"):
        _show(name, _version(name) or "missing")
    for name, extra in _EXTRAS.items():
        _show(name, _version(name) or f"missing, and optional: pip install 'petsc-kktpc[{extra}]'")
    try:
        session.start(petsc_options)
        rows = list(_native_libraries())
    except ImportError as error:
        _show("PETSc", f"does not load: {error}\n\n{_GET_PETSC}")
        return NOT_SOLVED
    for label, text in rows:
        _show(label, text)
    works, verdict = _try_a_solve()
    _show("test solve", verdict)
    return SOLVED if works else NOT_SOLVED


def option_folder() -> Path | None:
    """The files for -options_file: inside an installed package, or at the top of a checkout."""
    package = Path(__file__).parents[1]
    places = (package / "options", package.parent / "options")
    return next((place for place in places if place.is_dir()), None)


def _show(label: str, text: str) -> None:
    session.say(f"{label:<15}{text}")


def _version(distribution: str) -> str | None:
    from importlib import metadata

    try:
        return metadata.version(distribution)
    except metadata.PackageNotFoundError:
        return None


def _native_libraries() -> Iterator[tuple[str, str]]:
    import numpy as np
    import petsc4py
    from mpi4py import MPI
    from petsc4py import PETSc
    from threadpoolctl import threadpool_info

    from ..runtime.capabilities import has_factor_package, has_preconditioner
    from ..runtime.kernels import why_not_compiled

    version = ".".join(map(str, PETSc.Sys.getVersion()))
    scalars, bits = np.dtype(PETSc.ScalarType).name, np.iinfo(PETSc.IntType).bits
    yield "PETSc", f"{version}, with {scalars} scalars and {bits}-bit indices"
    yield "", f"in {petsc4py.get_config()['PETSC_DIR']}"
    if scalars != "float64":
        yield "", "this package needs a PETSc with real scalars in double precision"
        yield "", "with conda: conda install -c conda-forge 'petsc=*=real*'"
        yield "", "on Debian: apt install python3-petsc4py-real, and point PETSC_DIR at that PETSc"
    vendor, release = MPI.get_vendor()
    yield "MPI", f"{vendor} {'.'.join(map(str, release))}, {PETSc.COMM_WORLD.size} rank(s) now"
    pools = [pool for pool in threadpool_info() if pool["user_api"] == "blas"]
    for pool in pools:
        name = f"{pool['internal_api']} {pool['version']}"
        yield "BLAS", f"{name}, {pool['num_threads']} thread(s), {pool['filepath']}"
    # The copies inside the wheels of NumPy and SciPy do nothing for PETSc.
    if all(".libs" in pool["filepath"] for pool in pools):
        yield "BLAS", "no tuned one was recognised for PETSc, so factorisations may be slow"
        yield "", "on Debian: apt install libopenblas0-pthread"
    reason = why_not_compiled()
    yield "compiled loop", f"no, so SciPy does its work: {reason}" if reason else "yes"
    for label, (package, purpose, flags) in _PACKAGES.items():
        if has_factor_package(package) or has_preconditioner(package):
            yield label, f"yes: {purpose}"
        else:
            yield label, f"missing: {purpose}"
            yield "", f"use Debian's PETSc, or configure yours with {flags}"


def _try_a_solve() -> tuple[bool, str]:
    from ..gallery import build
    from ..qp.solver import Solver

    try:
        with Solver(build("CVXQP1", 100), preconditioner="exact") as solver:
            result = solver.solve()
    except Exception as error:
        return False, explain(error)[1]
    return result.status == "optimal", f"{result.status}, factored by {result.backend}"
