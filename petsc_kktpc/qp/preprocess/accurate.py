"""Sparse products in twice the working precision, by error-free transformations."""

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator, fetch
from ..data.distributed import DistributedProblem


def _halves(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Veltkamp's split into two parts of 26 bits, whose products are exact."""
    spread = values * (2.0**27 + 1)
    high = spread - (spread - values)
    return high, values - high


def product(A: sp.spmatrix, x: np.ndarray, plus: np.ndarray | float = 0.0) -> np.ndarray:
    """A x + plus, rounded once, however much its terms cancel. `plus` may be infinite."""
    entries, count = sp.coo_matrix(A), A.shape[0]
    a, v, plus = entries.data, x[entries.col], np.broadcast_to(plus, count)
    (a_high, a_low), (v_high, v_low), terms = _halves(a), _halves(v), a * v
    errors = a_low * v_low - (((terms - a_high * v_high) - a_low * v_high) - a_high * v_low)
    is_finite = np.isfinite(plus)
    row, terms = np.r_[entries.row, np.arange(count)], np.r_[terms, np.where(is_finite, plus, 0.0)]
    # Rump's extraction: the parts above a common unit add up with no error.
    unit = np.ldexp(4.0, np.frexp(np.bincount(row, np.abs(terms), count))[1])[row]
    high = (unit + terms) - unit
    low = np.bincount(row, terms - high, count) + np.bincount(entries.row, errors, count)
    return np.where(is_finite, np.bincount(row, high, count) + low, plus)


def spread_product(
    comm: Communicator, rows: Rows, x: np.ndarray, plus: np.ndarray | float = 0.0
) -> np.ndarray:
    """The same for this rank's rows and its part of x. Collective."""
    size = rows.values.size
    packed = Rows(rows.indptr, np.arange(size), rows.values).as_csr(size)
    return product(packed, fetch(comm, x, rows.columns), plus)


def in_two_parts(
    comm: Communicator, rows: Rows, x: np.ndarray, plus: np.ndarray | float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """The same, and what its one rounding has lost. Collective."""
    high = spread_product(comm, rows, x, plus)
    rest = plus - high
    part = rest - plus  # Knuth's two-sum gives what that difference has lost in turn
    lost = (plus - (rest - part)) - (high + part)
    return high, spread_product(comm, rows, x, rest) + lost


def objective(problem: DistributedProblem, x: np.ndarray) -> float:
    """Collective."""
    comm, P = problem.comm, problem.P.rows
    halfway, lost = in_two_parts(comm, P, x / 2, problem.q)
    terms = sp.csr_matrix(halfway[None])
    high = product(terms, x)
    parts = np.concatenate(comm.gather(np.r_[high, product(terms, x, -high), lost @ x]))
    return float(product(sp.csr_matrix(parts[None]), np.ones(parts.size))[0])
