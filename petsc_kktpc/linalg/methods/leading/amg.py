"""Algebraic multigrid on H."""

from ....runtime.capabilities import has_preconditioner
from ....runtime.context import PRIMAL
from ...solvers.multigrid import AGGREGATION, multigrid, multigrid_work
from ...system.system import System
from ..base import STRONGER, Estimate, Needs
from .solver import Leading

KEPT = 0.7  # of a vector field's entries count, since the couplings between components go
MILD_SKEWNESS, HEAVY = (
    0.15,
    1.5,
)  # past it the smoother sweeps both ways, at that many times the work
COUPLED_SETUP, COUPLED_CYCLE = 3, 2  # times the work on the components


class Amg(Leading):
    """One cycle on each component of a vector field."""

    name = "multigrid on H"

    def applies(self, system: System, needs: Needs) -> bool:
        return not system.properties.h_is_like_mass

    def estimate(self, system: System, needs: Needs) -> Estimate:
        setup, cycle = multigrid_work(system.n, KEPT * system.h_nonzeros)
        return Estimate(setup, (HEAVY if system.skewness > MILD_SKEWNESS else 1) * cycle)

    def _defaults(self, system: System) -> dict[str, str]:
        return multigrid(light=system.skewness <= MILD_SKEWNESS)


class CoupledAmg(Amg):
    """Smoothed aggregation on all of H, where the near-null space has more than translations."""

    name, robustness, _splits_components = "multigrid on H and its near-null space", STRONGER, False

    def applies(self, system: System, needs: Needs) -> bool:
        has_modes = len(system.primal_hints.near_null_space) > 1
        return has_modes and has_preconditioner("hypre") and PRIMAL not in needs.named

    def estimate(self, system: System, needs: Needs) -> Estimate:
        scalar = super().estimate(system, needs)
        return Estimate(COUPLED_SETUP * scalar.setup, COUPLED_CYCLE * scalar.application)

    def _defaults(self, system: System) -> dict[str, str]:
        return AGGREGATION
