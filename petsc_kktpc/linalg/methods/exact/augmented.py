"""The augmented route: factor [G Aᵀ; A −C] itself as LDLᵀ."""

import numpy as np

from ....runtime.context import Context
from ....runtime.matrix import Matrix, sort_entries
from ...solvers.inner_solver import InnerSolver
from ...solvers.refinement import refine
from ...system.elimination import Elimination
from ...system.hessian import HessianChoice, positive
from ...system.regularization import SHIFTS, UNPIVOTED_SHIFT
from .base import Route

REFINEMENTS = 2  # after zeros were filled in


class AugmentedRoute(Route):
    """Where G is H and K's owner allows it, K itself is factored, with no copy."""

    name = "augmented"
    _failure = "the matrix [G Aᵀ; A −C] is singular or cannot be factored"

    def __init__(self, elimination: Elimination, hessian: HessianChoice, context: Context) -> None:
        super().__init__(elimination)
        blocks, pivoting = self.blocks, context.settings.get("pivoting", True)
        self.factorization = InnerSolver(blocks.comm, context, definite=False, pivoting=pivoting)
        self._pivots, self._hessian, self._context = self.factorization.pivots, hessian, context
        may_borrow = hessian.keeps_all and self.factorization.is_direct and blocks.is_lent
        self.matrix = blocks.K if may_borrow else self._new_matrix(hessian)
        self._filled_in: np.ndarray | None = None

    def _new_matrix(self, hessian: HessianChoice) -> Matrix:
        blocks, unknowns = self.blocks, np.arange(self.blocks.size)
        self._entries = np.concatenate(
            [hessian.kept, blocks.a_entries, blocks.at_entries, blocks.c_entries]
        )
        rows, self._order = sort_entries(
            np.concatenate([blocks.row[self._entries], unknowns]),
            np.concatenate([blocks.column[self._entries], unknowns + blocks.first]),
            np.ones(self._entries.size + blocks.size),
            blocks.size,
        )
        return Matrix(blocks.comm, rows, blocks.size)

    def factor(self, g: np.ndarray) -> None:
        if not (self._hessian.is_diagonal or self.blocks.h_is_symmetric):
            self.factorization.expect_unsymmetric()
            self._pivots = self.factorization.pivots
        super().factor(g)

    def _factor(self, g: np.ndarray, shift: float) -> None:
        blocks = self.blocks
        diagonal = exact = blocks.diagonal.copy()
        exact[blocks.primal] = g
        has_zeros = blocks.comm.any(not exact.all())
        if has_zeros or shift > SHIFTS[0] or self._pins is not None:
            diagonal = self._regularized(exact, shift)
        if self.matrix is blocks.K:
            with self.matrix.with_diagonal(diagonal) as mat:
                self.factorization.factor(mat)
        else:
            values = np.concatenate([blocks.values[self._entries], diagonal])
            self.matrix.set_values(values[self._order])
            self.factorization.factor(self.matrix.mat)
        self._filled_in = None
        if has_zeros and not self._pivots:
            self._filled_in = self.matrix.diagonal() - exact
            if self._pins is not None:  # refinement must leave the pins in
                self._filled_in[blocks.dual] += self._pins * self._schur_diagonal()

    def _schur_diagonal(self) -> np.ndarray:
        return np.abs(self._elimination.schur_diagonal())

    def _regularized(self, exact: np.ndarray, shift: float) -> np.ndarray:
        blocks, diagonal, schur_diagonal = self.blocks, exact.copy(), self._schur_diagonal()
        g, shifts = exact[blocks.primal], np.full(blocks.local_m, shift)
        if not self._pivots:
            shifts[exact[blocks.dual] == 0] = max(shift, UNPIVOTED_SHIFT)
        if not self._pivots or shift > SHIFTS[0]:
            diagonal[blocks.primal] = np.where(g == 0, positive(blocks, g), g)
        diagonal[blocks.dual] -= np.where(schur_diagonal > 0, shifts * schur_diagonal, 1.0)
        if self._pins is not None:
            diagonal[blocks.dual] -= self._pins * schur_diagonal
        return diagonal

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solve, filled_in = self.factorization.solve, self._filled_in
        if filled_in is None:
            return solve(rhs)
        mult = self.matrix.mult_transpose if self._context.transposed else self.matrix.mult
        return refine(solve(rhs), lambda x: rhs - mult(x) + filled_in * x, solve, REFINEMENTS)[0]

    def solve_schur(self, rhs: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.blocks.size, *rhs.shape[1:]), order="F")
        whole[self.blocks.dual] = -rhs
        return (self.solve if rhs.ndim == 1 else self.solve_block)(whole)[self.blocks.dual]

    def solve_block(self, rhs: np.ndarray) -> np.ndarray:
        if self._filled_in is not None:
            return super().solve_block(rhs)
        return self.factorization.solve_block(rhs)

    def destroy(self) -> None:
        self.factorization.destroy()
        if self.matrix is not self.blocks.K:
            self.matrix.destroy()
