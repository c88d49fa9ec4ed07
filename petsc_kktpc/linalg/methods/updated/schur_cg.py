"""Solve roughly with the current S by conjugate gradients, using the seed only when need be.

Where the factor of S fills in, a product with S costs a hundredth of a solve with that factor.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.blas import daxpy

from ....runtime import deadline
from ....runtime.parallel import Communicator

TOLERANCE = 0.1  # on the residual, with S scaled to a unit diagonal
# Iterations of plain CG, by their cost in solves with the seed:
FIRST_RUN = 2.0  # before the seed is used at all
SMOOTHING = 0.5  # before and after each use
PATIENCE = 0.2  # of the budget, before a forecast is believed

Solve = Callable[[np.ndarray], np.ndarray]


class SchurIteration:
    """`work` counts the modelled seconds spent since it was made, for one matrix."""

    def __init__(
        self, comm: Communicator, mult: Solve, diagonal: np.ndarray, iteration_seconds: float
    ) -> None:
        self._sum, self._product, self._iteration_seconds = comm.sum, mult, iteration_seconds
        self._jacobi = 1 / np.where(diagonal > 0, diagonal, 1.0)
        self._comm, self.work = comm, 0.0

    def use_seed(self, solve: Solve, seconds: float) -> None:
        self._solve_seed, self._seed_seconds = solve, seconds

    def _mult(self, y: np.ndarray) -> np.ndarray:
        deadline.require(self._comm)
        self.work += self._iteration_seconds
        return self._product(y)

    def conjugate_gradients(
        self,
        y: np.ndarray,
        r: np.ndarray,
        goal: float,
        may_go_on: Callable[[], bool],
        preconditioner: tuple[Solve, float] | None = None,
    ) -> bool:
        """Improve y and its residual in place. True once the squared residual meets the goal.

        A preconditioner comes with its time, and takes the place of the diagonal.
        """
        p, z, rho = np.zeros(r.size), np.empty(r.size), math.inf
        while True:
            size = self._sum(r @ np.multiply(self._jacobi, r, out=z))
            if size <= goal or not may_go_on():
                return size <= goal
            rho_before, rho = rho, size
            if preconditioner is not None:
                z, self.work = preconditioner[0](r), self.work + preconditioner[1]
                rho = self._sum(r @ z)
            p, z = add_multiple(z, rho / rho_before, p), p
            Sp = self._mult(p)
            curvature = self._sum(p @ Sp)
            if not (curvature > 0 and rho > 0):
                return False
            add_multiple(y, rho / curvature, p)
            add_multiple(r, -rho / curvature, Sp)

    def _conjugate_gradients(self, y: np.ndarray, r: np.ndarray, goal: float, cost: float) -> bool:
        limit = self.work + cost * self._seed_seconds
        return self.conjugate_gradients(y, r, goal, lambda: self.work < limit)

    def _is_off_course(
        self, r: np.ndarray, goal: float, start: tuple[float, float], budget: float
    ) -> bool:
        """Whether the rate since `start`, a work and a squared residual, would pass the budget."""
        spent, size = self.work - start[0], self._sum(r @ (self._jacobi * r))
        if spent < PATIENCE * budget or not size > goal > 0:
            return False
        return spent * math.log(size / goal) > (budget - self.work) * math.log(start[1] / size)

    def solve(
        self, rhs: np.ndarray, budget: float, goal: float | None = None
    ) -> tuple[np.ndarray, bool]:
        """An approximation to S⁻¹ rhs, and whether it met the goal before `work` passed
        the budget. This is flexible CG, preconditioned by the seed between two runs of CG."""
        y, r = np.zeros_like(rhs), rhs.copy()
        is_given = goal is not None
        goal = TOLERANCE**2 * self._sum(r @ (self._jacobi * r)) if goal is None else goal
        if self._conjugate_gradients(y, r, goal, FIRST_RUN):
            return y, True
        directions: list[tuple[np.ndarray, np.ndarray]] = []
        start = self.work, self._sum(r @ (self._jacobi * r))
        while self.work < budget and not (is_given and self._is_off_course(r, goal, start, budget)):
            z, left = np.zeros_like(r), r.copy()
            if directions and self._conjugate_gradients(z, left, goal, SMOOTHING):
                return y + z, True
            coarse = self._solve_seed(left)
            self.work += self._seed_seconds
            z += coarse
            left -= self._mult(coarse)
            if self._conjugate_gradients(z, left, goal, SMOOTHING):
                return y + z, True
            Sz = r - left
            overlaps = self._sum([z @ S_earlier for _, S_earlier in directions])
            for overlap, (earlier, S_earlier) in zip(overlaps, directions, strict=True):
                z -= overlap * earlier
                Sz -= overlap * S_earlier
            curvature, along = self._sum([z @ Sz, z @ r])
            if not 0 < curvature < math.inf:
                break
            y += along / curvature * z
            r -= along / curvature * Sz
            directions.append((z / curvature**0.5, Sz / curvature**0.5))
        return y, False


def add_multiple(total: np.ndarray, factor: float, term: np.ndarray) -> np.ndarray:
    """In place, and with no temporary."""
    return daxpy(term, total, a=factor) if total.size else total
