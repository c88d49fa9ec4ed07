"""What the systems from physics share: materials, loads and boundary conditions."""

from typing import Any

import numpy as np
import scipy.sparse as sp
import skfem

from ..assembly import Space, Weight
from ..systems import Generator, System

GRAVITY = 9.81  # m/s²
WAVES = 12


def quadratic_tetrahedra(mesh: Any) -> tuple[Space, Space]:
    """Taylor–Hood elements. Four points are exact for materials that are constant in each cell."""
    return Space(mesh, skfem.ElementTetP2(), 2), Space(mesh, skfem.ElementTetP1(), 2)


def centres(space: Space) -> np.ndarray:
    """The centre of each quadrature point's cell, so that a material jumps between cells."""
    mesh = space.basis.mesh
    return np.repeat(mesh.p[:, mesh.t].mean(axis=1), space.basis.dx.shape[1], axis=1)


def ripples(x: np.ndarray, wavelength: float, rng: Generator) -> np.ndarray:
    """A smooth random field, with a mean of 0 and a variance of 1."""
    directions, total = rng.normal(size=(WAVES, len(x))), np.zeros(x.shape[1])
    for direction in directions / np.linalg.norm(directions, axis=1, keepdims=True):
        total += np.cos(
            2 * np.pi * (rng.uniform(0.7, 1.3) * direction @ x / wavelength + rng.random())
        )
    return total * np.sqrt(2 / WAVES)


def source(space: Space, density: Weight) -> np.ndarray:
    """∫ density v, for each basis function v."""
    return space.at_points().T @ (space.basis.dx.ravel() * density)


def downwards(space: Space, density: Weight) -> np.ndarray:
    """The load of a force against the last direction."""
    return np.kron(source(space, density), -np.eye(space.dimension)[-1])


def on_face(space: Space, axis: int, end: int) -> np.ndarray:
    """A mask of the unknowns at the low (0) or high (1) end of an axis."""
    along = space.basis.mesh.p[axis]
    at, near = (along.min(), along.max())[end], 1e-9 * np.ptp(along)
    return space.boundary(lambda x: abs(x[axis] - at) < near)


def no_slip(space: Space, where: np.ndarray) -> np.ndarray:
    return np.repeat(where, space.dimension)


def free_slip(space: Space, lid: bool = True) -> np.ndarray:
    """Each wall of the box holds only the component across it."""
    held = [on_face(space, axis, 0) | on_face(space, axis, 1) for axis in range(space.dimension)]
    if not lid:
        held[-1] = on_face(space, space.dimension - 1, 0)
    return np.column_stack(held).ravel()


def holding(system: System, held: np.ndarray) -> System:
    """Held primal unknowns keep their rows, with a one on the diagonal and no load."""
    free = sp.diags((~held).astype(float))
    return system._replace(
        H=free @ system.H @ free + sp.diags(held.astype(float)),
        A=system.A @ free,
        upper=None if system.upper is None else free @ system.upper,
        load=system.load * np.r_[~held, np.ones(system.A.shape[0])],
    )


def stokes(u: Space, p: Space, viscosity: Weight, force: np.ndarray, held: np.ndarray) -> System:
    d, load, schur = u.dimension, np.r_[force, np.zeros(p.size)], p.mass(0.5 / viscosity)
    system = System(u.strain(viscosity), u.divergence(p), "mass", d, None, schur, d, load)
    return holding(system, held)
