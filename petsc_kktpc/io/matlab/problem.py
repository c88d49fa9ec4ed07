"""Problems in MATLAB files, laid out as in OSQP's benchmarks: P, q, r, A, l, u."""

from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse as sp
from scipy.io.matlab import MatWriteError

from ...errors import FileFormatError, LimitError
from ...qp.data.problem import Problem
from ...qp.data.validation import tidy_bound, tidy_matrix, tidy_vector
from ..common.streams import check_declared_shape
from ..notes import Notes

_KEYS = ("P", "q", "r", "A", "l", "u", "lb", "ub", "maximize")
_SIZE_KEYS = ("n", "m")


def problem_from_variables(variables: dict[str, Any], notes: Notes, kind: type[Problem]) -> Problem:
    """Without lb and ub, an identity in the last n rows of A carries the variables' bounds."""
    given = _given_parts(variables)
    if unused := [key for key in variables if key not in _KEYS + _SIZE_KEYS]:
        notes.add("unused", None, f"only {', '.join(_KEYS)} are read, not {', '.join(unused)}")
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
    return kind(P, q, A, l, u, lb, ub, constant=float(constant), maximize=bool(maximize))


def _given_parts(variables: dict[str, Any]) -> dict[str, Any]:
    found = ", ".join(variables) or "no variable"
    if "q" not in variables:
        raise FileFormatError(f"a problem needs q, and may have P, r, A, l and u; found {found}")
    given = {key: variables[key] for key in _KEYS if key in variables}
    for key, value in given.items():
        if value is None:
            raise FileFormatError(f"{key} must be a real matrix or vector")
    given = {key: value for key, value in given.items() if 0 not in value.shape}  # [] is absent
    if "A" in given and "l" not in given and "u" not in given:
        raise FileFormatError(f"A needs l or u, for l <= Ax <= u; found {found}")
    stored = sum(v.nnz + v.shape[1] if sp.issparse(v) else v.size for v in given.values())
    for key, value in given.items():
        check_declared_shape(value.shape, stored, key)
        if key not in ("P", "A") and min(value.shape) > 1:
            raise FileFormatError(f"{key} must be a vector, but has shape {value.shape}")
    return given


def write_mat(problem: Problem, file: IO[bytes]) -> None:
    variables = {
        "P": problem.P.tocsc(),
        "r": float(problem.constant),
        "A": sp.vstack([problem.A, sp.identity(problem.n, format="csr")], format="csc"),
        "l": np.r_[problem.l, problem.lb],
        "u": np.r_[problem.u, problem.ub],
        "n": float(problem.n),
        "m": float(problem.m + problem.n),
    }
    if problem.maximize:
        variables["maximize"] = 1.0
    # The format has no end mark. With the required q last, a truncated file cannot pass.
    variables["q"] = problem.q
    try:
        scipy.io.savemat(file, variables, do_compression=True, oned_as="column")
    except (MatWriteError, OverflowError):
        raise LimitError("a variable in a .mat file cannot pass 4 GB; write MPS instead") from None
