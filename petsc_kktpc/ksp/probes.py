"""What a product or two with the operator tell a Krylov method about its system. Collective."""

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..linalg.system.reader import HostSystem
from ..runtime.parallel import Communicator, noise

Multiply = Callable[[PETSc.Vec, PETSc.Vec], None]
NOTICEABLE = 1e-5  # relative; the error of a product by finite differences stays below it


def local(vector: PETSc.Vec) -> np.ndarray:
    with vector.getBuffer(readonly=True) as values:
        return values.copy()


def _noise(like: PETSc.Vec, shift: int = 0) -> np.ndarray:
    return noise(np.arange(*like.getOwnershipRange()) + shift)


def _product(multiply: Multiply, like: PETSc.Vec, values: np.ndarray) -> np.ndarray:
    x, y = like.duplicate(), like.duplicate()
    try:
        with x as array:
            array[:] = values
        multiply(x, y)
        return local(y)
    finally:
        x.destroy()
        y.destroy()


def _cancels(like: PETSc.Vec, terms: np.ndarray) -> bool:
    total, square = Communicator(like.getComm()).sum([terms.sum(), terms @ terms])
    return not total**2 > NOTICEABLE**2 * square


def is_symmetric(multiply: Multiply, scale: np.ndarray | float, like: PETSc.Vec) -> bool:
    """Whether diag(scale) K is, on vectors whose entries are of the size of those of `like`."""
    u, v = (local(like) * _noise(like, shift) for shift in (0, like.getSize()))
    Ku, Kv = (scale * _product(multiply, like, w) for w in (u, v))
    return _cancels(like, np.r_[v * Ku, -u * Kv])


def is_outside_range(multiply: Multiply, vector: PETSc.Vec) -> bool:
    """Whether the vector is orthogonal to the range of K."""
    return _cancels(vector, local(vector) * _product(multiply, vector, _noise(vector)))


def energy_without_cancellation(multiply: Multiply, vector: PETSc.Vec) -> float:
    """About Σ |Kᵢᵢ| vᵢ², from vᵀKv with random factors in v."""
    values = local(vector) * _noise(vector) * 3**0.5  # which keeps the mean square
    terms = values * _product(multiply, vector, values)
    return float(Communicator(vector.getComm()).sum(np.abs(terms).sum()))


def has_constraints(multiply: Multiply, blocks: HostSystem, like: PETSc.Vec) -> bool:
    """Whether the second block row of K is the one in these blocks."""
    terms = blocks.stored * noise(blocks.column)
    expected = np.bincount(blocks.row, terms, blocks.size)[blocks.dual]
    size = np.bincount(blocks.row, np.abs(terms), blocks.size)[blocks.dual]
    found = _product(multiply, like, _noise(like))[blocks.dual]
    return not blocks.comm.any((np.abs(found - expected) > NOTICEABLE * size).any())
