"""What the stand-ins for S have in common."""

from ....runtime.context import SCHUR
from ...solvers.resources import Resources
from ...system.system import Solve, System
from ..base import Needs, Part

FEW_CONSTRAINTS = 0.25  # the share of the unknowns that ties between bodies may touch


class SchurPart(Part):
    def needs_solver_of_h(self, system: System, needs: Needs) -> bool:
        """Whether the options or the hints stand for the S of H itself, and not of its diagonal."""
        return needs.schur_type != "auto" or system.user_schur is not None

    def build(
        self, system: System, needs: Needs, resources: Resources, solve_h: Solve | None
    ) -> tuple[Solve, str]:
        """A solver and its description. There is no `solve_h` where H's diagonal stands in."""
        raise NotImplementedError


def has_ties(system: System, needs: Needs) -> bool:
    """Whether the constraints touch so few unknowns that H can take them in."""
    found = system.properties
    if not system.m or system.user_schur is not None or SCHUR in needs.named or found.dense_count:
        return False
    return found.constrained_share < FEW_CONSTRAINTS and system.A.nonzeros > 0
