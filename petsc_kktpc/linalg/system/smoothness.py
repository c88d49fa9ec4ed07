"""Find the smooth vector of a Laplacian whose unknowns have been rescaled.

Multigrid, and most of what is measured here, takes that vector to be the constant. Where it plainly
is not, relaxation on M v = 0 finds it, as in adaptive multigrid. The
constant is then smooth for diag(v) M diag(v).
"""

from collections.abc import Callable

import numpy as np

from ...runtime.matrix import Matrix
from ...runtime.parallel import Communicator, fetch
from .spectrum import Mult, Spectrum, spectrum

SMOOTH = 0.02  # a constant with less energy than this share of the diagonal's shows stiffness
HEAVY = 0.5  # of the diagonal: a row's sum that a mass matrix has, and a wall seldom causes
# Walls give some rows a negative sum, but far less than they add. In a mass matrix of quadratic
# tetrahedra, an eighth of the sums are negative.
MANY_NEGATIVE, BESIDE_WALLS = 0.13, 0.5
# A diagonal this near to 1 shows that it was scaled. On an even mesh only the rows at a boundary
# or an interface then have negative sums.
UNIT, FEW_NEGATIVE = 1e-12, 0.005
WELL_CONDITIONED = 20  # up to this there is no smooth vector, and no need of one
# Of the eigenvalues at the low end. A curl or a divergence has a seventh or more of them there.
FEW_SMOOTH = 0.08
ROUNDS, DEGREE, MARGIN = 2, 10, 1.1  # of Chebyshev's smoother; and on the greatest eigenvalue
# Past this mean of the sums, relaxation starts from the scales that the diagonal suggests. Below it
# the constant is nearer, since the diagonal varies with the coefficients too.
WILD = 2.0
FLOOR = 0.03  # of the start. Relaxation leaves less only at walls and in a mass matrix
FEW = 0.02  # of the entries may end negative in a rescaled constant, and more must be smooth


def is_rough(comm: Communicator, sums: np.ndarray, diagonal: np.ndarray) -> bool:
    """Whether the constant is plainly not smooth, from the sums of some rows."""
    shares, is_scaled = sums / diagonal, np.abs(diagonal - 1) < UNIT
    is_negative, is_smooth = shares < -SMOOTH, np.abs(shares) <= SMOOTH
    counts = [mask.sum() for mask in (is_negative, is_smooth, is_scaled)]
    sizes = [-shares[is_negative].sum(), shares[(shares > SMOOTH) & (shares < HEAVY)].sum()]
    negative, smooth, scaled, total, lack, surplus = comm.sum([*counts, shares.size, *sizes])
    if scaled == total:
        return bool(negative > FEW_NEGATIVE * total)
    return bool(negative > max(MANY_NEGATIVE * total, smooth) and lack > BESIDE_WALLS * surplus)


def smooth_vector(
    comm: Communicator,
    mult: Mult,
    diagonal: np.ndarray,
    used: np.ndarray,
    row_sums: np.ndarray,
    measure: Callable[[], Spectrum],
) -> np.ndarray | None:
    """A positive vector, or None if the constant will do or nothing better is found. It is 1
    outside the mask `used`, over whose columns the `row_sums` are taken."""
    if not is_rough(comm, row_sums[used], diagonal[used]):
        return None
    least, greatest, share = measure()
    if not (WELL_CONDITIONED * abs(least) < greatest < np.inf and share < FEW_SMOOTH):
        return None
    logs, sizes, count = comm.sum(
        [np.log(diagonal[used]).sum(), np.abs(row_sums / diagonal)[used].sum(), used.sum()]
    )
    start = used * ((np.exp(logs / count) / diagonal) ** 0.5 if sizes > WILD * count else 1.0)
    v = _relaxed(mult, used / (greatest * diagonal), start)
    is_smooth = used & (np.abs(mult(v)) < SMOOTH * diagonal * v) & (v > FLOOR * start)
    negative, smooth = comm.sum([(v < -FLOOR * start).sum(), is_smooth.sum()])
    if not (np.isfinite(comm.sum(v.sum())) and negative < FEW * count < smooth):
        return None
    return np.where(used, np.maximum(v, FLOOR * start), 1.0)


def relaxed_constant(
    comm: Communicator, mult: Mult, diagonal: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """For a Laplacian on which the constant is smooth in all but a few rows."""
    used, greatest = noise != 0, spectrum(comm, mult, diagonal, noise).greatest
    v = _relaxed(mult, used / (greatest * diagonal), used.astype(float))
    return np.where(used, np.fmax(v, FLOOR), 1.0)


def rescale(matrix: Matrix, by: np.ndarray, left: np.ndarray | None = None) -> None:
    """Multiply its columns by that, and its rows too unless they have factors of their own."""
    rows = matrix.rows
    factors = fetch(matrix.comm, by, rows.columns)
    factors *= rows.spread(by if left is None else left)
    factors *= rows.values
    matrix.set_values(factors)


def _relaxed(mult: Mult, weights: np.ndarray, v: np.ndarray) -> np.ndarray:
    """By Chebyshev's polynomial of the fourth kind, which needs no least eigenvalue."""
    for _ in range(ROUNDS):
        step = np.zeros(v.size)
        for k in range(1, DEGREE + 1):
            step = ((2 * k - 3) * step - (8 * k - 4) / MARGIN * weights * mult(v)) / (2 * k + 1)
            v = v + step
    return v


def smooth_vector_of(
    comm: Communicator, mult: Mult, diagonal: np.ndarray, noise: np.ndarray
) -> np.ndarray | None:
    """The same, on the unknowns at which `noise` is not zero, with nothing measured yet."""
    used = noise != 0

    def measure() -> Spectrum:
        return spectrum(comm, lambda x: used * mult(x), diagonal, noise, is_skew=True)

    return smooth_vector(comm, mult, diagonal, used, mult(used.astype(float)), measure)
