"""Conjugate gradients, as an inner iteration and as a measure of a preconditioner."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ....runtime.matrix import Operator

Map = Callable[[np.ndarray], np.ndarray]
MOST_ITERATIONS = 150  # after which the host may judge the progress
# An energy that has fallen to the first share, and then grows by the second factor, has met the
# part of the right-hand side that is out of the matrix's range.
PROGRESS, REBOUND = 1e-6, 10
LANCZOS_ITERATIONS = 6  # in which a mode of a few bad cells stands out
CONVERGED = 1e-10  # a ratio of energies, past which Lanczos's method would measure rounding


class _Step(NamedTuple):
    length: float
    direction: np.ndarray
    ratio: float  # of the residual's energy before this step, to that before the last


def _steps(matrix: Operator, precondition: Map, rhs: np.ndarray) -> Iterator[_Step]:
    comm, residual, ratio = matrix.comm, rhs.copy(), 1.0
    direction = precondition(residual)
    energy = comm.sum(residual @ direction)
    while energy and (curvature := comm.sum(direction @ (image := matrix.mult(direction)))) > 0:
        yield _Step(length := energy / curvature, direction, ratio)
        residual -= length * image
        correction = precondition(residual)
        before, energy = energy, comm.sum(residual @ correction)
        direction *= (ratio := energy / before)
        direction += correction


def conjugate_gradients(
    matrix: Operator, precondition: Map, rhs: np.ndarray, tolerance: float
) -> np.ndarray:
    """It reduces the residual by `tolerance` in the preconditioner's norm, which no jump in a
    coefficient distorts. The matrix may be singular, if `rhs` lies in its range. Collective."""
    x, left, least = np.zeros(rhs.size), 1.0, 1.0
    for done, step in enumerate(islice(_steps(matrix, precondition, rhs), MOST_ITERATIONS)):
        x += step.length * step.direction
        left *= abs(step.ratio)
        least = min(least, left)
        # To measure what this step has left would cost a cycle, so it is taken to gain as usual.
        expected = left ** (1 + 1 / max(done, 1))
        if not expected > tolerance**2 or (least < PROGRESS and left > REBOUND * least):
            break
    return x


def largest_eigenvalue(matrix: Operator, precondition: Map, start: np.ndarray) -> float:
    """Of their product, from below. Infinite if the preconditioner is not definite. Collective."""
    lengths, ratios = [], []
    for step in islice(_steps(matrix, precondition, start), LANCZOS_ITERATIONS):
        lengths.append(step.length)
        ratios.append(step.ratio)
        if abs(np.prod(ratios)) < CONVERGED:
            break
    inverses, betas = 1 / np.array(lengths), np.array(ratios[1:])
    if not (lengths and (np.r_[inverses, betas] > 0).all()):
        return np.inf
    diagonal = inverses + np.r_[0, betas * inverses[:-1]]
    return float(eigvalsh_tridiagonal(diagonal, betas**0.5 * inverses[:-1])[-1])
