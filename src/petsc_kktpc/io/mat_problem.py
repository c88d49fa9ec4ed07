"""Problems in MATLAB files, laid out as in OSQP's benchmarks: P, q, r, A, l, u."""

from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from ..errors import FileFormatError
from ..qp.checks import tidy_bound, tidy_matrix, tidy_vector
from ..qp.problem import Problem

_KEYS = ("P", "q", "r", "A", "l", "u", "lb", "ub", "maximize")


def problem_from_variables(variables: dict[str, Any], name: str) -> Problem:
    """Without lb and ub, an identity in the last n rows of A carries the variables' bounds."""
    if "q" not in variables:
        found = ", ".join(variables) or "no numeric variable"
        raise FileFormatError(f"a problem needs q, and may have P, r, A, l and u; found {found}")
    # MATLAB's [] stands for an absent part.
    given = {key: variables[key] for key in _KEYS if 0 not in np.shape(variables.get(key, []))}
    _check_declared_sizes(given)
    q = tidy_vector(given.get("q", []), "q")
    n = q.size
    A, l, u, lb, ub = (given.get(key) for key in ("A", "l", "u", "lb", "ub"))
    if A is not None and lb is None and ub is None:
        A = tidy_matrix(A, "A", None, n)
        l, u = tidy_bound(l, "l", A.shape[0], -np.inf), tidy_bound(u, "u", A.shape[0], np.inf)
        m = A.shape[0] - n
        if m >= 0 and (A[m:] != sp.identity(n, format="csr")).nnz == 0:
            A, l, u, lb, ub = A[:m], l[:m], u[:m], l[m:], u[m:]
    constant, maximize = (tidy_vector(given.get(key, 0), key, 1)[0] for key in ("r", "maximize"))
    P = given.get("P")
    return Problem(
        P, q, A, l, u, lb, ub, constant=float(constant), maximize=bool(maximize), name=name
    )


def _check_declared_sizes(given: dict[str, Any]) -> None:
    """A sparse variable's row count costs the file nothing, so stored data must vouch for it."""
    stored = sum(v.nnz + v.shape[1] if sp.issparse(v) else v.size for v in given.values())
    for key, value in given.items():
        needed = value.shape[0] if key in ("P", "A") else value.shape[0] * value.shape[1]
        if needed > 1000 * stored:
            raise FileFormatError(
                f"{key} declares the shape {value.shape}, but the file holds only {stored} numbers"
            )


def write_mat(problem: Problem, file: IO[bytes]) -> None:
    variables = {
        "P": problem.P.tocsc(),
        "q": problem.q,
        "r": float(problem.constant),
        "A": sp.vstack([problem.A, sp.identity(problem.n, format="csr")], format="csc"),
        "l": np.r_[problem.l, problem.lb],
        "u": np.r_[problem.u, problem.ub],
        "n": float(problem.n),
        "m": float(problem.m + problem.n),
    }
    if problem.maximize:
        variables["maximize"] = 1.0
    scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
