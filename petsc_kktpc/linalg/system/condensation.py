"""Eliminate the unknowns of a diagonal block D from [B U; L D], which leaves B − U D⁻¹ L."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ...runtime.matrix import Matrix, sort_entries
from ...runtime.parallel import Communicator, fetch

Solve = Callable[[np.ndarray], np.ndarray]


class Condensation:
    """B − U D⁻¹ L is the one sparse product [B U] · [I; −D⁻¹L], whose pattern is worked out once.

    `row` (local) and `column` (global) list the off-diagonal entries. Those inside D are left
    out, and `inside` says which they are. The unknowns that are kept stay on their ranks.
    """

    def __init__(
        self, comm: Communicator, eliminated: np.ndarray, row: np.ndarray, column: np.ndarray
    ) -> None:
        self.eliminated, self.kept = eliminated, np.flatnonzero(~eliminated)
        kept, size = self.kept, eliminated.size
        local_number = np.cumsum(~eliminated) - 1
        number = np.where(eliminated, -1, local_number + comm.offset(kept.size))
        new_column = fetch(comm, number, column)
        self.inside = np.flatnonzero(eliminated[row] & (new_column < 0))
        self._upper = upper = np.flatnonzero(~eliminated[row])
        self._lower = lower = np.flatnonzero(eliminated[row] & (new_column >= 0))
        self._lower_rows = row[lower]
        left, self._left_order = sort_entries(
            local_number[np.r_[row[upper], kept]],
            np.r_[column[upper], kept + comm.offset(size)],
            np.ones(upper.size + kept.size),
            kept.size,
        )
        right, self._right_order = sort_entries(
            np.r_[row[lower], kept],
            np.r_[new_column[lower], number[kept]],
            np.ones(lower.size + kept.size),
            size,
        )
        self._left, self._right = Matrix(comm, left, size), Matrix(comm, right, kept.size)
        self._product: PETSc.Mat | None = None

    def form(self, values: np.ndarray, diagonal: np.ndarray) -> PETSc.Mat:
        """The condensed matrix for these off-diagonal values and this whole diagonal."""
        self._reciprocals = np.zeros(diagonal.size)
        self._reciprocals[self.eliminated] = 1 / diagonal[self.eliminated]
        lower = -values[self._lower] * self._reciprocals[self._lower_rows]
        self._left.set_values(np.r_[values[self._upper], diagonal[self.kept]][self._left_order])
        self._right.set_values(np.r_[lower, np.ones(self.kept.size)][self._right_order])
        self._product = self._left.mat.matMult(self._right.mat, self._product)
        return self._product

    def solve(self, rhs: np.ndarray, solve_condensed: Solve) -> np.ndarray:
        t = self._reciprocals * rhs
        return t + self._right.mult(solve_condensed(rhs[self.kept] - self._left.mult(t)))

    def solve_transpose(self, rhs: np.ndarray, solve_transposed: Solve) -> np.ndarray:
        kept_part = solve_transposed(self._right.mult_transpose(rhs))
        x = self._reciprocals * (rhs - self._left.mult_transpose(kept_part))
        x[self.kept] = kept_part
        return x

    def destroy(self) -> None:
        if self._product is not None:
            self._product.destroy()
        self._left.destroy()
        self._right.destroy()
