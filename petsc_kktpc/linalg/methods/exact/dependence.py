"""Find a constraint that depends on the others, such as one of an enclosed flow's."""

from collections.abc import Callable

import numpy as np

from ...system.elimination import Elimination

# After each step, a Rayleigh quotient below this floor or so many shifts shows a singular S.
SINGULAR = (1e-7, 100), (1e-8, 10)
DEPENDENT = 1e-10  # what may be left of a combination of rows, relative to their size


def dependent_row(
    elimination: Elimination, solve_schur: Callable[[np.ndarray], np.ndarray], shift: float
) -> np.ndarray | None:
    """A local mask of one such row, or None, by inverse iteration with the shifted S."""
    blocks = elimination.blocks
    comm, diagonal = blocks.comm, elimination.schur_diagonal()
    y = np.random.default_rng(comm.rank).normal(size=diagonal.size)
    y /= np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    for greatest in (max(floor, factor * shift) for floor, factor in SINGULAR):
        rhs = diagonal * y
        y = solve_schur(rhs)
        energy, square = comm.sum([y @ rhs, y @ (diagonal * y)])
        if not abs(energy) < greatest * square:
            return None
    # Extreme weights can make S look singular too, so ask A itself.
    image = elimination.matrix.mult_transpose(y)[blocks.primal]
    row_squares = elimination.schur_diagonal(blocks.is_primal.astype(float))
    image_square, scale = comm.sum([image @ image, row_squares @ y**2])
    if not image_square <= DEPENDENT**2 * scale:
        return None
    share = diagonal * y**2
    owner = np.argmax(comm.gather(share.max(initial=-1.0)))
    mask = np.zeros(y.size, dtype=bool)
    if owner == comm.rank:
        mask[share.argmax()] = True
    return mask
