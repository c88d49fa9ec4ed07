"""A block preconditioner with a real solver of H."""

from ...runtime.context import PRIMAL
from ..cost.work import Work, product
from ..solvers.resources import Resources
from ..system.system import System
from .base import (
    UNKNOWN_ITERATIONS,
    Estimate,
    Method,
    Needs,
    composed,
    least_for_iterating,
    outliers,
)
from .forms import BlockForm
from .leading.solver import Leading
from .schur.part import SchurPart

ITERATIONS = 36  # on Stokes systems, until every field is right
CONVECTION = 1.5  # more iterations for each unit of the Péclet number


class Block(Method):
    """[Ĥ Aᵀ; 0 −Ŝ], or the form that the Krylov method needs (Murphy, Golub and Wathen, 2000)."""

    strategy = "block"
    _iterations = ITERATIONS

    def __init__(self, leading: Leading, schur: SchurPart) -> None:
        self._leading, self._schur, self.schur_types = leading, schur, schur.schur_types
        self.name, self.robustness = (
            f"block ({leading.name}; {schur.name} for S)",
            leading.robustness,
        )

    def least_work(self, system: System, needs: Needs) -> Work:
        return least_for_iterating(system)

    def applies(self, system: System, needs: Needs) -> str | None:
        found, is_asked = system.properties, needs.strategy != "auto" or PRIMAL in needs.named
        is_asked = is_asked or not system.m or self._schur.needs_solver_of_h(system, needs)
        if not is_asked and (needs.schur_type != "auto" or found.h_is_like_mass):
            return None
        if not (self._schur.applies(system, needs) and self._leading.applies(system, needs)):
            return None
        if found.h_is_like_mass or found.h_is_like_laplacian:
            return f"H is like a {'mass matrix' if found.h_is_like_mass else 'Laplacian'}"
        return "H is like neither a mass matrix nor a Laplacian"

    def estimate(self, system: System, needs: Needs) -> Estimate:
        found = system.properties
        suits = found.h_is_like_mass or found.h_is_like_laplacian
        iterations = (self._iterations if suits else UNKNOWN_ITERATIONS) + outliers(system)
        iterations += min(CONVECTION * found.convection, UNKNOWN_ITERATIONS)
        parts = [part.estimate(system, needs) for part in (self._leading, self._schur)]
        return composed(parts, product(system.n, system.A.nonzeros), iterations)

    def build(self, system: System, needs: Needs, resources: Resources) -> BlockForm:
        solve_h, h_text = self._leading.build(system, resources, form=needs.form)
        solve_s, s_text = solve_h, "there is none"
        if system.m:
            solve_s, s_text = self._schur.build(system, needs, resources, solve_h)
        lines = f"form: {needs.form.value}", f"H: {h_text}", f"S: {s_text}"
        return BlockForm(system, needs.form, solve_h, solve_s, *lines)
