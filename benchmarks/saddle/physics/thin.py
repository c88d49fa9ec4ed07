"""Bodies that are far wider than they are thick."""

import numpy as np
import skfem

from ..systems import Generator, System
from .meshes import sheet
from .parts import (
    GRAVITY,
    centres,
    downwards,
    no_slip,
    on_face,
    quadratic_tetrahedra,
    ripples,
    stokes,
)


def glacier3d(rng: Generator, scale: float) -> System:
    """An ice cap, frozen to a hilly bed, in cells 20 to 50 times as wide as they are high.

    The units are metres, years and kilopascals. The ice is warmer, and so softer, near the bed.
    """
    width, weight = 80e3, 0.917 * GRAVITY
    cube = sheet(2600 * scale, 3.5, rng)
    x, y, z = cube.p
    bed = 40 * ripples(cube.p[:2], 0.4, rng)
    surface = 900 - 800 * ((x - 0.5) ** 2 + (y - 0.5) ** 2)
    mesh = skfem.MeshTet(np.array([width * x, width * y, bed + z * (surface - bed)]), cube.t)
    (u, p), (flat, _) = quadratic_tetrahedra(mesh), quadratic_tetrahedra(cube)
    viscosity = 1e3 * 30 ** centres(flat)[2]
    return stokes(u, p, viscosity, downwards(u, weight), no_slip(u, on_face(flat, 2, 0)))


def diaphragm3d(rng: Generator, scale: float) -> System:
    """A rubber plate, 60 by 60 by 1.5 mm and clamped on two sides, sags. SI units."""
    shear_modulus, bulk_modulus, density = 0.8e6, 2e9, 1100.0
    u, p = quadratic_tetrahedra(sheet(2400 * scale, 10, rng).scaled((0.06, 0.06, 0.0015)))
    force = downwards(u, GRAVITY * density * (1 + 0.2 * ripples(u.x[:2], 0.05, rng)))
    held = no_slip(u, on_face(u, 0, 0) | on_face(u, 0, 1))
    return stokes(u, p, shear_modulus, force, held)._replace(C=p.mass(1 / bulk_modulus))
