"""A factorisation by MUMPS on one rank, in either precision, straight from a matrix's rows."""

import math
import re
from time import perf_counter

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError, FactorMemoryError, InputError
from ...runtime import deadline, mumps, options
from ...runtime.context import FACTOR, Context
from ...runtime.kernels import flushing_denormals
from ...runtime.matrix import Matrix
from ...runtime.threads import without_openmp

GIVEN, AMF, METIS, QAMD = 1, 2, 5, 6  # its orderings. Without METIS it takes another dissection
ASTRAY = 4  # times the forecast, which is more flops than chance explains
_ORDERING = "mat_mumps_icntl_7"
_CONTROL = re.compile(r"mat_mumps_(i?cntl)_(\d+)")
_OWN_CONTROLS = 5, 9, 18, 19, 20, 21  # those of ICNTL that say how matrix and vectors are passed
_FOR_PETSC = re.compile(r"^(pc|mat_mumps)_|view|monitor|converged_reason")


def understands(given: dict[str, str]) -> bool:
    """Whether a KSP of PETSc's would make no more of these options than MUMPS's controls."""
    return all(_CONTROL.fullmatch(name) or not _FOR_PETSC.search(name) for name in given)


class MumpsSolver:
    """`controls` are PETSc's options for MUMPS. It analyses the pattern at the first `factor`."""

    def __init__(
        self, context: Context, controls: dict[str, str], symmetric: bool, single: bool
    ) -> None:
        self._context, self._symmetric, self._single = context, symmetric, single
        self._controls = controls | context.options_for(FACTOR)
        self.request = self._controls, symmetric, single
        self._mumps: mumps.Mumps | None = None
        self.flops = self.nonzeros = self._seconds = 0.0

    def _started(self, size: int) -> mumps.Mumps:
        solver, prefix = mumps.Mumps(size, self._symmetric, self._single), self._context.prefix
        for name, text in self._controls.items():
            if not (match := _CONTROL.fullmatch(name)):
                continue
            array, number = match[1], int(match[2])
            try:
                if not number or (array == "icntl" and number in _OWN_CONTROLS):
                    continue
                solver.set(array, number, int(text) if array == "icntl" else float(text))
            except (ValueError, IndexError):
                solver.destroy()
                raise InputError(f"-{prefix}{FACTOR}{name} cannot be {text!r}") from None
            options.mark_as_used(prefix + FACTOR, name)
        return solver

    def _triplets(self, K: Matrix, scale: np.ndarray | None, real: type) -> dict[str, np.ndarray]:
        rows = K.rows
        row, column, values = rows.spread(np.arange(rows.count, dtype=np.int32)), *rows[1:]
        if self._symmetric:
            lower = column <= row
            row, column, values = row[lower], column[lower], values[lower]
        if scale is not None:
            values = values * scale[row]
            values *= scale[column]
        row += 1
        return {
            "irn": row,
            "jcn": np.add(column, 1, dtype=np.int32),
            "a": values.astype(real, copy=False),
        }

    def _is_astray(self, solver: mumps.Mumps, expected: float) -> bool:
        """Minimum fill usually beats minimum degree, but on some regular grids it is far worse."""
        is_ours = solver.get("icntl", 7) == AMF and _ORDERING not in self._context.options_for(
            FACTOR
        )
        return is_ours and solver.get("rinfog", 1) > ASTRAY * expected * (2 - self._symmetric)

    def factor(
        self,
        K: Matrix,
        scale: np.ndarray | None,
        order: np.ndarray | None,
        expected: float = math.inf,
    ) -> None:
        """Of diag(scale) K diag(scale), whose LDLᵀ is `expected` to take so many flops. Raises
        FactorizationError and FactorMemoryError."""
        deadline.require(K.comm, "the next factorisation", measured=self._seconds)
        started, is_new, status = perf_counter(), self._mumps is None, 0
        self._mumps = solver = self._mumps or self._started(K.shape[0])
        with (
            self._context.stats.timing("factor"),
            without_openmp(),
            flushing_denormals(self._single),
        ):
            arrays = self._triplets(K, scale, solver.real)
            if is_new:
                status = solver.run(mumps.ANALYSE, perm_in=order, **arrays)
                if status >= 0 and self._is_astray(solver, expected):
                    solver.set("icntl", 7, QAMD)
                    self._controls = self._controls | {_ORDERING: str(QAMD)}
                    status = solver.run(mumps.ANALYSE, **arrays)
            while status >= 0 and (status := solver.run(mumps.FACTOR, **arrays)) < 0:
                extra = solver.get("icntl", 14)
                if status in mumps.OUT_OF_WORKSPACE and extra < mumps.MOST_WORKSPACE:
                    solver.set("icntl", 14, mumps.WORKSPACE_GROWTH * max(extra, 1))
                    status = 0
        # Only MUMPS's own refinement reads the matrix again.
        self._arrays = arrays if solver.get("icntl", 10) or solver.get("icntl", 11) else None
        if status < 0:
            is_capped = solver.get("icntl", 23) > 0 and status in mumps.OUT_OF_WORKSPACE
            self.destroy()
            if is_capped or status in mumps.OUT_OF_MEMORY:
                raise FactorMemoryError(
                    f"MUMPS ran out of memory on a matrix with {K.shape[0]} rows"
                )
            raise FactorizationError(f"MUMPS cannot factor the matrix: INFOG(1) is {status}")
        triangles, self._seconds = 1 if self._symmetric else 2, perf_counter() - started
        self.nonzeros = solver.count(29) / triangles
        self.flops = solver.get("rinfog", 3) / triangles
        self._context.stats.backend = f"MUMPS (multifrontal{', single precision' * self._single})"

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        solver = self._mumps
        assert solver is not None
        x = rhs.astype(solver.real)
        solver.set("icntl", 9, 0 if transposed else 1)
        with without_openmp(), flushing_denormals(self._single):
            status = solver.run(mumps.SOLVE, rhs=x)
        if status in mumps.OUT_OF_MEMORY:
            raise FactorMemoryError("MUMPS ran out of memory in a solve")
        return x.astype(float, copy=False) if status >= 0 else np.full(x.size, np.nan)

    def solve_transpose(self, rhs: np.ndarray) -> np.ndarray:
        return self.solve(rhs, transposed=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        controls = " ".join(f"-{name} {value}" for name, value in self._controls.items())
        viewer.printfASCII(
            f"MUMPS in {'single' if self._single else 'double'} precision, with "
            f"{self.nonzeros:.0f} entries in a triangle of the factor\n"
        )
        viewer.printfASCII(f"  its options, under -{self._context.prefix}{FACTOR}: {controls}\n")

    def destroy(self) -> None:
        if self._mumps is not None:
            self._mumps.destroy()
        self._mumps = self._arrays = None
