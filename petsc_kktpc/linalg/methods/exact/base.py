"""What the two ways of factoring [G Aᵀ; A −C] have in common."""

from abc import ABC, abstractmethod

import numpy as np

from ...solvers.inner_solver import InnerSolver
from ...system.elimination import Elimination
from ...system.regularization import SHIFTS
from .dependence import dependent_row

# The inverse of a barely shifted singular S blows rounding errors up until Krylov methods stall.
# Pinning a dependent row's multiplier cures that exactly, but each pin costs a factorisation.
MOST_PINS = 2
UNPINNED_LEVEL = 3  # of the shift for more dependent rows than that


class Route(ABC):
    name: str
    factorization: InnerSolver
    _failure: str
    least_shift = SHIFTS[0]
    _pins: np.ndarray | None = None  # None until dependent rows have been looked for

    def __init__(self, elimination: Elimination) -> None:
        self.blocks, self._elimination = elimination.blocks, elimination
        self.blocks.regularization.level = 0
        self._zeros = np.zeros(self.blocks.local_m, bool)  # on C's diagonal, in the last factor

    def factor(self, g: np.ndarray) -> None:
        """Factor for this diagonal of G, with the least shift that has not failed yet."""
        blocks = self.blocks
        zeros, before = blocks.diagonal[blocks.dual] == 0, self._zeros
        self._zeros = zeros
        has_zeros, have_moved = blocks.comm.max([zeros.any(), (zeros != before).any()])
        # A diagonal C with no zeros keeps S definite.
        regular = blocks.c_is_diagonal and not has_zeros
        if regular or have_moved:
            self.forget_pins()
        self._factor_shifted(g)
        if self._pins is None and not regular and self.factorization.is_direct:
            self._pin_dependent_rows(g)

    def forget_pins(self) -> None:
        """Hear that the constraints have changed."""
        self._pins = None

    def _shifts(self, shift: float) -> np.ndarray:
        """For each local constraint, the shift relative to S's diagonal."""
        pins = np.zeros(self.blocks.local_m) if self._pins is None else self._pins
        return np.where(pins, 1.0, shift)

    def _factor_shifted(self, g: np.ndarray) -> None:
        self.blocks.regularization.factor(
            lambda shift: self._factor(g, shift if shift > SHIFTS[0] else self.least_shift),
            self._failure,
        )

    def _pin_dependent_rows(self, g: np.ndarray) -> None:
        regularization = self.blocks.regularization
        self._pins = np.zeros(self.blocks.local_m, dtype=bool)
        for count in range(MOST_PINS + 1):
            row = dependent_row(self._elimination, self.solve_schur, regularization.shift)
            if row is None:
                return
            self._pins |= row
            regularization.level = 0 if count < MOST_PINS else UNPINNED_LEVEL
            self._factor_shifted(g)

    @abstractmethod
    def _factor(self, g: np.ndarray, shift: float) -> None: ...

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...

    def solve_block(self, rhs: np.ndarray) -> np.ndarray:
        """`solve` for each column of an array."""
        return np.column_stack([self.solve(column) for column in rhs.T])

    @abstractmethod
    def solve_schur(self, rhs: np.ndarray) -> np.ndarray:
        """S⁻¹ rhs for the S that was factored, for a vector or the columns of an array."""

    @abstractmethod
    def destroy(self) -> None: ...
