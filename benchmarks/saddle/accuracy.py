"""Judge an answer by the error of each field, against a solution refined in extended precision."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from .systems import System

TOLERANCE = 1e-8  # of the true relative residual
FIELD_ERROR = 1e-5
SETTLED = 1e-10  # the most by which a last round of refinement may move a field
ROUNDS = 20


def has_free_level(system: System) -> bool:
    """Whether a constant can be added to the multiplier, as in an enclosed flow."""
    ones = np.ones(system.A.shape[0])
    return system.C is None and abs(system.beside() @ ones).max() < 1e-11 * abs(system.A).max()


def field_errors(system: System, x: np.ndarray, exact: np.ndarray) -> list[float]:
    parts = [[(x - exact)[field], exact[field]] for field in system.fields()]
    if has_free_level(system):
        parts[-1] = [values - values.mean() for values in parts[-1]]
    return [float(np.linalg.norm(error) / np.linalg.norm(whole)) for error, whole in parts]


def refined(
    system: System, K: sp.csr_matrix, b: np.ndarray, solve: Callable[[np.ndarray], np.ndarray]
) -> np.ndarray:
    """The solution. Only the residuals decide it, so `solve` may be any that gains some digits."""
    wide, x, dual = K.astype(np.longdouble), np.zeros(b.size, np.longdouble), system.fields()[-1]
    is_singular = has_free_level(system)
    for _ in range(ROUNDS):
        residual = b - wide @ x
        residual[dual] -= is_singular * residual[dual].mean()
        x, before = x + solve(residual.astype(float)), x
        if max(field_errors(system, before, x)) < SETTLED:
            return x.astype(float)
    raise ArithmeticError("the reference solution does not settle")


def is_right(
    system: System, K: sp.csr_matrix, b: np.ndarray, x: np.ndarray, exact: np.ndarray
) -> bool:
    meets_tolerance = np.linalg.norm(K @ x - b) <= 2 * TOLERANCE * np.linalg.norm(b)
    return bool(meets_tolerance and max(field_errors(system, x, exact)) <= FIELD_ERROR)
