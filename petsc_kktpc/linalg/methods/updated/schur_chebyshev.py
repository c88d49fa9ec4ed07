"""The iteration on the current S for several ranks, where inner products cost a reduction each.

Chebyshev's iteration needs none. Its runs take the place of CG's, and one reduction after each
run finds the best combination of their results.
"""

import math
from collections import deque

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ....runtime.parallel import Communicator, noise
from .schur_cg import FIRST_RUN, PATIENCE, SMOOTHING, TOLERANCE, SchurIteration, Solve, add_multiple

LANCZOS_STEPS = 10  # for the greatest eigenvalue, once for each matrix
MARGIN = 1.1  # on that estimate, which is too low
LEAST_RUN = 3  # products
DAMPED = 0.6  # times the squared products: the ratio of the ends of the interval that a run damps
NEXT_RUN = 0.6  # of the products that the last solve took, so that a second run can correct it
WIDENING = 1.3  # of the interval, after a run has shown an eigenvalue beyond it
LOST, ROUNDED = (
    1e-10,
    1e-14,
)  # a Lanczos vector's length, and a share of a square, that are rounding
KEPT = 4  # directions; S is symmetric, so older ones add little but memory


class SchurChebyshev(SchurIteration):
    _greatest = 0.0  # eigenvalue of S, scaled to a unit diagonal
    _usual_run = LEAST_RUN  # what the last solve suggests for the next one's first
    _needs_seed = False

    def _estimate_greatest(self) -> float:
        size, root = self._jacobi.size, np.sqrt(self._jacobi)
        v, before = noise(self._comm.offset(size) + np.arange(size)), np.zeros(size)
        diagonal, beside = [], []
        for _ in range(LANCZOS_STEPS):
            w = root * self._mult(root * v)
            square, curvature = self._sum([v @ v, v @ w])
            if not square > LOST**2:
                break
            length = math.sqrt(square)
            diagonal.append(curvature / square)
            beside.append(length)
            v, before = (w - diagonal[-1] * v) / length - length * before, v / length
        if not (diagonal and np.isfinite(diagonal + beside).all()):
            return 1.0
        return MARGIN * max(eigvalsh_tridiagonal(diagonal, beside[1:])[-1], 1.0)

    def _run(self, y: np.ndarray, r: np.ndarray, products: int) -> None:
        """Improve y and its residual in place, on as much of the spectrum as so many can damp."""
        least = self._greatest / (2 + DAMPED * products**2)
        centre, radius = (self._greatest + least) / 2, (self._greatest - least) / 2
        rho, step = radius / centre, self._jacobi * r / centre
        for _ in range(products):
            y += step
            r -= self._mult(step)
            rho, before = 1 / (2 * centre / radius - rho), rho
            step *= rho * before
            add_multiple(step, 2 * rho / radius, self._jacobi * r)

    def _products(self, seed_solves: float) -> int:
        return math.ceil(seed_solves * self._seed_seconds / self._iteration_seconds)

    def _direction(self, r: np.ndarray, products: int) -> tuple[np.ndarray, np.ndarray]:
        """z and S z, from one run, or for no products from the seed between two runs."""
        z, left = np.zeros_like(r), r.copy()
        self._run(z, left, products or self._products(SMOOTHING))
        if not products:
            coarse = self._solve_seed(left)
            self.work += self._seed_seconds
            z += coarse
            left -= self._mult(coarse)
            self._run(z, left, self._products(SMOOTHING))
        return z, r - left

    def solve(
        self, rhs: np.ndarray, budget: float, goal: float | None = None
    ) -> tuple[np.ndarray, bool]:
        self._greatest = self._greatest or self._estimate_greatest()
        y, r, is_given = np.zeros_like(rhs), rhs.copy(), goal is not None
        directions: deque[tuple[np.ndarray, np.ndarray]] = deque(maxlen=KEPT)
        allowed, spent, run = self._products(FIRST_RUN), 0, self._usual_run
        start: tuple[float, float] | None = None  # work and residual at the seed's first use
        while True:
            run = 0 if self._needs_seed else min(run, allowed - spent)
            work, (z, Sz) = self.work, self._direction(r, run)
            before, size, is_new = self._combine(y, r, z, Sz, directions)
            goal = TOLERANCE**2 * before if goal is None else goal
            spent += run
            if size <= goal:
                self._needs_seed = not run
                self._usual_run = max(LEAST_RUN, math.ceil(NEXT_RUN * spent))
                return y, True
            start = start or (None if run else (work, before))
            if not is_new or (self.work >= budget and not run):
                return y, False
            if start and is_given and (used := self.work - start[0]) >= PATIENCE * budget and goal:
                needed, gained = math.log(size / goal), math.log(start[1] / size)
                if used * needed > (budget - self.work) * gained:
                    return y, False
            run = max(run, spent)

    def _combine(
        self,
        y: np.ndarray,
        r: np.ndarray,
        z: np.ndarray,
        Sz: np.ndarray,
        directions: deque[tuple[np.ndarray, np.ndarray]],
    ) -> tuple[float, float, bool]:
        """A step of GCR, with one reduction. The squared residual before and after, and whether
        z was of any use."""
        scaled = self._jacobi * Sz
        before, square, along, *overlaps = self._sum(
            [r @ (self._jacobi * r), Sz @ scaled, r @ scaled, *(q @ scaled for _, q in directions)]
        )
        if square > 4 * before:  # an eigenvalue lies beyond the interval
            self._greatest *= WIDENING
        remainder = square - sum(overlap**2 for overlap in overlaps)
        if not ROUNDED * square < remainder < math.inf:
            return before, before, False
        for overlap, (earlier, S_earlier) in zip(overlaps, directions, strict=True):
            add_multiple(z, -overlap, earlier)
            add_multiple(Sz, -overlap, S_earlier)
        add_multiple(y, along / remainder, z)
        add_multiple(r, -along / remainder, Sz)
        directions.append((z / remainder**0.5, Sz / remainder**0.5))
        return before, max(before - along**2 / remainder, ROUNDED * before), True


def schur_iteration(
    comm: Communicator, mult: Solve, diagonal: np.ndarray, iteration_seconds: float
) -> SchurIteration:
    kind = SchurIteration if comm.size == 1 else SchurChebyshev
    return kind(comm, mult, diagonal, iteration_seconds)
