"""The matrices and the inner solvers that a method builds, and their life cycle."""

from typing import Any, Protocol, TypeVar

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...runtime.context import Context
from ...runtime.matrix import Matrix, Operator, Rows, read_rows
from ...runtime.parallel import Communicator
from ..system.hints import BlockHints
from ..system.system import Solve
from .inner_solver import InnerSolver
from .mumps_solver import MumpsSolver

SOR = {"pc_type": "sor"}
FACTORIZATION: dict[str, str] = {}


def incomplete(symmetric: bool) -> dict[str, str]:
    """A factor with no fill, of each rank's own block."""
    return {"pc_type": "bjacobi", "sub_pc_type": "icc" if symmetric else "ilu"}


class _Destroyable(Protocol):
    def destroy(self) -> Any: ...


Owned = TypeVar("Owned", bound=_Destroyable)
Factorization = TypeVar("Factorization", InnerSolver, MumpsSolver)


class Resources:
    """It frees what a build has made before the next, but keeps the analysis of a factorisation."""

    def __init__(self, comm: Communicator, context: Context) -> None:
        self.comm, self.context = comm, context
        self.solvers: list[tuple[str, InnerSolver | MumpsSolver]] = []  # with their prefixes
        self._owned: list[_Destroyable] = []
        # By its place in `solvers`: a solver, its matrix, whether that is borrowed, its request.
        self._analysed: dict[int, tuple[Any, Matrix, bool, object]] = {}

    def own(self, made: Owned) -> Owned:
        """Have it destroyed with the preconditioner."""
        self._owned.append(made)
        return made

    def matrix(self, rows: Any, local_columns: int | None = None) -> Matrix:
        """From a PETSc Mat, or from this rank's rows in SciPy's form or as `Rows`."""
        if isinstance(rows, PETSc.Mat):
            rows, local_columns = read_rows(rows, comm=self.comm), rows.getLocalSize()[1]
        elif sp.issparse(rows):
            rows = Rows.of(sp.csr_matrix(rows).sorted_indices())
        return self.own(
            Matrix(self.comm, rows, rows.count if local_columns is None else local_columns)
        )

    def plus_diagonal(self, rows: Rows, diagonal: np.ndarray) -> Rows:
        """The sum leaves out zeros."""
        first, total = self.comm.offset(rows.count), self.comm.count(rows.count)
        numbers = np.arange(rows.count + 1, dtype=rows.columns.dtype)
        added = Rows(numbers, numbers[:-1] + first, diagonal)
        return Rows.of(sp.csr_matrix(rows.as_csr(total) + added.as_csr(total)))

    def product(self, left: PETSc.Mat, right: Rows, weights: np.ndarray) -> Rows:
        """left · diag(weights) · right, for a square result."""
        weighted = right._replace(values=right.values * right.spread(weights))
        scaled = Matrix(self.comm, weighted, left.getLocalSize()[0])
        product = left.matMult(scaled.mat)
        rows = read_rows(product, comm=self.comm)
        product.destroy()
        scaled.destroy()
        return rows

    def solver(
        self,
        prefix: str,
        matrix: Any,
        defaults: dict[str, str],
        symmetric: bool = True,
        hints: BlockHints | None = None,
    ) -> Solve:
        """A KSP for a definite matrix, with these options unless the user gives others under
        the prefix. With none it is a factorisation. Raises FactorizationError."""
        matrix = matrix if isinstance(matrix, Operator) else self.matrix(matrix)
        settings: dict[str, Any] = {"hints": hints, "defaults": defaults, "symmetric": symmetric}
        inner = InnerSolver(self.comm, self.context, prefix, definite=True, **settings)
        if inner.is_direct and isinstance(matrix, Matrix):
            inner, matrix = self.analysed(inner, matrix)
        else:
            self.own(inner)
        inner.factor(matrix.mat)
        self.solvers.append((prefix, inner))
        return lambda rhs, transposed: (inner.solve_transpose if transposed else inner.solve)(rhs)

    def analysed(self, new: Factorization, matrix: Matrix) -> tuple[Factorization, Matrix]:
        """These two, or their likes from an earlier build, which have this matrix's values."""
        if (place := len(self.solvers)) in self._analysed:
            solver, held, is_borrowed, request = self._analysed[place]
            fits = held is matrix or (not is_borrowed and held.has_pattern(matrix.rows))
            if fits and request == new.request:
                if held is not matrix:
                    held.set_values(matrix.rows.values)
                return solver, held
            self._drop(place)
        if not (is_borrowed := matrix not in self._owned):
            self._owned.remove(matrix)
        self._analysed[place] = new, matrix, is_borrowed, new.request
        return new, matrix

    def _drop(self, place: int) -> None:
        solver, held, is_borrowed, _ = self._analysed.pop(place)
        solver.destroy()
        if not is_borrowed:
            held.destroy()

    def release(self, keep_analyses: bool = False) -> None:
        self.solvers = []
        while self._owned:
            self._owned.pop().destroy()
        for place in () if keep_analyses else list(self._analysed):
            self._drop(place)
