"""The Schur route: form S = A G⁻¹ Aᵀ + C and take its Cholesky factor."""

import numpy as np
from petsc4py import PETSc

from ....errors import FactorizationError
from ....runtime.context import FACTOR, SCHUR, Context
from ....runtime.matrix import Matrix, sort_entries
from ....runtime.parallel import fetch
from ...solvers.inner_solver import InnerSolver
from ...system.elimination import Elimination
from .base import Route


class SchurRoute(Route):
    """S is the one sparse product [A I] · [G⁻¹Aᵀ; C], whose pattern is worked out once."""

    name = "schur"
    _failure = (
        "the Schur complement S = A G⁻¹ Aᵀ + C is not positive definite: check the split into "
        "blocks, and that the two diagonal blocks have opposite signs"
    )

    def __init__(self, elimination: Elimination, context: Context) -> None:
        super().__init__(elimination)
        blocks, prefix = self.blocks, SCHUR if context.options_under(SCHUR) else FACTOR
        self.factorization = InnerSolver(
            blocks.comm, context, prefix, definite=True, hints=blocks.dual_hints
        )
        self.schur: PETSc.Mat | None = None
        columns, c_entries = elimination.columns, blocks.c_entries
        self._row = columns.row_numbers()
        c_columns = fetch(blocks.comm, blocks.numbers_in_block(), blocks.column[c_entries])
        rows, self._order = sort_entries(
            np.concatenate([self._row, blocks.row[c_entries]]),
            np.concatenate([columns.columns, c_columns]),
            np.ones(self._row.size + c_entries.size),
            blocks.size,
        )
        self._right = Matrix(blocks.comm, rows, blocks.local_m)

    def _factor(self, g: np.ndarray, shift: float) -> None:
        blocks, elimination = self.blocks, self._elimination
        if not blocks.m:
            return
        diagonal = elimination.schur_diagonal()
        if blocks.comm.any(not np.all((diagonal >= 0) & (diagonal < np.inf))):
            raise FactorizationError("a diagonal entry is negative or overflows")
        weights = elimination.weights.copy()
        # An empty row gets a 1.
        weights[blocks.dual] += np.where(diagonal > 0, self._shifts(shift) * diagonal, 1.0)
        values = elimination.columns.values * weights[self._row]
        if blocks.c_entries.size:
            values = np.concatenate([values, -blocks.values[blocks.c_entries]])[self._order]
        self._right.set_values(values)
        self.schur = elimination.matrix.mat.matMult(self._right.mat, self.schur)
        self.factorization.factor(self.schur)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._elimination.solve(rhs, self.factorization.solve)

    def solve_schur(self, rhs: np.ndarray) -> np.ndarray:
        inner = self.factorization
        return inner.solve(rhs) if rhs.ndim == 1 else inner.solve_block(rhs)

    def destroy(self) -> None:
        self.factorization.destroy()
        if self.schur is not None:
            self.schur.destroy()
        self._right.destroy()
