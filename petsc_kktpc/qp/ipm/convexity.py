"""Refuse a P that is not positive semidefinite, at less than the cost of a solve."""

import numpy as np

from ...errors import FactorizationError, FactorMemoryError, NonConvexError
from ...linalg.cost.factoring import FactorSize, factor_work, usual_backend
from ...linalg.cost.level_structure import find_level_structure
from ...linalg.cost.machine import seconds
from ...linalg.cost.ordering import pattern_of, size_by_ordering
from ...linalg.cost.work import product
from ...linalg.solvers.inner_solver import InnerSolver
from ...runtime import deadline
from ...runtime.context import Context
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, fetch, norm_max
from ..data.distributed import DistributedProblem
from ..data.parameters import PARAMETERS
from ..kkt.selection import Fallbacks


def check_convex(P: Matrix, fallbacks: Fallbacks | None, numbers: np.ndarray) -> None:
    """Exact, up to rounding, when P is diagonally dominant or a factorisation is affordable.

    Otherwise it looks at the 2×2 minors and for negative curvature in some CG iterations, and the
    iterations go on to watch the curvature along each step. `fallbacks` tells a solve's cost,
    and `numbers` what the user calls each local variable.
    """
    comm, rows = P.comm, P.rows
    if not P.nonzeros:
        return
    row, first = rows.row_numbers(), comm.offset(rows.count)
    on_diagonal = rows.columns == row + first
    diagonal = np.bincount(row[on_diagonal], rows.values[on_diagonal], rows.count)
    noise = _noise(comm, rows.values)
    scale = 1 / np.sqrt(_with_noise(diagonal, noise))
    values = rows.values * scale[row] * fetch(comm, scale, rows.columns)
    is_large = norm_max(values) > 1 + PARAMETERS.negative_curvature
    worst = [np.abs(values).argmax()] if is_large else []
    columns = fetch(comm, numbers, rows.columns[worst])
    with comm.together():
        if (diagonal < -noise).any():
            i = numbers[diagonal.argmin()]
            raise NonConvexError(f"P is not convex: P[{i}, {i}] = {diagonal.min():g}")
        for k, column in zip(worst, columns, strict=True):
            raise NonConvexError(
                f"P is not convex: P[{numbers[row[k]]}, {column}] = {rows.values[k]:g} "
                "is too large for the two diagonal entries in its row and column"
            )
    radius = np.bincount(row, np.abs(rows.values) * ~on_diagonal, rows.count)
    if not comm.any((radius > diagonal * (1 + PARAMETERS.negative_curvature)).any()):
        return
    # The allowance goes to every diagonal entry, stored or not. An empty row is left uncoupled.
    allowance = np.where(np.diff(rows.indptr) > 0, PARAMETERS.negative_curvature, 1.0)
    shift = Rows(np.arange(rows.count + 1), first + np.arange(rows.count), allowance)
    shifted = rows._replace(values=values).as_csr(P.shape[1]) + shift.as_csr(P.shape[1])
    scaled = Matrix(comm, Rows.of(shifted.sorted_indices()), rows.count)
    try:
        convex = _is_definite(scaled, fallbacks)
    finally:
        scaled.destroy()
    if not convex:
        raise NonConvexError("P is not convex: it has a negative eigenvalue")


def check_curvature(
    problem: DistributedProblem, direction: np.ndarray, diagonal: np.ndarray
) -> None:
    diagonal = _with_noise(diagonal, _noise(problem.comm, problem.P.rows.values))
    curvature, scale = problem.comm.sum(
        [direction @ problem.P.mult(direction), direction @ (diagonal * direction)]
    )
    if curvature < -2 * PARAMETERS.negative_curvature * scale < 0:
        raise NonConvexError("P is not convex: a step met negative curvature")


def _noise(comm: Communicator, entries: np.ndarray) -> float:
    greatest = comm.max(norm_max(entries))
    return min(PARAMETERS.hessian_noise * greatest, PARAMETERS.greatest_hessian_noise)


def _with_noise(diagonal: np.ndarray, noise: float) -> np.ndarray:
    """What curvature is measured by. A zero on the diagonal must leave room for noise."""
    return np.maximum(diagonal, 0) + noise / PARAMETERS.negative_curvature


def _is_definite(matrix: Matrix, fallbacks: Fallbacks | None) -> bool:
    """As far as the budget can tell."""
    iteration = fallbacks.choice.iteration_seconds() if fallbacks else 0.0
    budget = max(PARAMETERS.convexity_seconds, PARAMETERS.convexity_iterations * iteration)
    # P's factor is no larger than that of the whole matrix.
    choices = (fallbacks.choice, fallbacks.later()) if fallbacks else ()
    known = (c.factor_seconds for c in choices if c and c.solves_exactly and c.is_priced)
    bound = min(known, default=np.inf)
    if matrix.shape[0] <= PARAMETERS.convexity_small_size:
        return _factors(matrix)
    if bound <= iteration:
        deadline.require(matrix.comm, "the first factorisation", modelled=bound)
        return _factors(matrix)
    products = iteration / seconds(product(matrix.shape[0], matrix.nonzeros))
    verdict = _verdict_of_cg(
        matrix, int(np.clip(products / 2, *PARAMETERS.convexity_cg_iterations))
    )
    if verdict is not None:
        return verdict
    price = bound if bound <= budget else _factor_seconds(matrix, budget)
    if price > budget:
        return True
    deadline.require(matrix.comm, "the test of convexity", modelled=price)
    return _factors(matrix)


def _factor_seconds(matrix: Matrix, budget: float) -> float:
    def price(size: FactorSize) -> float:
        return seconds(factor_work(size, usual_backend(size, matrix.comm.size)).numeric)

    comm, rows, order = matrix.comm, matrix.rows, matrix.shape[0]
    rough = price(find_level_structure(comm, rows).factor_size(order, matrix.nonzeros))
    if rough > PARAMETERS.rough_doubt * budget:
        return rough
    return price(size_by_ordering(comm, pattern_of(rows, order)))


def _factors(matrix: Matrix) -> bool:
    factorization = InnerSolver(matrix.comm, Context({}, "kktpc_convexity_"), definite=True)
    try:
        factorization.factor(matrix.mat)
    except FactorizationError:
        return False
    except FactorMemoryError:
        return _verdict_of_cg(matrix, PARAMETERS.convexity_cg_iterations[1]) is not False
    finally:
        factorization.destroy()
    return True


def _verdict_of_cg(matrix: Matrix, iterations: int) -> bool | None:
    """Whether the matrix is definite, or None if this many iterations do not tell.

    While CG meets only positive curvature, the residual's part along an eigenvector of a negative
    eigenvalue grows. That part starts as a standard normal number, so a tiny residual rules it out.
    """
    comm = matrix.comm
    residual = np.random.default_rng(comm.rank).normal(size=matrix.local_columns)
    direction, squared = residual.copy(), comm.sum(residual @ residual)
    for _ in range(iterations):
        deadline.require(comm)
        product = matrix.mult(direction)
        curvature = comm.sum(direction @ product)
        if curvature <= 0:
            return False
        residual -= squared / curvature * product
        before, squared = squared, comm.sum(residual @ residual)
        if squared < 1e-10:
            return True
        direction = residual + squared / before * direction
    return None
