"""One cycle of flexible GMRES, after Saad, in a norm that gives each equation its own weight."""

import math
from collections.abc import Callable, Iterator

import numpy as np
from scipy.linalg import solve_triangular

from .equations import Equations

RESTART = 100  # steps. A restart loses what the cycle has learnt of the slow modes
FIRST_BASIS = 16  # vectors. Most cycles are short, so the basis grows as it is needed
EXHAUSTED = 1e-14  # a product of which orthogonalisation leaves this share brings nothing new


class Cycle:
    """It minimises ‖weights (residual − K dx)‖. `first` is the preconditioned residual."""

    def __init__(
        self,
        equations: Equations,
        precondition: Callable[[np.ndarray], np.ndarray],
        allowed: np.ndarray,
        residual: np.ndarray,
    ) -> None:
        self._equations, self._precondition, self._allowed = equations, precondition, allowed
        self._weights = np.divide(1.0, allowed, out=np.zeros(allowed.size), where=allowed > 0)
        self._residual, self.start = residual, self.norm(residual)
        self._directions: list[np.ndarray] = []
        self._columns: list[np.ndarray] = []  # of the rotated Hessenberg matrix
        self._rotations: list[tuple[float, float]] = []
        self._rhs = [self.start]

    def norm(self, residual: np.ndarray) -> float:
        return self._equations.norm(self._weights * residual)

    def steps(self, first: np.ndarray | None = None) -> Iterator[float]:
        """Yield the weighted residual's norm after each step, until no step is left."""
        if not 0 < self.start < math.inf:
            return
        equations, basis = self._equations, np.empty((FIRST_BASIS, self._weights.size))
        basis[0] = self._weights * self._residual / self.start
        direction = None if first is None else first / self.start
        while True:
            count = len(self._directions) + 1
            if direction is None:
                direction = self._precondition(self._allowed * basis[count - 1])
            image = self._weights * equations.inside_range(equations.mult(direction))
            column = np.zeros(count + 1)
            for _ in range(2):  # once is too little where a step gains many digits
                shares = equations.comm.sum(basis[:count] @ image)
                image -= shares @ basis[:count]
                column[:count] += shares
            column[count] = length = equations.norm(image)
            whole = float(np.linalg.norm(column))
            if not (math.isfinite(whole) and self._rotate(column)):
                return
            self._directions.append(direction)
            yield abs(self._rhs[-1])
            if length <= EXHAUSTED * whole:
                return
            if count == len(basis):
                basis, filled = np.empty((2 * count, basis.shape[1])), basis
                basis[:count] = filled
                del filled
            basis[count], direction = image / length, None

    def _rotate(self, column: np.ndarray) -> bool:
        """Add the column to the triangular factor, unless that would be singular."""
        for k, (cosine, sine) in enumerate(self._rotations):
            upper, lower = column[k : k + 2]
            column[k : k + 2] = cosine * upper + sine * lower, cosine * lower - sine * upper
        pivot = math.hypot(*column[-2:])
        if not pivot:
            return False
        cosine, sine = column[-2:] / pivot
        self._rotations.append((cosine, sine))
        self._columns.append(np.r_[column[:-2], pivot])
        self._rhs[-1:] = cosine * self._rhs[-1], -sine * self._rhs[-1]
        return True

    def correction(self) -> np.ndarray:
        count, dx = len(self._columns), np.zeros(self._weights.size)
        if count:
            triangle = np.zeros((count, count))
            for k, column in enumerate(self._columns):
                triangle[: k + 1, k] = column
            shares = solve_triangular(triangle, self._rhs[:-1], check_finite=False)
            for share, direction in zip(shares, self._directions, strict=True):
                dx += share * direction
        return dx
