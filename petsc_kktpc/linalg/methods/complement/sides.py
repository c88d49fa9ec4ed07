"""The two Schur complements of [G Aᵀ; A −C], for a diagonal C, each in the form M = F + Bᵀ W B.

          M is on the        F    B           W⁻¹
dual      constraints        C    Aᵀ          G, which must be diagonal
primal    core variables     G    their A     C, with the other variables folded in
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np

from ....errors import FactorizationError
from ....runtime.matrix import Matrix, Rows
from ....runtime.parallel import fetch, selector
from ...system.system import System

# Takes a right-hand side, and a relative tolerance in place of the one that the host needs.
SolveM = Callable[[np.ndarray, float | None], np.ndarray]


class Complement(ABC):
    """`diagonal` is M's, and `own_diagonal` is F's. F is None if it has nothing else."""

    name: str
    F: Matrix | None = None
    own_diagonal: np.ndarray
    weights: np.ndarray

    def __init__(
        self, blocks: System, kept: np.ndarray, eliminated: np.ndarray, entries: np.ndarray
    ) -> None:
        """B is made of those `entries` of K whose row is eliminated and whose column is kept."""
        self.blocks, self.comm, self.is_kept = blocks, blocks.comm, kept
        self.kept, self.eliminated = selector(kept), selector(eliminated)
        self.local_size = int(np.count_nonzero(kept))
        self.size, self._owned = self.comm.count(self.local_size), list[Matrix]()
        self.B = self._part(eliminated, kept, entries)

    def _own(self, matrix: Matrix) -> Matrix:
        self._owned.append(matrix)
        return matrix

    def _renumbered(self, columns: np.ndarray, entries: np.ndarray) -> np.ndarray:
        """The entries' columns, counted among those of a mask, or −1 outside it."""
        old = self.blocks.column
        first = self.comm.offset(int(np.count_nonzero(columns)))
        numbers = np.where(columns, first + np.cumsum(columns) - 1, -1).astype(old.dtype)
        return fetch(self.comm, numbers, old[entries])

    def _part(self, rows: np.ndarray, columns: np.ndarray, entries: np.ndarray) -> Matrix:
        blocks = self.blocks
        counts = blocks.count_by_row(entries)
        numbers = self._renumbered(columns, entries)
        if numbers.min(initial=0) < 0 or counts[~rows].any():
            inside = (numbers >= 0) & np.repeat(rows, counts)
            entries, numbers = entries[inside], numbers[inside]
            counts = blocks.count_by_row(entries)
        part = Rows(np.r_[0, np.cumsum(counts[rows])], numbers, blocks.values[entries])
        return self._own(Matrix(self.comm, part, int(np.count_nonzero(columns)), lean=True))

    @cached_property
    def _squares(self) -> Matrix:
        return self._own(self.B.with_values(self.B.rows.values**2))

    def _set(self, own_diagonal: np.ndarray, weights: np.ndarray) -> None:
        self.own_diagonal, self.weights = own_diagonal, weights
        self.diagonal = own_diagonal + self._squares.mult_transpose(weights)
        if self.comm.any(not np.all((self.diagonal >= 0) & (self.diagonal < np.inf))):
            raise FactorizationError("a diagonal entry is negative or overflows")
        if not self.diagonal.all():  # an empty row gets a 1
            self.own_diagonal = np.where(self.diagonal > 0, own_diagonal, 1.0)
            self.diagonal = np.where(self.diagonal > 0, self.diagonal, 1.0)

    def mult(self, v: np.ndarray) -> np.ndarray:
        product = self.own_diagonal * v if self.F is None else self.F.mult(v)
        if self.B.nonzeros:
            eliminated = self.B.mult(v)
            eliminated *= self.weights
            self.B.add_mult_transpose(eliminated, product)
        return product

    @abstractmethod
    def load(self, g: np.ndarray) -> None:
        """Take G's diagonal, and the blocks' present C. Raises FactorizationError."""

    @abstractmethod
    def pivots(self) -> np.ndarray:
        """A positive size for each unknown's row. For the kept ones it is M's diagonal."""

    @abstractmethod
    def solve(self, rhs: np.ndarray, solve_m: SolveM) -> np.ndarray:
        """With the whole matrix. An error of `solve_m` shows only in the kept rows."""

    def destroy(self) -> None:
        while self._owned:
            self._owned.pop().destroy()


class DualComplement(Complement):
    name = "schur"

    def __init__(self, blocks: System) -> None:
        super().__init__(blocks, ~blocks.is_primal, blocks.is_primal, blocks.at_entries)

    def load(self, g: np.ndarray) -> None:
        self._set(-self.blocks.diagonal[self.kept], 1 / g)

    def pivots(self) -> np.ndarray:
        pivots = np.empty(self.blocks.size)
        pivots[self.kept], pivots[self.eliminated] = self.diagonal, 1 / self.weights
        return pivots

    def solve(self, rhs: np.ndarray, solve_m: SolveM) -> np.ndarray:
        whole, x = np.empty(rhs.size), self.weights * rhs[self.eliminated]
        whole[self.kept] = y = solve_m(self.B.mult_transpose(x) - rhs[self.kept], None)
        correction = self.B.mult(y)
        correction *= self.weights
        whole[self.eliminated] = np.subtract(x, correction, out=x)
        return whole
