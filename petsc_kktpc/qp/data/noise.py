"""Find the entries of A and P that are only what rounding has left of a zero."""

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, Halo, fetch, least, norm_max
from .parameters import PARAMETERS


def row_maxima(rows: Rows) -> np.ndarray:
    """The greatest magnitude in each row, and 0 in an empty one."""
    maxima, filled = np.zeros(rows.count), np.diff(rows.indptr) > 0
    maxima[filled] = np.maximum.reduceat(np.abs(rows.values), rows.indptr[:-1][filled])
    return maxima


def hessian_without_noise(comm: Communicator, P: sp.csr_matrix, first: int) -> sp.csr_matrix:
    """This rank's rows, without the tiny entries that no convex P could have. Collective.

    Scaling would blow them up, since they may be all that a variable has.
    """
    rows, sizes = Rows.of(P), np.abs(P.data)
    greatest, smallest = comm.max([norm_max(sizes), -least(sizes, np.inf)])
    level = PARAMETERS.noise_level * min(greatest, PARAMETERS.noise_source)
    if -smallest > level:
        return P
    roots = np.sqrt(np.abs(rows.diagonal(first)))
    limits = rows.spread(roots) * fetch(comm, roots, rows.columns)
    is_noise = (sizes <= level) & (sizes > limits * (1 + PARAMETERS.negative_curvature))
    return rows.where(~is_noise).as_csr(P.shape[1])


def without_noise(A: Matrix, l: np.ndarray, u: np.ndarray) -> Matrix:
    """A itself, or a new matrix without those entries. Collective.

    Small units make a whole row or a whole column small. So an entry is noise only if neither
    explains it, or if its whole row is at the level of rounding and is compared with 0.
    """
    comm, rows = A.comm, A.rows
    sizes = np.abs(rows.values)
    greatest, smallest = comm.max([norm_max(sizes), -least(sizes, np.inf)])
    level = PARAMETERS.noise_level * np.clip(greatest, 1, PARAMETERS.noise_source)
    if -smallest > level:
        return A
    in_row, bounds = row_maxima(rows), np.abs([l, u])
    # A right-hand side as small as the entries shows that the row is in small units.
    has_units = ((bounds > 0) & (bounds * PARAMETERS.noise_contrast < in_row)).any(axis=0)
    in_empty_row = rows.spread((in_row <= level) & (bounds == 0).any(axis=0) & ~has_units)
    halo = Halo(comm, A.local_columns, rows.columns)
    in_column = halo.fetch(halo.send_max(np.where(in_empty_row, 0.0, sizes)))
    halo.destroy()
    for_column = (sizes <= PARAMETERS.noise_contrast * in_column) | (in_column == 0)
    for_row = (sizes <= PARAMETERS.noise_contrast * rows.spread(in_row)) | in_empty_row
    is_noise = (sizes <= level) & for_row & for_column
    if not comm.any(is_noise.any()):
        return A
    return Matrix(comm, rows.where(~is_noise), A.local_columns, lean=True)
