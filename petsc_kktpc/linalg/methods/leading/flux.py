"""Find a field that is like a mass matrix beside a stiff one, as a flux is beside a solid."""

import numpy as np

from ...system.properties import STIFF
from ...system.smoothness import HEAVY
from ...system.system import System

REAL_SHARE = 0.05  # of the unknowns, that either field has at least
LAYERS = 4  # of rows between a wall and the nearest row whose neighbours are all smooth


def flux_field(system: System) -> np.ndarray | None:
    """A mask of the free primal unknowns whose rows of H touch no stiff ones, or None."""
    comm, found = system.comm, system.properties
    shares, least = np.abs(found.h_row_sums) / found.d, REAL_SHARE * system.n
    rough = found.free & (shares > STIFF)
    heavy, smooth = comm.sum([(rough & (shares > HEAVY)).sum(), (found.free & ~rough).sum()])
    if min(heavy, smooth) < least:
        return None
    probe = 2 + system.noise(primal=True)

    def touches(mask: np.ndarray) -> np.ndarray:
        return mask | (system.h_mult(probe * mask) != 0)

    stiff = found.free & ~touches(rough)  # a row of a mass matrix may add up to zero by chance
    for _ in range(LAYERS + 1):
        stiff, before = touches(stiff) & found.free, stiff
        flux = found.free & ~stiff
        added, *sizes = comm.sum([(stiff != before).sum(), stiff.sum(), flux.sum()])
        if sizes[1] < least or not added:
            return flux if min(sizes) >= least else None
    return None
