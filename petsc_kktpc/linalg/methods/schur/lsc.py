"""The least-squares commutator of Elman et al. (2006), for the skew part N of H alone."""

import numpy as np

from ...solvers.resources import Resources
from ...system.system import Solve, System
from .formed import laplacian_solver


def commutator(system: System, resources: Resources) -> Solve:
    """L⁻¹ A D⁻¹ N D⁻¹ Aᵀ L⁻¹, with L = A D⁻¹ Aᵀ.

    The mass matrix does better for diffusion, on which the commutator decays with the mesh.
    """
    found = system.properties
    weights, ordinary = found.sparse_weights * found.free, found.ordinary_rows
    solve = laplacian_solver(system, resources, 1 / found.d)

    def apply(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        v = weights * system.At.mult(solve(rhs * ordinary, transposed))
        skew = (system.H.mult(v) - system.H.mult_transpose(v)) * (-0.5 if transposed else 0.5)
        return solve(system.A.mult(weights * skew) * ordinary, transposed)

    return apply
