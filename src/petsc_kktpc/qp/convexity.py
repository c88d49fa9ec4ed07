"""Refuse a P that is not positive semidefinite, at less than the cost of a solve."""

import numpy as np
import scipy.linalg

from ..errors import FactorizationError, NonConvexError
from ..linalg.context import Context
from ..linalg.factorization import Factorization
from ..linalg.matrix import Matrix
from ..linalg.parallel import fetch
from .distributed import DistributedProblem

# With P scaled to a unit diagonal: what rounding its entries to six digits can do.
NEGATIVE = 1e-4
LANCZOS_STEPS = 40


def check_convex(problem: DistributedProblem, factor_is_affordable: bool) -> None:
    """Exact, up to NEGATIVE, when P is diagonally dominant or a factorisation is affordable.

    Otherwise it looks at the 2×2 minors and takes some Lanczos steps, and the iterations go on
    to watch the curvature along each step.
    """
    ranks, rows = problem.ranks, problem.P.rows
    if not problem.P.nonzeros:
        return
    row, first = rows.row_numbers(), problem.variables.start
    on_diagonal = rows.columns == row + first
    diagonal = np.bincount(row[on_diagonal], rows.values[on_diagonal], rows.count)
    noise = 1e-14 * ranks.max(np.abs(rows.values).max(initial=0))
    scale = 1 / np.sqrt(np.maximum(diagonal, 0) + noise / NEGATIVE)
    values = rows.values * scale[row] * fetch(ranks, scale, rows.columns)
    with ranks.together():
        if (diagonal < -noise).any():
            i = diagonal.argmin()
            raise NonConvexError(f"P is not convex: P[{i + first}, {i + first}] = {diagonal[i]:g}")
        if (np.abs(values) > 1 + NEGATIVE).any():
            k = np.abs(values).argmax()
            raise NonConvexError(
                f"P is not convex: P[{row[k] + first}, {rows.columns[k]}] = {rows.values[k]:g} "
                "is too large for the two diagonal entries in its row and column"
            )
    radius = np.bincount(row, np.abs(rows.values) * ~on_diagonal, rows.count)
    if not ranks.any((radius > diagonal * (1 + NEGATIVE)).any()):
        return
    scaled = problem.P.with_values(values + NEGATIVE * on_diagonal)
    try:
        convex = _factors(scaled) if factor_is_affordable else _least_ritz_value(scaled) > 0
    finally:
        scaled.destroy()
    if not convex:
        raise NonConvexError("P is not convex: it has a negative eigenvalue")


def check_curvature(problem: DistributedProblem, direction: np.ndarray, diagonal: np.ndarray) -> None:
    curvature, scale = problem.ranks.sum(
        [direction @ problem.P.times(direction), direction @ (diagonal * direction)]
    )
    if curvature < -2 * NEGATIVE * scale < 0:
        raise NonConvexError("P is not convex: a step met negative curvature")


def _factors(matrix: Matrix) -> bool:
    shifted = matrix.mat.duplicate(copy=True)
    shifted.shift(1e-3 * NEGATIVE)  # rows of P may be empty
    factorization = Factorization(matrix.ranks, Context({}, "kktpc_convexity_"), definite=True)
    try:
        factorization.factor(shifted)
    except FactorizationError:
        return False
    finally:
        factorization.destroy()
        shifted.destroy()
    return True


def _least_ritz_value(matrix: Matrix) -> float:
    ranks, size = matrix.ranks, matrix.local_columns
    vector = np.random.default_rng(ranks.rank).normal(size=size)
    vector *= np.diff(matrix.rows.indptr) > 0
    vector /= np.sqrt(ranks.sum(vector @ vector))
    previous, alphas, betas = np.zeros(size), [], [0.0]
    for _ in range(LANCZOS_STEPS):
        product = matrix.times(vector) - betas[-1] * previous
        alphas.append(ranks.sum(vector @ product))
        product -= alphas[-1] * vector
        betas.append(np.sqrt(ranks.sum(product @ product)))
        if betas[-1] < 1e-10:
            break
        previous, vector = vector, product / betas[-1]
    return float(scipy.linalg.eigvalsh_tridiagonal(alphas, betas[1:-1])[0])
