"""Stokes flow whose viscosity jumps from one cell to the next."""

from typing import ClassVar

import numpy as np
import skfem

from ..assembly import Space, box
from ..systems import Generator, System
from .meshes import delaunay
from .parts import (
    GRAVITY,
    centres,
    downwards,
    free_slip,
    no_slip,
    on_face,
    quadratic_tetrahedra,
    ripples,
    stokes,
)


class _LinearOnQuadrilaterals(skfem.ElementH1):
    """Discontinuous, in the basis of a mean and two slopes."""

    interior_dofs, maxdeg, refdom = 3, 1, skfem.refdom.RefQuad
    dofnames: ClassVar[list[str]] = ["u"] * 3
    doflocs = np.full((3, 2), 0.5)

    def lbasis(self, X: np.ndarray, i: int) -> tuple[np.ndarray, np.ndarray]:
        one = np.ones_like(X[0])
        return (one, *(2 * X - 1))[i], np.array([2 * one * (i == 1), 2 * one * (i == 2)])


def diapir3d(rng: Generator, scale: float) -> System:
    """Salt rises through beds up to 10⁴ times as stiff. Lengths are in depths of the basin."""
    u, p = quadratic_tetrahedra(box(2800 * scale, (1.5, 1.5, 1), rng))
    x = centres(u)
    dome = np.exp(-(((x[:2].T - rng.uniform(0.55, 0.95, 2)) / 0.3) ** 2).sum(axis=1))
    height = x[2] - 0.5 * dome - 0.03 * ripples(x[:2], 0.7, rng)
    bed = np.digitize(height, (0.25, 0.45, 0.6))  # salt, shale, limestone and sand
    viscosity, density = np.array([[1, 1e2, 1e4, 3e2], [0.85, 1.0, 1.05, 0.95]])[:, bed]
    held = free_slip(u, lid=False) | no_slip(u, on_face(u, 2, 0))
    return stokes(u, p, viscosity, downwards(u, density - 1), held)


def crystals3d(rng: Generator, scale: float) -> System:
    """Tabular crystals settle in a centimetre of basalt melt, on a Delaunay mesh. SI units."""
    side, melt, crystal, excess_density = 0.01, 1e2, 1e7, 600.0
    u, p = quadratic_tetrahedra(delaunay(2600 * scale, (side,) * 3, rng))
    x = centres(u).T / side
    solid = np.zeros(len(x), bool)
    for centre in rng.uniform(0.15, 0.85, (10, 3)):
        axes = np.linalg.qr(rng.normal(size=(3, 3)))[0]
        solid |= (abs((x - centre) @ axes) < (0.17, 0.11, 0.06)).all(axis=1)
    force, held = downwards(u, GRAVITY * excess_density * solid), no_slip(u, u.boundary())
    return stokes(u, p, np.where(solid, crystal, melt), force, held)


def slab3d(rng: Generator, scale: float) -> System:
    """A plate sinks into the mantle, by Q2–Q1 bricks between free-slip walls.

    The units are the box's depth and the upper mantle's viscosity.
    """
    mesh = box(2000 * scale, (2, 1, 1), rng, simplices=False)
    u, p = Space(mesh, skfem.ElementHex2(), 4), Space(mesh, skfem.ElementHex1(), 4)
    x, y, z = centres(u)
    trench, dip = rng.uniform(0.8, 1.0) + 0.3 * y**2, rng.uniform(0.7, 1.1)
    below = (trench - x) * np.sin(dip) + (1 - z) * np.cos(dip)  # the distance under the fault
    slab = (below > 0) & (below < 0.22) & (z > 0.35) & (y < 0.7)
    fault = (below <= 0) & (below > -0.15) & (z > 0.7)
    viscosity = np.select([slab, fault, z > 0.84, z < 0.3], [1e3, 0.1, 1e3, 30.0], 1.0)
    return stokes(u, p, viscosity, downwards(u, 1.0 * slab), free_slip(u))


def rift2d(rng: Generator, scale: float) -> System:
    """A plume lifts a faulted plate with a free surface, by Q2 and a discontinuous P1 pressure.

    The units are the box's depth and the mantle's viscosity. The contrast is 10⁶.
    """
    mesh = box(9000 * scale, (3, 1), rng, simplices=False)
    u, p = Space(mesh, skfem.ElementQuad2(), 4), Space(mesh, _LinearOnQuadrilaterals(), 4)
    (x, z), axis = centres(u), rng.uniform(1.2, 1.8)
    faults = (abs(abs(x - axis) - 0.6 * (z - 0.55)) < 0.03) & (z > 0.6)
    plume = np.hypot((x - axis - 0.1) / 2, z - 0.35) < 0.15
    layers = np.array([1.0, 1e4, 10.0, 1e3])[np.digitize(z, (0.6, 0.78, 0.86))]
    viscosity = np.select([faults, plume], [0.1, 0.01], layers)
    return stokes(u, p, viscosity, downwards(u, -1.0 * plume), free_slip(u, lid=False))


def drops2d(rng: Generator, scale: float) -> System:
    """Drops of water rise in syrup, by P2 with bubbles and a discontinuous P1 pressure.

    The mesh is Delaunay's, and the units are SI.
    """
    side, syrup, water, excess_density = 0.05, 50.0, 1e-3, -400.0
    mesh = delaunay(5500 * scale, (side, side), rng)
    u, p = Space(mesh, skfem.ElementTriCCR(), 4), Space(mesh, skfem.ElementTriP1DG(), 4)
    x = centres(u).T / side
    drops = zip(rng.uniform(0.1, 0.9, (25, 2)), rng.uniform(0.02, 0.07, 25), strict=True)
    wet = np.any([np.linalg.norm(x - centre, axis=1) < radius for centre, radius in drops], axis=0)
    force, held = downwards(u, GRAVITY * excess_density * wet), no_slip(u, u.boundary())
    return stokes(u, p, np.where(wet, water, syrup), force, held)


def folds2d(rng: Generator, scale: float) -> System:
    """Folded beds of rock, 3000 times as stiff as their host, sag. The elements are P3–P2."""
    mesh = box(4000 * scale, (2, 1), rng)
    u, p = Space(mesh, skfem.ElementTriP3(), 4), Space(mesh, skfem.ElementTriP2(), 4)
    x = centres(u)
    stiff = np.sin(8 * np.pi * (x[1] + 0.05 * ripples(x[:1], 0.6, rng))) > 0.5
    held = free_slip(u, lid=False) | no_slip(u, on_face(u, 1, 0))
    return stokes(u, p, np.where(stiff, 3e3, 1.0), downwards(u, 1 + 0.1 * stiff), held)
