"""Fields in H(div) and H(curl), in materials of high contrast, on Delaunay meshes."""

import numpy as np
import skfem

from ..assembly import Space
from ..systems import Generator, System, darcy
from .meshes import delaunay
from .parts import centres, on_face, ripples, source

VACUUM_PERMEABILITY = 4e-7 * np.pi  # H/m


def seepage2d(rng: Generator, scale: float) -> System:
    """Rain drains to a river through gravel, sand and silt, in metres and days.

    The flux has quadratic Raviart–Thomas elements, and the head discontinuous linear ones.
    """
    recharge = 1e-3
    mesh = delaunay(6000 * scale, (200, 50), rng)
    flux, head = Space(mesh, skfem.ElementTriRT2(), 4), Space(mesh, skfem.ElementTriP1DG(), 4)
    x = centres(head)
    soil = np.digitize(ripples(x * [[0.25], [1]], 12.0, rng), (-0.7, 0.4))
    H, A = darcy(flux, head, 1 / np.array([1e-3, 1.0, 1e2])[soil])
    free = ~flux.boundary() | on_face(flux, 0, 1)
    load = np.r_[np.zeros(free.sum()), -source(head, recharge / 10 * (x[1] > 40))]
    return System(H[free][:, free], A[:, free], "selfp_multigrid", 2, load=load)


def yoke3d(rng: Generator, scale: float) -> System:
    """A coil on a C-shaped iron yoke, by edge elements with Coulomb's gauge. SI units."""
    side, iron, current_density = 0.2, 2000.0, 2e6
    mesh = delaunay(8000 * scale, (side,) * 3, rng)
    a, p = Space(mesh, skfem.ElementTetN0(), 2), Space(mesh, skfem.ElementTetP1(), 2)
    x, y, z = centres(a) / side - 0.5
    frame = np.maximum(abs(x), abs(z))
    yoke = (frame > 0.14) & (frame < 0.32) & (abs(y) < 0.12) & ~((x > 0) & (abs(z) < 0.05))
    reluctivity = 1 / (VACUUM_PERMEABILITY * np.where(yoke, iron, 1.0))
    H = a.integral(*[a.components("curl")] * 2, reluctivity)
    # The mesh does not follow the coil, so the current has a divergence for the gauge to take up.
    x, y, z = a.x / side - [[0.27], [0.5], [0.5]]
    radius, values = np.hypot(x, y), a.components("value")
    winding = current_density * ((radius > 0.15) & (radius < 0.24) & (abs(z) < 0.13)) / radius
    weights = a.basis.dx.ravel() * winding
    current, free = values[1].T @ (weights * x) - values[0].T @ (weights * y), ~a.boundary()
    A = a.integral(p.components("grad"), values)[~p.boundary()][:, free]
    return System(H[free][:, free], A, "", 3, load=np.r_[current[free], np.zeros(A.shape[0])])
