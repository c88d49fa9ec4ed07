"""The stand-in for S where H is like a Laplacian, as in flows and solids."""

import numpy as np

from ....runtime.context import SCHUR
from ...solvers.multigrid import multigrid_work
from ...solvers.resources import Resources
from ...system.system import Solve, System
from ..base import Estimate, Form, Needs
from ..leading.flux import flux_field
from .formed import definite_solver, formed, laplacian_solver
from .lsc import commutator
from .part import SchurPart, has_ties

LEAST_REACH, MASS_LIKE = 0.5, 3.0  # the reach of an unknown, below which H acts as a mass matrix
SOME = 0.05  # fewer such unknowns than this share are only next to a wall
CONFINED = 0.2  # a reach below this many squared depths of the graph shows walls or drag
SCALE = 1.5  # over the measured ratio of S to its diagonal; found best on Stokes systems
RATIOS = 0.5, 20  # outside them that measurement is an accident
CONVECTIVE, STRONG = 0.3, 3  # Péclet numbers: one that needs the commutator, and one that rules
COMMUTATOR = 0.5  # its work, in cycles of multigrid on all of H


class Mass(SchurPart):
    """S⁻¹ ≈ (c diag(A D⁻¹ Aᵀ) + C)⁻¹ + (A diag(r/D) Aᵀ)⁻¹ + a commutator for convection.

    The reach r = H⁻¹ D 1 of an unknown is about the squared distance, in cells, over which H
    spreads a force there. On finer scales S is like a mass matrix, which is the first term. On
    coarser scales it is like the Darcy operator of the second. That is the preconditioner of
    Cahouet and Chabard (1988), with walls and drag found from H itself.
    """

    name, schur_types = "mass", ("mass",)

    def applies(self, system: System, needs: Needs) -> bool:
        is_replaced = system.m and (system.user_schur is not None or has_ties(system, needs))
        return needs.schur_type != "auto" or not is_replaced

    def estimate(self, system: System, needs: Needs) -> Estimate:
        cycles = COMMUTATOR * (system.properties.convection > CONVECTIVE)
        return Estimate(application=cycles * multigrid_work(system.n, system.h_nonzeros)[1])

    def build(
        self, system: System, needs: Needs, resources: Resources, solve_h: Solve | None
    ) -> tuple[Solve, str]:
        assert solve_h is not None
        found, comm, d = system.properties, system.comm, system.properties.d
        reach = np.clip(solve_h(d * found.free, False), LEAST_REACH, None)
        mass_like = flux = found.remembered(flux_field)
        if mass_like is None:
            mass_like = found.free & (reach < MASS_LIKE)
            mass_like &= comm.count(mass_like.sum()) > SOME * system.n
        stiff = found.free & ~mass_like
        diagonal = SCALE * _ratio(system, solve_h, stiff) * found.schur_diagonal(~mass_like / d)
        diagonal = np.where(found.dense[system.dual], found.schur_diagonal(reach / d), diagonal)
        names = ["a scaled diagonal of A inv(D) A'"]
        has_drag = comm.any(mass_like.any())
        if has_drag or not system.c_is_diagonal or SCHUR in needs.named:
            terms = [
                definite_solver(
                    system, resources, formed(system, resources, mass_like / d, diagonal)
                )
            ]
            names[0] += ", with C and the part of H that is like a mass matrix"
        else:
            total = diagonal + found.c
            inverse = 1 / np.where(total > 0, total, found.s)
            terms = [lambda rhs, _: inverse * rhs]

        logs, count = comm.sum([np.log(reach[stiff]).sum(), stiff.sum()])
        depth = found.graph.depth
        if found.convection > CONVECTIVE and needs.form is Form.UPPER:
            terms.append(commutator(system, resources))
            names.append("a least-squares commutator for convection")
        limit = 1 if has_drag else CONFINED
        confined = flux is None and count and np.exp(logs / count) < limit * depth**2
        # Strong convection shortens the reach too, and is no reason for this term.
        if confined and found.convection <= STRONG:
            terms.append(laplacian_solver(system, resources, reach / d))
            names.append("Cahouet and Chabard's Darcy operator for long waves")
        return lambda rhs, transposed: sum(term(rhs, transposed) for term in terms), "; ".join(
            names
        )


def _ratio(system: System, solve_h: Solve, stiff: np.ndarray) -> float:
    """How much greater S is than A D⁻¹ Aᵀ on a rough vector."""
    found = system.properties
    f = system.At.mult(system.noise(primal=False) * found.ordinary_rows / found.s**0.5) * stiff
    energy, by_diagonal = system.comm.sum([f @ solve_h(f, False), f @ (f / found.d)])
    return float(np.clip(energy / by_diagonal, *RATIOS)) if by_diagonal > 0 else 1.0
