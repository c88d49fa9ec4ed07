"""A node's gradient as the null vector of H on the edges around that node."""

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ....runtime.matrix import Rows
from ....runtime.native import local_rows

# Of the diagonal: what H may leave of a gradient, as a mass term does. One wrong entry leaves 1.
SMALL_MASS = 0.05
SHIFT = 1e-11  # of the diagonal, for inverse iteration: above rounding, and below any contrast
BATCH = 200  # patches, whose dense blocks then take a few megabytes


def patch_gradients(mat: PETSc.Mat, guesses: Rows) -> tuple[np.ndarray, np.ndarray]:
    """Each row of `guesses` has a patch as its pattern, in the numbering of `mat`. For each entry
    −1, 0 or 1, and for each row whether H leaves nothing of that vector. Collective."""
    numbers, places = np.unique(guesses.columns, return_inverse=True)
    H, lengths = _gathered(mat, numbers), np.diff(guesses.indptr)
    values, is_null = np.zeros(places.size), np.zeros(guesses.count, bool)
    for length in np.unique(lengths[lengths > 0]):
        alike = np.flatnonzero(lengths == length)
        for rows in np.split(alike, range(BATCH, alike.size, BATCH)):
            entries = guesses.indptr[rows, None] + np.arange(length)
            edges = places[entries]
            pairs = np.repeat(edges, length, axis=1).ravel(), np.tile(edges, length).ravel()
            blocks = np.asarray(H[pairs]).reshape(-1, length, length)
            values[entries], is_null[rows] = _nearest_null(blocks, guesses.values[entries])
    return values, is_null


def _gathered(mat: PETSc.Mat, numbers: np.ndarray) -> sp.csr_matrix:
    chosen = PETSc.IS().createGeneral(numbers.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    (part,) = mat.createSubMatrices(chosen)
    rows = Rows(*local_rows(part)) if numbers.size else Rows.of(sp.csr_matrix((0, 0)))
    for made in (part, chosen):
        made.destroy()
    return rows.as_csr(numbers.size)


def _nearest_null(blocks: np.ndarray, guesses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    diagonals = np.einsum("kii->ki", blocks).copy()
    with np.errstate(all="ignore"):
        blocks /= diagonals[..., None]
        try:
            null = np.linalg.solve(blocks + SHIFT * np.eye(blocks.shape[1]), guesses[..., None])
        except np.linalg.LinAlgError:
            return np.zeros(guesses.shape), np.zeros(len(guesses), bool)
        null = np.nan_to_num(np.rint(null / np.abs(null).max(axis=1, keepdims=True)))
        is_null = (np.abs(blocks @ null) < SMALL_MASS).all(axis=(1, 2))
    return null[..., 0], is_null & null.any(axis=(1, 2))
