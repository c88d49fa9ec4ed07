"""The four ways in which CG on H + AᵀD⁻¹A keeps its gradient and its direction.

Arrays are local parts. Those of the augmented system hold the primal unknowns first.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable

import numpy as np

from ....runtime.parallel import Communicator
from .semi_refinement import SemiRefinedInverse

Linear = Callable[[np.ndarray], np.ndarray]


class Recurrence(ABC):
    """The vectors of one run of CG. `state` starts as the gradient."""

    def __init__(self, comm: Communicator, gradient: np.ndarray, dual_size: int) -> None:
        self._comm, self._n = comm, gradient.size
        self._state = np.concatenate([gradient, np.zeros(dual_size)])
        self._direction = np.zeros_like(self._state)

    @property
    def p(self) -> np.ndarray:
        return self._direction[: self._n]

    @abstractmethod
    def _solve(self) -> np.ndarray:
        """The preconditioned state."""

    @abstractmethod
    def _mult_direction(self) -> np.ndarray:
        """What a unit step adds to the state."""

    def precondition(self) -> float:
        """Solve from the state, and return σ."""
        self._solution = self._solve()
        return float(self._comm.sum(self._solution @ self._state))

    def turn(self, beta: float) -> float:
        """Take the next direction, and return the curvature along it."""
        self._direction *= beta
        self._direction -= self._solution
        self._product = self._mult_direction()
        return float(self._comm.sum(self._direction @ self._product))

    def advance(self, alpha: float) -> None:
        self._state += alpha * self._product


class Plain(Recurrence):
    """Textbook CG, with any preconditioner."""

    def __init__(
        self, comm: Communicator, gradient: np.ndarray, matrix: Linear, pc: Linear
    ) -> None:
        super().__init__(comm, gradient, 0)
        self._matrix, self._pc = matrix, pc

    def _solve(self) -> np.ndarray:
        return self._pc(self._state)

    def _mult_direction(self) -> np.ndarray:
        return self._matrix(self.p)


class Augmented(Recurrence):
    """The direction is (p, q), and q = D⁻¹Ap is kept by recurrence, with no division by D."""

    def __init__(self, inverse: SemiRefinedInverse, gradient: np.ndarray, H: Linear) -> None:
        super().__init__(inverse.blocks.comm, gradient, inverse.d.size)
        self._inverse, self._H = inverse, H

    @property
    def q(self) -> np.ndarray:
        return self._direction[self._n :]

    def precondition(self) -> float:
        stats = self._inverse.context.stats
        stats.applications += 1
        with stats.timing("apply"):
            return super().precondition()


class Special(Augmented):
    """The state is (gradient, 0), and each solve is refined in full."""

    def _solve(self) -> np.ndarray:
        return self._inverse.solve_refined(self._state)

    def _mult_direction(self) -> np.ndarray:
        product = np.zeros_like(self._state)
        product[: self._n] = self._H(self.p) + self._inverse.mult_transpose(self.q)
        return product


class _SplitGradient(Augmented):
    """The gradient is v + Aᵀz, and the state is (v, w = Dz)."""

    def __init__(self, inverse: SemiRefinedInverse, gradient: np.ndarray, H: Linear) -> None:
        super().__init__(inverse, gradient, H)
        self._z, self._first = np.zeros_like(inverse.d), True

    def _mult_direction(self) -> np.ndarray:
        return np.concatenate([self._H(self.p), self._inverse.d * self.q])

    def advance(self, alpha: float) -> None:
        super().advance(alpha)
        self._z += alpha * self.q
        self._first = False


class Alternative(_SplitGradient):
    """v is made small once, at the start, and the solves are plain."""

    def __init__(self, inverse: SemiRefinedInverse, gradient: np.ndarray, H: Linear) -> None:
        super().__init__(inverse, gradient, H)
        inverse.prefer_augmented()  # nothing here mends the Schur route's larger errors

    def _solve(self) -> np.ndarray:
        inverse, n = self._inverse, self._n
        if self._first:
            inverse.move(inverse.solve_once(self._state)[n:], self._state, self._z)
        solution = inverse.solve_once(self._state)
        solution[n:] += self._z
        return solution


class Stabilized(_SplitGradient):
    """Semi-refinement keeps v small.

    Gould's test for it is not invariant under scaling, and can miss a large u. So the first
    solve is always semi-refined, and every u is moved into z, even if the solve is not repeated.
    In exact arithmetic neither changes an iterate.
    """

    def _solve(self) -> np.ndarray:
        inverse, n = self._inverse, self._n
        solution = inverse.solve_semi_refined(self._state, self._z, always=self._first)
        inverse.move(solution[n:], self._state, self._z)
        solution[n:] = self._z
        return solution
