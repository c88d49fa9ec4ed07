"""Block elimination of the primal unknowns from [G Aᵀ; A −C], for a diagonal G."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...runtime.matrix import Matrix, Rows
from .hessian import positive
from .system import System


class Elimination:
    """Holds the weights w = (1/G, diag C) of the columns of Ã = [A I], in K's numbering."""

    def __init__(self, blocks: System) -> None:
        self.blocks = blocks

    @property
    def matrix(self) -> Matrix:
        return self.blocks.constraints.matrix

    @property
    def columns(self) -> Rows:
        return self.blocks.constraints.columns

    def set_diagonal(self, g: np.ndarray, is_positive: bool = True) -> None:
        """The weights follow when they are first used, which a direct solve may never do."""
        self._g, self._is_positive = g, is_positive
        for stale in ("weights", "_scale"):
            vars(self).pop(stale, None)

    @cached_property
    def weights(self) -> np.ndarray:
        blocks = self.blocks
        weights = -blocks.diagonal
        weights[blocks.primal] = 1 / (self._g if self._is_positive else positive(blocks, self._g))
        return weights

    @cached_property
    def _scale(self) -> np.ndarray:
        return np.where(self.blocks.is_primal, self.weights, -1.0)

    def schur_diagonal(self, weights: np.ndarray | None = None) -> np.ndarray:
        return self.blocks.constraints.schur_diagonal(self.weights if weights is None else weights)

    def schur_mult(self, y: np.ndarray) -> np.ndarray:
        columns = self.matrix.mult_transpose(y)
        columns *= self.weights
        return self.matrix.mult(columns)

    def solve(self, rhs: np.ndarray, solve_schur: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """t = G⁻¹f;  y = S⁻¹(At − g);  x = t − G⁻¹Aᵀy."""
        t = self._scale * rhs
        if self.blocks.m:
            y = solve_schur(self.matrix.mult(t))
            correction = self.matrix.mult_transpose(y)
            correction *= self._scale
            t -= correction
            t[self.blocks.dual] = y
        return t

    def mult(self, x: np.ndarray) -> np.ndarray:
        """[G Aᵀ; A −C] x, for a diagonal C."""
        primal, dual = self.blocks.primal, self.blocks.dual
        product, scaled = self.matrix.mult_transpose(x[dual]), x.copy()
        product[primal] += x[primal] / self.weights[primal]
        scaled[dual] *= -self.weights[dual]
        product[dual] = self.matrix.mult(scaled)
        return product
