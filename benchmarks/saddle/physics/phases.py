"""Cahn and Hilliard's equation. Its two fields share a graph, and have no saddle point's signs."""

import numpy as np
import skfem

from ..assembly import Space, box
from ..systems import Generator, System
from .meshes import delaunay
from .parts import ripples, source

STEP = 2.0  # in ε² over the greatest mobility. Beyond 4, a step need not have only one solution


def _coarsening(space: Space, spacing: float, rng: Generator) -> System:
    """The first Newton step of a backward Euler step, for the composition c and the potential μ.

    ∂c/∂t = div(m grad μ) and μ = c³ - c - ε² Δc. Interfaces are a few cells wide on any mesh.
    """
    epsilon = 1.2 * spacing
    c = np.tanh(2 * (ripples(space.basis.doflocs, 20 * epsilon, rng) + 0.2))
    at_points = space.at_points() @ c
    mobility = 1 - 0.95 * at_points**2  # atoms move mostly along the interfaces
    M, tension = space.mass(), space.laplacian(epsilon**2)
    A = -(space.mass(3 * at_points**2 - 1) + tension)
    load = np.r_[np.zeros(space.size), source(space, at_points**3 - at_points) + tension @ c]
    upper = space.laplacian(STEP * epsilon**2 * mobility)
    return System(M, A, "", space.dimension, -M, load=load, upper=upper)


def alloy2d(rng: Generator, scale: float) -> System:
    """A film of an alloy separates into two phases, on a Delaunay mesh."""
    cells = 50000 * scale
    space = Space(delaunay(cells, (1, 1), rng), skfem.ElementTriP1(), 4)
    return _coarsening(space, cells ** (-1 / 2), rng)


def alloy3d(rng: Generator, scale: float) -> System:
    """The same in a cube, on a regular mesh."""
    cells = 32000 * scale
    space = Space(box(cells, (1, 1, 1), rng), skfem.ElementTetP1(), 2)
    return _coarsening(space, cells ** (-1 / 3), rng)
