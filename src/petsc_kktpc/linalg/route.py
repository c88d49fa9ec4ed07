"""What the two ways of factoring [G Aᵀ; A −C] have in common."""

from abc import ABC, abstractmethod

import numpy as np

from ..errors import FactorizationError
from .blocks import Blocks
from .factorization import Factorization

# Shifts of S's diagonal, relative to it. The least is at the level of rounding; greater ones
# let a singular S through, and one that needs more than the last is indefinite.
SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7)


class Route(ABC):
    name: str
    blocks: Blocks
    factorization: Factorization
    _failure: str
    _shift_level = 0

    def factor(self, g: np.ndarray) -> None:
        """Factor for this diagonal of G, with the least shift that has not failed yet."""
        while True:
            try:
                return self._factor(g, SHIFTS[self._shift_level])
            except FactorizationError as error:
                if self._shift_level == len(SHIFTS) - 1:
                    raise FactorizationError(f"{self._failure} ({error})") from None
                self._shift_level += 1

    def expect_singular(self) -> None:
        self._shift_level = max(self._shift_level, 2)

    @abstractmethod
    def _factor(self, g: np.ndarray, shift: float) -> None: ...

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def solve_schur(self, rhs: np.ndarray) -> np.ndarray:
        """S⁻¹ rhs for the S that was factored, for a vector or the columns of an array."""

    @abstractmethod
    def destroy(self) -> None: ...
