"""Optimal control in which the cost sees only part of the state, or the control meets bounds."""

import numpy as np
import scipy.sparse as sp
import skfem

from ..assembly import Space, box
from ..systems import Generator, System, convection
from .parts import centres, on_face, ripples, source


def sensors3d(rng: Generator, scale: float) -> System:
    """Find where a solute enters an aquifer, from its concentration round eight boreholes.

    The fields are the concentration, the source and the adjoint. Lengths are in depths.
    """
    peclet, regularisation = 10.0, 1e-5
    space = Space(box(22000 * scale, (2, 2, 1), rng), skfem.ElementTetP1(), 2)
    x, free = centres(space), ~on_face(space, 0, 0)
    holes = rng.uniform(0.3, 1.7, (8, 2))
    seen = np.any([np.linalg.norm(x[:2].T - hole, axis=1) < 0.15 for hole in holes], axis=0)
    drift = convection(space, (0.5 + space.x[2], 0.3 * np.sin(3 * space.x[0])))
    M, transport = space.mass(), (space.laplacian(1 / peclet) + drift)[free][:, free]
    H = sp.block_diag([space.mass(1.0 * seen)[free][:, free], regularisation * M])
    measured = source(space, seen * x[0] * np.exp(0.4 * ripples(space.x, 2.0, rng)))
    load = np.r_[measured[free], np.zeros(space.size + free.sum())]
    return System(H, sp.hstack([transport, -M[free]]), "", 3, load=load, first_field=free.sum())


def heater3d(rng: Generator, scale: float) -> System:
    """A step of the active-set method, for heating a block whose heaters cannot cool.

    The power, which lies between 0 and 60, is eliminated. That leaves the temperature and the
    adjoint, and a block C that vanishes wherever a bound is active.
    """
    price, most_power = 1e-6, 60.0
    space = Space(box(32000 * scale, (1, 1, 1), rng), skfem.ElementTetP1(), 2)
    demand, free = ripples(space.x, 0.7, rng), ~on_face(space, 2, 0)
    off, full = demand < -0.3, demand > 0.8
    blocks = space.mass(), space.laplacian(), space.mass(~(off | full) / price)
    M, conduction, C = (block[free][:, free] for block in blocks)
    target = 5 * space.x[2] * (2 - space.x[2]) * (1 + 0.1 * demand)
    load = np.r_[source(space, target)[free], source(space, most_power * full)[free]]
    return System(M, conduction, "", 3, C, load=load)
