"""What a few steps of Lanczos's method tell of a matrix that is scaled by its diagonal."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.parallel import Communicator

LANCZOS_ITERATIONS, BREAKDOWN = 10, 1e-10  # enough to tell a mass matrix from a Laplacian

Mult = Callable[[np.ndarray], np.ndarray]


class Spectrum(NamedTuple):
    """Ritz values of the symmetric part."""

    least: float
    greatest: float
    share: float  # of the eigenvalues that the least one stands for


def spectrum(
    comm: Communicator, mult: Mult, diagonal: np.ndarray, start: np.ndarray, is_skew: bool = False
) -> Spectrum:
    """If it `is_skew` the method is Arnoldi's, which needs no products with the transpose."""
    scale, basis = diagonal**-0.5, [start / comm.sum(start @ start) ** 0.5]
    projected = np.zeros((LANCZOS_ITERATIONS + 1, LANCZOS_ITERATIONS))
    for count in range(1, LANCZOS_ITERATIONS + 1):
        w = scale * mult(scale * basis[-1])
        *shares, square = comm.sum([*(v @ w for v in basis), w @ w])
        projected[count - len(basis) : count, count - 1] = shares
        if not (left := square - np.dot(shares, shares)) > BREAKDOWN * square:
            break
        for share, v in zip(shares, basis, strict=True):
            w -= share * v
        projected[count, count - 1] = left**0.5
        basis = [*basis[0 if is_skew else -1 :], w / left**0.5]
    if not np.isfinite(small := projected[:count, :count]).all():
        return Spectrum(0.0, np.inf, 1.0)
    values, vectors = np.linalg.eigh((small + small.T) / 2)
    return Spectrum(float(values[0]), float(values[-1]), float(vectors[0, 0] ** 2))
