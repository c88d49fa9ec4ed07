"""How far a matrix has moved from the one that a preconditioner was built for."""

import numpy as np

from ...runtime.matrix import Operator


class Probe:
    """A vector and its product with the old matrix K₀. `scales` give K₀'s blocks unit diagonals.

    The drift is the residual that the old matrix's exact inverse would leave on that product. The
    vector starts as noise, which shows rough changes. A solution adds what shows smooth ones.
    """

    def __init__(self, K: Operator, scales: np.ndarray, noise: np.ndarray) -> None:
        self._comm, self._scales, self._has_solution = K.comm, scales, False
        self._x = scales * noise
        self._image = K.mult(self._x)

    def _norm(self, scaled: np.ndarray) -> float:
        return float(self._comm.sum(scaled @ scaled)) ** 0.5

    def add_solution(self, K: Operator, x: np.ndarray) -> None:
        """K must still be the old matrix."""
        if self._has_solution:
            return
        self._has_solution, image = True, K.mult(x)
        if size := self._norm(self._scales * image):
            weight = self._norm(self._scales * self._image) / size
            self._x, self._image = self._x + weight * x, self._image + weight * image

    def drift(self, K: Operator, scales: np.ndarray) -> tuple[float, np.ndarray | None]:
        """The lesser drift of K₀⁻¹ and of E K₀⁻¹ E, which has K's diagonals, and E if that wins."""
        size = self._norm(self._scales * self._image) or 1.0
        plain = self._norm(self._scales * (K.mult(self._x) - self._image)) / size
        E = scales / self._scales
        rescaled = self._norm(scales * K.mult(E * self._x) - self._scales * self._image) / size
        # The plain inverse can also be too small, which leaves no more than the whole residual.
        spread = self._comm.max(np.abs(np.log(E)).max(initial=0.0))
        plain *= max(1.0, spread)
        return (plain, None) if plain <= rescaled else (rescaled, E)
