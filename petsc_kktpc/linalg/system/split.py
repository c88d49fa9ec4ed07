"""Find the blocks of whatever people assemble, and never refuse."""

import numpy as np
from petsc4py import PETSc

from ...runtime.context import Context
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, fetch, noise, sample_of
from .partition import Ambiguous, from_flipped_couplings, from_signs, stated_split

# A row is hollow if most of its couplings are so many times the mean of their diagonal entries.
SWAMPING, MOST = 10, 0.8
CANCELLED = 1e-6  # a coupling below so many times that mean is a zero that assembly has left


def find_any_split(
    K: Matrix, pc: PETSc.PC, context: Context, fixed: np.ndarray, dual_size: int | None
) -> tuple[np.ndarray, str]:
    """A mask of the primal unknowns and its source. Where there is no split, all are primal.

    The sign of a `fixed` row says nothing, so it counts as primal unless the host says otherwise.
    """
    comm, diagonal = K.comm, significant_diagonal(K) * ~fixed
    size = context.settings["primal_size"]
    if stated := stated_split(comm, pc, K.rows, diagonal, size, context.prefix):
        return stated
    try:
        signs = comm.max([(diagonal[~fixed] <= 0).any(), (diagonal[~fixed] >= 0).any()])
        if all(signs):
            primal, source = _by_signs(K, diagonal, fixed) | fixed, "the diagonal's signs"
        else:
            primal, source = from_flipped_couplings(K) | fixed, "the signs of the couplings"
    except Ambiguous as reason:
        return np.ones(fixed.size, bool), f"nothing, because {reason}"
    # The user's S shows how many of the last fixed rows are pinned multipliers.
    if dual_size is not None and (missing := dual_size - comm.count((~primal).sum())) > 0:
        rows = np.flatnonzero(fixed)
        later = comm.count(rows.size) - comm.offset(rows.size) - np.arange(rows.size)
        primal[rows[later <= missing]] = False
    return primal, source


def _by_signs(K: Matrix, significant: np.ndarray, fixed: np.ndarray) -> np.ndarray:
    try:
        return from_signs(K.comm, K.rows, significant, ignored=fixed)
    except Ambiguous:  # the tiny entries may be a regularisation, whose signs are meant
        return from_signs(K.comm, K.rows, K.diagonal_or_zero() * ~fixed, ignored=fixed)


def significant_diagonal(K: Matrix) -> np.ndarray:
    """With zeros for entries that are too small for their signs to tell their block.

    Rounding leaves such entries in a pressure's rows. In any units they are hollow rows that are
    coupled to rows which are not.
    """
    comm, rows, diagonal = K.comm, K.rows, K.diagonal_or_zero()
    scales = np.divide(1, np.abs(diagonal) ** 0.5, out=np.zeros(rows.count), where=diagonal != 0)
    probe = scales * noise(K.mat.getOwnershipRange()[0] + np.arange(rows.count))
    # A sign is in doubt only if a coupling swamps two entries that share it.
    sides = diagonal > 0, diagonal < 0
    within = sum(side * K.mult(probe * side) for side in sides)
    suspects = sample_of(comm, np.abs(scales * within) > SWAMPING)
    if not comm.any(_hollow(comm, rows.part(suspects), scales[suspects], scales)[0].any()):
        return diagonal
    hollow, swamping = _hollow(comm, rows, scales, scales)
    to_hollow = np.diff(swamping.where(fetch(comm, hollow, swamping.columns)).indptr)
    return np.where(hollow & (2 * to_hollow < np.diff(swamping.indptr)), 0.0, diagonal)


def _hollow(
    comm: Communicator, rows: Rows, of_rows: np.ndarray, scales: np.ndarray
) -> tuple[np.ndarray, Rows]:
    """A mask of those rows, and their swamping couplings."""
    sizes = np.abs(rows.values) * rows.spread(of_rows) * fetch(comm, scales, rows.columns)
    swamping, couplings = (
        rows.where(sizes > SWAMPING),
        np.diff(rows.where(sizes > CANCELLED).indptr),
    )
    return np.diff(swamping.indptr) > MOST * (couplings - 1), swamping
