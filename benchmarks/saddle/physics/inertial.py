"""Newton steps of the steady Navier–Stokes equations, in units of the flow's speed and width."""

import numpy as np
import scipy.sparse as sp
import skfem

from ..assembly import Space, box
from ..systems import Generator, System, but_outflow, convection, taylor_hood
from .parts import holding, no_slip, on_face, ripples


def _interleaved(blocks: list[list[sp.spmatrix]]) -> sp.csr_matrix:
    """One block for each pair of components, numbered node by node."""
    rows, columns = (
        np.arange(count * size).reshape(count, size).T.ravel()
        for count, size in zip((len(blocks), len(blocks[0])), blocks[0][0].shape, strict=True)
    )
    return sp.bmat(blocks, format="csr")[rows][:, columns]


def newton_step(u: Space, p: Space, velocity: np.ndarray, viscosity: float) -> System:
    """For the change of `velocity`, which has a row for each node, and for the whole pressure."""
    values, grad, d = u.at_points(), u.components("grad"), u.dimension
    picard = u.laplacian(viscosity) + convection(u, (values @ velocity).T)
    shear = [[u.integral(values, values, g @ part) for g in grad] for part in velocity.T]
    A = u.divergence(p)
    load = -np.r_[(picard @ velocity).ravel(), A @ velocity.ravel()]
    return System(u.each(picard) + _interleaved(shear), A, "", d, block_size=d, load=load)


def billows2d(rng: Generator, scale: float) -> System:
    """A mixing layer that has rolled up into Stuart's vortices, at a Reynolds number of 3000."""
    u, p = taylor_hood(box(11000 * scale, (3, 1), rng))
    x, y = u.basis.doflocs
    along, across = 8 * x + rng.uniform(0, 2 * np.pi), 8 * (y - 0.5)
    strength = rng.uniform(0.4, 0.6)
    spin = np.array([np.sinh(across), strength * np.sin(along)])
    velocity = 0.5 * (spin / (np.cosh(across) + strength * np.cos(along))).T + (1, 0)
    return holding(newton_step(u, p, velocity, 1 / 3000), no_slip(u, but_outflow(u)))


def _swirling(x: np.ndarray, rng: Generator) -> np.ndarray:
    """A flow along a square duct that spins about its axis, and is at rest on the walls."""
    (sy, sz), (cy, cz) = np.sin(np.pi * x[1:]), np.cos(np.pi * x[1:])
    spin = rng.uniform(1.2, 1.6) * np.exp(-x[0] / 2)
    return np.column_stack([np.sqrt(abs(sy * sz)), spin * sy**2 * sz * cz, -spin * sz**2 * sy * cy])


def swirl3d(rng: Generator, scale: float) -> System:
    """Swirling flow in a duct at a Reynolds number of 500, by Taylor–Hood elements."""
    u, p = taylor_hood(box(2400 * scale, (2, 1, 1), rng))
    system = newton_step(u, p, _swirling(u.basis.doflocs, rng), 1 / 500)
    return holding(system, no_slip(u, but_outflow(u)))


def room3d(rng: Generator, scale: float) -> System:
    """Air between a hot and a cold wall, at a Rayleigh number of 10⁵. The temperature is P2 too."""
    rayleigh, prandtl = 1e5, 0.71
    u, p = taylor_hood(box(2000 * scale, (1, 1, 1), rng))
    x, values = u.basis.doflocs, u.at_points()
    (sx, sy, sz), (cx, _, cz) = np.sin(np.pi * x), np.cos(np.pi * x)
    velocity = 0.5 * np.column_stack([-(sx**2) * sz * cz * sy, 0 * sy, sz**2 * sx * cx * sy])
    heat = 0.5 * cx**3 + sx * (0.6 * (x[2] - 0.5) + 0.02 * ripples(x, 0.8, rng))
    air = newton_step(u, p, velocity, np.sqrt(prandtl / rayleigh))
    carried = u.laplacian((prandtl * rayleigh) ** -0.5) + convection(u, (values @ velocity).T)
    lift = sp.kron(u.mass(), [[0], [0], [1]], format="csr")
    stirred = _interleaved([[u.integral(values, values, g @ heat) for g in u.components("grad")]])
    H = sp.bmat([[air.H, -lift], [stirred, carried]], format="csr")
    A = sp.hstack([air.A, sp.csr_matrix((p.size, u.size))], format="csr")
    momentum, mass = np.split(air.load, [velocity.size])
    load = np.r_[momentum + lift @ heat, -carried @ heat, mass]
    held = np.r_[no_slip(u, u.boundary()), on_face(u, 0, 0) | on_face(u, 0, 1)]
    return holding(System(H, A, "", 3, load=load, first_field=velocity.size), held)


def duct3d(rng: Generator, scale: float) -> System:
    """Swirling flow at a Reynolds number of 2000, by linear elements with SUPG and PSPG.

    The wind is frozen, as in Picard's method. The block beside H is not the transpose of A.
    """
    cells, viscosity = 18000 * scale, 1 / 2000
    u = Space(box(cells, (3, 1, 1), rng), skfem.ElementTetP1(), 2)
    velocity, grad = _swirling(u.basis.doflocs, rng), u.components("grad")
    wind, width = (u.at_points() @ velocity).T, (3 / cells) ** (1 / 3)
    tau = 1 / np.hypot(2 * np.linalg.norm(wind, axis=0) / width, 12 * viscosity / width**2)
    along = sum(sp.diags(speed) @ g for speed, g in zip(wind, grad, strict=True))
    H = u.each(u.laplacian(viscosity) + convection(u, wind) + u.integral(along, along, tau))
    divergence, upwind = u.divergence(u), _interleaved([[u.integral(g, along, tau) for g in grad]])
    A, upper = divergence - upwind, (divergence + upwind).T
    load = -np.r_[H @ velocity.ravel(), A @ velocity.ravel()]
    system = System(H, A, "", 3, u.laplacian(tau), block_size=3, load=load, upper=upper)
    return holding(system, no_slip(u, but_outflow(u)))
