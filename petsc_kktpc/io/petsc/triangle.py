"""Recognise the half of a symmetric matrix that PETSc writes for the type SBAIJ.

The file does not state the type, so the stored pattern has to tell.
"""

import numpy as np
import scipy.sparse as sp


def is_upper_half(matrix: sp.csr_matrix) -> bool:
    """Whether it is made of whole square blocks, with some above the diagonal and none below."""
    n = matrix.shape[0]
    if matrix.shape[1] != n or not matrix.nnz:
        return False
    stored = matrix.tocoo()
    rows, columns = stored.row.astype(np.int64), stored.col.astype(np.int64)
    size = max(int((rows - columns).max()), 0) + 1  # a diagonal block is stored with its zeros
    rows, columns = rows // size, columns // size
    if n % size or (rows > columns).any() or not stored.data[rows < columns].any():
        return False
    if size == 1:
        return True
    if np.unique(rows * n + columns).size * size**2 != stored.nnz:
        return False
    below = sp.tril(matrix, -1, "csr")
    return not (below != 0).multiply(below != matrix.T).count_nonzero()


def mirrored(matrix: sp.csr_matrix) -> sp.csr_matrix:
    return sp.csr_matrix(sp.triu(matrix) + sp.triu(matrix, 1).T)
