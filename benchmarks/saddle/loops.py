"""Nonlinear and time-dependent problems. Each calls `solve` for one linear system after another."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
import skfem

from .assembly import Space, blobs, box
from .physics.inertial import newton_step
from .physics.parts import holding, no_slip
from .systems import Generator, System, but_outflow, convection, darcy, flow, taylor_hood

Solve = Callable[[System, np.ndarray], np.ndarray]

REYNOLDS_NUMBERS = (100, 250, 450, 700, 1000)
NEWTON_TOLERANCE = 1e-4  # of the residual, relative to the first at that Reynolds number
MOST_NEWTON_STEPS = 8


def _push(u: Space, held: np.ndarray, rng: Generator) -> np.ndarray:
    """A force in the last direction, on a few balls."""
    load = u.mass(blobs(u.x, rng, 10)) @ np.ones(u.size) * ~held
    return np.kron(load, np.eye(u.dimension)[-1])


def lava3d(rng: Generator, scale: float, solve: Solve) -> None:
    """Picard steps for a fluid that thins where it is sheared. H changes."""
    u, p = taylor_hood(box(1200 * scale, (1, 1, 1), rng))
    held, gradient, velocity = but_outflow(u), u.components("grad"), np.zeros((u.size, 3))
    rhs = np.r_[30 * _push(u, held, rng), np.zeros(p.size)]
    for _ in range(12):
        shear = sum(((g @ velocity) ** 2).sum(axis=1) for g in gradient)
        viscosity = (1e-3 + shear) ** -0.25
        x = solve(flow(u, p, u.strain(viscosity), held, 2 * viscosity), rhs)
        velocity = x[: velocity.size].reshape(-1, 3)


def _plume(u: Space, p: Space, viscosity: float, rng: Generator, solve: Solve) -> None:
    held, values = but_outflow(u), u.at_points()
    inertia, velocity = u.mass(10.0), np.zeros((u.size, u.dimension))
    force, steady = _push(u, held, rng), inertia + u.laplacian(viscosity)
    for _ in range(20):
        H = u.each(steady + convection(u, (values @ velocity).T))
        rhs = np.r_[(inertia @ velocity * ~held[:, None]).ravel() + force, np.zeros(p.size)]
        system = flow(u, p, H, held)._replace(expert="selfp_cholesky", schur=None)
        velocity = solve(system, rhs)[: velocity.size].reshape(velocity.shape)


def plume2d(rng: Generator, scale: float, solve: Solve) -> None:
    """Time steps of a rising plume. H changes, and is not symmetric."""
    _plume(*taylor_hood(box(8000 * scale, (1, 1), rng)), 3e-3, rng, solve)


def plume3d(rng: Generator, scale: float, solve: Solve) -> None:
    """The same in a cube."""
    _plume(*taylor_hood(box(1200 * scale, (1, 1, 1), rng)), 2e-2, rng, solve)


def well2d(rng: Generator, scale: float, solve: Solve) -> None:
    """Picard steps for fast flow through rock, by Forchheimer's law. H changes greatly."""
    mesh = box(12000 * scale, (1, 1), rng)
    flux, p = Space(mesh, skfem.ElementTriRT0(), 2), Space(mesh, skfem.ElementTriP0(), 2)
    rock, values, u = 1e2 ** blobs(p.x, rng), flux.components("value"), np.zeros(flux.size)
    for _ in range(10):
        H, A = darcy(flux, p, rock + 20 * np.hypot(*(v @ u for v in values)))
        rhs = np.r_[np.zeros(flux.size), p.mass() @ np.ones(p.size)]
        u = solve(System(H, A, "selfp_multigrid", 2), rhs)[: flux.size]


def kiln3d(rng: Generator, scale: float, solve: Solve) -> None:
    """Gauss–Newton steps for heating a body that radiates, as its target rises. A changes."""
    cells = 15000 * scale
    space = Space(box(cells, (1, 1, 1), rng), skfem.ElementTetP1(), 2)
    free, shape = ~space.boundary(), blobs(space.basis.doflocs, rng, 10)
    L, volume = space.laplacian()[free][:, free], (space.mass() @ np.ones(space.size))[free]
    H, (y, u) = sp.diags(cells * np.r_[volume, 1e-5 * volume]), np.zeros((2, free.sum()))
    for step in range(14):
        target, unit = min(1, (step + 1) / 8) * shape[free], cells ** (1 / 3)
        A = unit * sp.hstack([L + sp.diags(400 * volume * y**3), -sp.diags(volume)])
        rhs = np.r_[H @ np.r_[target - y, -u], -unit * (L @ y + volume * (100 * y**4 - u))]
        system = System(H, A, "selfp_cholesky", 3, first_field=y.size)
        y, u = np.array([y, u]) + solve(system, rhs).reshape(3, -1)[:2]


def bending3d(rng: Generator, scale: float, solve: Solve) -> None:
    """Load steps on a slender rubber beam that stiffens near its root. Multigrid is poor here."""
    u, p = taylor_hood(box(800 * scale, (10, 1, 1), rng))
    held, along = u.boundary(lambda x: x[0] < 1e-9), u.basis.doflocs[0]
    for step in range(20):
        H = u.strain(1 + 0.03 * step * np.exp(-u.x[0] / 3))
        load = np.kron(u.mass() @ np.cos(0.05 * step * along) * ~held, [0, 0, 1])
        system = flow(u, p, H, held, 2.0, p.mass(1e-3))
        solve(system, np.r_[load, np.zeros(p.size)])


def lid3d(rng: Generator, scale: float, solve: Solve) -> None:
    """Newton's method for a cavity with a sliding lid, continued to a Reynolds number of 1000.

    Below scale 1 the Reynolds number in a cell stays the same, so that the method converges.
    """
    u, p = taylor_hood(box(1200 * scale, (1, 1, 1), rng))
    (x, y, z), held = u.basis.doflocs, no_slip(u, u.boundary())
    lid = (1 - (2 * x - 1) ** 4) * (1 - (2 * y - 1) ** 4) * (z > 1 - 1e-9)
    velocity, pressure = np.outer(lid, (1, 0, 0)), np.zeros(p.size)
    for reynolds in min(1, scale) ** (1 / 3) * np.array(REYNOLDS_NUMBERS):
        norms = []
        for _ in range(MOST_NEWTON_STEPS):
            system = holding(newton_step(u, p, velocity, 1 / reynolds), held)
            rhs = system.load - np.r_[system.A.T @ pressure, np.zeros(p.size)]
            norms.append(np.linalg.norm(rhs))
            if norms[-1] < NEWTON_TOLERANCE * norms[0]:
                break
            faster, higher = np.split(solve(system, rhs), [velocity.size])
            velocity, pressure = velocity + faster.reshape(-1, 3), pressure + higher
        else:
            raise ArithmeticError(f"Newton's method fails at a Reynolds number of {reynolds:.0f}")


LOOPS: dict[str, Callable[[Generator, float, Solve], None]] = {
    loop.__name__: loop for loop in (lava3d, plume2d, plume3d, well2d, kiln3d, bending3d, lid3d)
}
