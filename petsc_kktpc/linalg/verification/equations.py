"""The host's own equations, known by their products alone. Every method is collective."""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...runtime.matrix import Operator, is_readable
from ...runtime.parallel import noise
from .fields import Fields

# A product that is this small beside its terms is zero. Assembly alone leaves eps / h.
CANCELLED = 1e-12
DIFFERENCED = 1e-6  # the same, for a matrix-free product by finite differences


class FreeLevel(NamedTuple):
    """A multiplier whose level does nothing, like the pressure of an enclosed flow."""

    right: np.ndarray  # K right = 0. It is 1 on that multiplier, and 0 elsewhere
    left: np.ndarray  # leftᵀ K = 0


@lru_cache(maxsize=1)  # the check of a right answer needs only one, and always the same
def _probe(first: int, last: int, shift: int) -> np.ndarray:
    return 3**0.5 * noise(np.arange(first + shift, last + shift))


class Equations:
    """K x = b, or its transpose. The `level` is only a conjecture until it is confirmed."""

    def __init__(
        self, K: Operator, fields: Fields, transposed: bool = False, level: FreeLevel | None = None
    ) -> None:
        self.K, self.fields, self.comm, self.transposed = K, fields, fields.comm, transposed
        self.mult: Callable[[np.ndarray], np.ndarray] = K.mult_transpose if transposed else K.mult
        self.size = K.mat.getSize()[0]
        self.level = level
        # Each a combination of the equations that reads 0 = 0, and where to put what b adds to it.
        self.dependences = [] if level is None else [(level.left, level.right)]

    def refutes_level(self) -> bool:
        """Drop the level unless K confirms it, and say so."""
        if self.level is None:
            return False
        (right, left), share = self.level, CANCELLED if is_readable(self.K.mat) else DIFFERENCED
        terms = left * self.mult(self.probe(0) / np.sqrt(self.fields.diagonal))
        is_dependence = abs(self.comm.sum(terms.sum())) <= share * self.norm(terms)
        if is_dependence and self.annihilates(right, share):
            return False
        self.level, self.dependences = None, []
        return True

    def transpose(self) -> "Equations":
        return Equations(self.K, self.fields, not self.transposed)

    def norm(self, vector: np.ndarray) -> float:
        return float(np.sqrt(self.comm.sum(vector @ vector)))

    def probe(self, number: int) -> np.ndarray:
        """A fixed random vector whose entries have a mean square of 1."""
        return _probe(*self.K.mat.getOwnershipRange(), number * self.size)

    def terms(self, magnitudes: np.ndarray, probes: int = 1) -> np.ndarray:
        """About the 2-norm of each row's terms, for unknowns of these magnitudes."""
        squares = sum(np.square(self.mult(magnitudes * self.probe(k))) for k in range(probes))
        return np.sqrt(squares / probes)

    def rounding(self, x: np.ndarray) -> np.ndarray:
        """A sample of the error in K x, be it from rounding, differencing or an inner solve."""
        part = x * (0.5 + 0.2 * self.probe(0))
        return self.mult(x) - self.mult(part) - self.mult(x - part)

    def annihilates(self, vector: np.ndarray, share: float = CANCELLED) -> bool:
        """Whether the terms of K times the vector cancel, up to that share."""
        fields = self.fields
        weights = (1.0 if self.transposed else fields.row_scale) / np.sqrt(fields.diagonal)
        product, terms = self.mult(vector), self.terms(vector)
        return self.norm(weights * product) <= share * self.norm(weights * terms)

    def inside_range(self, rhs: np.ndarray) -> np.ndarray:
        """Without the part that no x can produce, as far as the dependences are known."""
        for combination, spread in self.dependences:
            imbalance, weight = self.comm.sum([combination @ rhs, combination @ spread])
            rhs = rhs - imbalance / weight * spread
        return rhs

    def without_level(self, x: np.ndarray) -> np.ndarray:
        if self.level is None:
            return x
        total, count = self.comm.sum([self.level.right @ x, self.level.right.sum()])
        return x - total / count * self.level.right
