"""Gould's semi-refinement: accurate solves with [M Aᵀ; A −D] for a tiny D."""

import numpy as np

from ....errors import InputError
from ....runtime.capabilities import has_factor_package
from ....runtime.context import Context
from ....runtime.matrix import Matrix, sort_entries
from ...solvers.refinement import refine
from ...system.blocks import Change
from ...system.hessian import positive
from ...system.system import System
from ..exact.augmented import AugmentedRoute
from ..exact.inverse import ExactInverse
from .operator import check_penalties

# Forming S squares A's condition. Past this error in a solve, `auto` leaves the Schur route.
SCHUR_ERROR = 1e-4
GOLDEN = 0.618034  # its multiples spread evenly, with no pattern that a matrix would share
NEGLIGIBLE = 1e-30  # relative to a typical diagonal entry of M


class SemiRefinedInverse(ExactInverse):
    """Vectors are local parts in K's numbering: a state is (v, w) and a solution (r, u)."""

    def __init__(self, blocks: System, context: Context) -> None:
        super().__init__(blocks, context)
        self.route.least_shift = 0.0  # D keeps S definite, and is too small to bear a shift
        self._off_diagonal: Matrix | None = None  # of M; only full refinement multiplies by it

    def update(self, change: Change) -> None:
        blocks = self.blocks
        if not blocks.c_is_diagonal:
            raise InputError("the block D of [H Aᵀ; A −D] must be diagonal; ConstraintPC takes any")
        self.d = -blocks.diagonal[blocks.dual]
        check_penalties(blocks.comm, self.d)
        self._d_norm = blocks.comm.max(self.d.max(initial=0.0))
        self._drop_off_diagonal()
        super().update(change)
        if self._may_change_route() and not self._solve_error() <= SCHUR_ERROR:
            self.prefer_augmented()

    def prefer_augmented(self) -> None:
        """Leave the Schur route for good, if it was only `auto` that chose it."""
        if self._may_change_route():
            self.route.destroy()
            self.route = AugmentedRoute(self.elimination, self.hessian, self.context)
            self.context.stats.route = self.route.name
            super().update(Change.DIAGONAL_BLOCKS)

    def _load(self, change: Change) -> None:
        super()._load(change)
        if self.route.name == "augmented" and self.route.factorization.pivots:
            # Pivoting needs no stand-in for a zero of M, but an exact zero would have D shifted.
            g = self.hessian.diagonal(NEGLIGIBLE)
            self._g = np.where(g == 0, positive(self.blocks, g, NEGLIGIBLE), g)

    def _may_change_route(self) -> bool:
        context = self.context
        chosen = context.settings["factorization"] != "auto" or context.inner_options
        can_pivot = context.settings["pivoting"] and has_factor_package("mumps")
        return self.route.name == "schur" and can_pivot and not chosen

    def _solve_error(self) -> float:
        """The relative error in u of a solve, as one step of refinement sees it."""
        blocks = self.blocks
        uneven = blocks.numbers_in_block() * GOLDEN % 1  # the same on any number of ranks
        state = np.zeros(blocks.size)
        state[blocks.dual] = uneven[blocks.dual] * np.sqrt(self.elimination.schur_diagonal())
        solution = self.solve_once(state)
        error = self.solve_once(self._residual(state, solution))[blocks.dual]
        u = solution[blocks.dual]
        wrong, whole = blocks.comm.sum([self.d @ error**2, self.d @ u**2])
        return float(np.sqrt(wrong / whole)) if whole else 0.0

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        z = np.zeros(self.blocks.local_m)
        solution = self.solve_semi_refined(rhs.copy(), z)
        solution[self.blocks.dual] += z
        return solution

    def solve_once(self, state: np.ndarray) -> np.ndarray:
        return super().solve(state)

    def solve_semi_refined(
        self, state: np.ndarray, z: np.ndarray, always: bool = False
    ) -> np.ndarray:
        """(r, u). If u swamps r, it is moved from the state into z and the solve is repeated."""
        blocks, solution = self.blocks, self.solve_once(state)
        r, u = solution[blocks.primal], solution[blocks.dual]
        rr, uu = blocks.comm.sum([r @ r, u @ u])
        if uu and (always or rr <= self._d_norm * uu):
            self.context.stats.semi_refinements += 1
            self.move(u, state, z)
            solution = self.solve_once(state)
        return solution

    def move(self, u: np.ndarray, state: np.ndarray, z: np.ndarray) -> None:
        """v −= Aᵀu, w += Du, z += u, which leaves v + AᵀD⁻¹w as it was."""
        w = state[self.blocks.dual] + self.d * u
        # Term by term into v: the large ones then cancel before the small ones are rounded.
        self.elimination.matrix.add_mult_transpose(-u, state)
        state[self.blocks.dual] = w
        z += u

    def solve_refined(self, state: np.ndarray) -> np.ndarray:
        """(r, u) after one full step of iterative refinement."""
        solve = self.solve_once
        return refine(solve(state), lambda x: self._residual(state, x), solve, 1)[0]

    def _residual(self, state: np.ndarray, solution: np.ndarray) -> np.ndarray:
        blocks = self.blocks
        r, u = np.where(blocks.is_primal, solution, 0.0), solution[blocks.dual]
        residual = state.copy()
        residual[blocks.primal] -= self.mult_transpose(u)
        residual[blocks.primal] -= self._hessian_mult(r)
        residual[blocks.dual] -= self.elimination.matrix.mult(r) - self.d * u
        return residual

    def mult_transpose(self, u: np.ndarray) -> np.ndarray:
        """Aᵀu."""
        return self.elimination.matrix.mult_transpose(u)[self.blocks.primal]

    def _hessian_mult(self, r: np.ndarray) -> np.ndarray:
        blocks, kept = self.blocks, self.hessian.kept
        product = self._g * r[blocks.primal]
        if self.hessian.is_diagonal:
            return product
        if self._off_diagonal is None:
            entries = blocks.row[kept], blocks.column[kept], blocks.values[kept]
            rows, _ = sort_entries(*entries, blocks.size)
            self._off_diagonal = Matrix(blocks.comm, rows, blocks.size)
        return product + self._off_diagonal.mult(r)[blocks.primal]

    def _drop_off_diagonal(self) -> None:
        if self._off_diagonal is not None:
            self._off_diagonal.destroy()
            self._off_diagonal = None

    def destroy(self) -> None:
        self._drop_off_diagonal()
        super().destroy()
