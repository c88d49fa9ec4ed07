"""The same problem about another origin, in other units, and with its long columns centred."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator, norm_max
from ..data.parameters import PARAMETERS
from ..data.problem import Problem
from . import accurate
from .scaling import equilibrate

MOST_CENTRED = 60  # columns
NEARLY_PARALLEL = 1e-2  # the share of a column's length that the columns before it leave


class Coordinates(NamedTuple):
    """x = origin + T (columns · x′). The rows are multiplied by `rows`, and the objective, less
    its value at the origin, by `weight`."""

    T: sp.csr_matrix
    columns: np.ndarray
    rows: np.ndarray
    weight: float
    objective: float  # at the origin


def _objective(problem: Problem, x: np.ndarray) -> float:
    halfway = accurate.product(problem.P, x / 2, problem.q)
    return float(accurate.product(sp.csr_matrix(halfway), x)[0])


def centring(problem: Problem) -> tuple[sp.csr_matrix, sp.csr_matrix]:
    """T and A T, where T takes from nearly parallel columns their parts along free ones.

    For an intercept and a timestamp, that subtracts the mean time.
    """
    A, T = problem.A.tocsc(), sp.identity(problem.n, format="lil")
    lengths, is_free = np.diff(A.indptr), np.isinf(problem.lb) & np.isinf(problem.ub)
    long = np.flatnonzero(lengths > 2)
    long = long[np.argsort(-lengths[long], kind="stable")[:MOST_CENTRED]]
    if long.size * problem.m > 4 * A.nnz + 10**6:
        long = long[: (4 * A.nnz + 10**6) // problem.m]
    block = A[:, long].toarray()
    order = np.lexsort((np.abs(block).max(axis=0, initial=0), ~is_free[long]))
    long, block, basis, changed = long[order], block[:, order], list[int](), list[int]()
    centred, mixing = block.copy(), np.eye(long.size)
    for k, column in enumerate(long):
        for turn in range(3 if basis else 0):  # later turns take out what rounding has left
            norms = np.linalg.norm(centred[:, basis], axis=0)
            shares = (
                np.linalg.lstsq(centred[:, basis] / norms, centred[:, k], rcond=None)[0] / norms
            )
            left = np.linalg.norm(centred[:, k] - centred[:, basis] @ shares)
            if not turn and not 1e-15 < left / np.linalg.norm(block[:, k]) < NEARLY_PARALLEL:
                break
            mixing[:, k] -= mixing[:, basis] @ shares
            centred[:, k] = accurate.product(sp.csr_matrix(block), mixing[:, k])
            changed += [k] * (not turn)
        basis += [k] * bool(is_free[column])
    if not changed:
        return T.tocsr(), problem.A
    T[np.ix_(long, long)] = mixing
    kept, placed = np.ones(problem.n), sp.identity(problem.n, format="csr")[long]
    kept[long] = 0.0
    return T.tocsr(), sp.csr_matrix(A @ sp.diags(kept) + sp.csr_matrix(centred) @ placed)


def _power_of_two(value: float) -> float:
    return float(np.exp2(np.round(np.log2(value)))) if 0 < value < np.inf else 1.0


def _equilibration(A: sp.csr_matrix, widths: np.ndarray) -> np.ndarray:
    """For the variables and then the rows. It starts from the variables' own sizes, and leaves P
    out, because the objective's units are not to matter."""
    K = (
        sp.csr_matrix(sp.bmat([[None, A.T], [A, None]]))
        if A.shape[0]
        else sp.csr_matrix((A.shape[1],) * 2)
    )
    K = sp.csr_matrix(K + sp.diags(np.full(K.shape[0], np.nan)))
    K.data[np.isnan(K.data)] = 0.0
    largest = abs(A @ sp.diags(widths)).max(axis=1).toarray().ravel() if A.shape[0] else np.zeros(0)
    start = np.r_[widths, 1 / np.where(largest > 0, largest, 1.0)]
    return equilibrate(Communicator(PETSc.COMM_SELF), Rows.of(K), start)


def _typical_length(origin: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """How far a step may have to go. The bounds are relative to the origin."""
    distances = np.abs(np.r_[lower, upper])[np.tile(lower < upper, 2)]
    distances, sizes = distances[distances < np.inf], np.abs(origin[origin != 0])
    violation = np.maximum(lower, -upper).max(initial=0.0)
    if not distances.size:  # a median, since the intercept of a fit may be huge
        return max(np.median(sizes) if sizes.size else 0.0, violation)
    extent, distance = norm_max(sizes), np.quantile(distances, 0.75, method="higher")
    return max(min(extent or np.inf, distance), 1e-9 * extent, violation)


def _far(lower: np.ndarray, upper: np.ndarray) -> float:
    """The distance beyond which the bounds are out of all proportion to the nearer ones."""
    violation = np.maximum(lower, -upper).max(initial=0.0)
    distances = np.unique(np.r_[-lower, upper, violation or 1.0])  # a cone has no length
    distances = distances[(distances > 0) & (distances >= violation) & (distances < np.inf)]
    leaps = distances[1:] / distances[:-1]
    return float(distances[leaps.argmax()]) if norm_max(leaps) > PARAMETERS.far_leap else np.inf


def about(
    problem: Problem, origin: np.ndarray, relaxes: bool, least_size: float
) -> tuple[dict[str, Any], Coordinates] | None:
    """The problem in coordinates in which distances and slopes near `origin` are of order 1.

    If it `relaxes`, far bounds are left out. None if there are none, or if the numbers overflow.
    An objective below `least_size` is taken for dust, which does not show its unit.
    """
    T, A = centring(problem)
    gradient = accurate.product(problem.P, origin, problem.q)
    q, P = accurate.product(T.T, gradient), sp.csr_matrix(T.T @ problem.P @ T)
    l, u = (accurate.product(problem.A, -origin, side) for side in (problem.l, problem.u))
    scale = _equilibration(A, np.ones(problem.n))
    columns, rows = scale[: problem.n], scale[problem.n :]
    # A variable that is in no row takes its unit from its cost.
    is_alone = (A.getnnz(axis=0) == 0) & (P.diagonal() == 0) & (q != 0)
    cost = norm_max((q * columns)[~is_alone]) or 1.0
    columns[is_alone] = np.exp2(np.round(np.log2(cost / np.abs(q[is_alone]))))
    lower = np.r_[(problem.lb - origin) / columns, l * rows]
    upper = np.r_[(problem.ub - origin) / columns, u * rows]
    if relaxes:
        far, bounded = _far(lower, upper), np.isfinite([lower, upper]).sum()
        lower[lower < -far], upper[upper > far] = -np.inf, np.inf
        if np.isfinite([lower, upper]).sum() == bounded:
            return None

    length = _power_of_two(_typical_length(origin / columns, lower, upper))
    columns, rows, objective = columns * length, rows / length, _objective(problem, origin)
    slope, curvature = norm_max(q * columns), norm_max(P.diagonal() * columns**2)
    size = max(abs(objective), least_size) if objective else slope or curvature
    weight = 1 / _power_of_two(min(max(slope, curvature), size))

    D = sp.diags(columns)
    P, q, A = weight * (D @ P @ D), weight * columns * q, sp.csr_matrix(sp.diags(rows) @ A @ D)
    if not np.isfinite(np.r_[P.data, q, A.data, objective]).all():
        return None
    (lb, l), (ub, u) = (np.split(side / length, [problem.n]) for side in (lower, upper))
    data = {"P": sp.csr_matrix(P + P.T) / 2, "q": q, "A": A, "l": l, "u": u, "lb": lb, "ub": ub}
    return data, Coordinates(T, columns, rows, weight, objective)
