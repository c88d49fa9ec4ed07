"""Relaxation on H."""

from ...cost.work import Work, product
from ...solvers.resources import SOR
from ...system.system import System
from ..base import Estimate, Needs
from .solver import Leading

SWEEP = 4  # products that a symmetric sweep costs


class Relaxation(Leading):
    """One symmetric sweep of Gauss–Seidel, which does for a mass matrix."""

    name = "relaxation on H"

    def applies(self, system: System, needs: Needs) -> bool:
        return system.properties.h_is_like_mass

    def estimate(self, system: System, needs: Needs) -> Estimate:
        entries = system.h_nonzeros
        return Estimate(Work(scattered=entries), SWEEP * product(system.n, entries))

    def _defaults(self, system: System) -> dict[str, str]:
        return SOR
