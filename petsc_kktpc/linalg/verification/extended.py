"""Residuals in extended precision, with which refinement outlasts the rounding of a product."""

import numpy as np

from ...runtime.matrix import Matrix, Operator, is_readable, read_rows
from ...runtime.parallel import fetch

ROWS_AT_ONCE = 2**14  # so that the wide products take little memory


def is_available(K: Operator) -> bool:
    return is_readable(K.mat) and bool(np.finfo(np.longdouble).eps < np.finfo(float).eps)


def extended_residual(K: Operator, transposed: bool, b: np.ndarray, x: np.ndarray) -> np.ndarray:
    """b − K x for a `longdouble` x, rounded only at the end. Collective."""
    rows, high = read_rows(K.mat, "Amat", K.comm), x.astype(float)
    if transposed:
        copy = Matrix(K.comm, rows, rows.count)
        rows = copy.transposed_rows()
        copy.destroy()
    low = (K.mult_transpose if transposed else K.mult)((x - high).astype(float))
    factors, residual = fetch(K.comm, high, rows.columns), b.astype(np.longdouble) - low
    filled = np.flatnonzero(np.diff(rows.indptr))
    for first in range(0, filled.size, ROWS_AT_ONCE):
        some = filled[first : first + ROWS_AT_ONCE]
        entries = slice(rows.indptr[some[0]], rows.indptr[some[-1] + 1])
        products = rows.values[entries].astype(np.longdouble) * factors[entries]
        residual[some] -= np.add.reduceat(products, rows.indptr[some] - entries.start)
    return residual.astype(float)
