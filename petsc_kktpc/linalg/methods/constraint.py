"""The constraint preconditioner with an approximate solver of S."""

from ...runtime.context import PRIMAL
from ..cost.work import Work, product
from ..solvers.resources import Resources
from ..system.system import System
from .base import (
    Estimate,
    Form,
    Method,
    Needs,
    composed,
    least_for_iterating,
    outliers,
)
from .forms import BlockForm
from .schur.part import SchurPart

PER_ROOT, AT_BEST = 12, 3  # iterations: for each unit of √κ of the scaled H, and for a diagonal H
MOST_ITERATIONS = 1000  # expected if H is singular or indefinite, where multigrid does better


class Constraint(Method):
    """[G Aᵀ; A −C], where G is the diagonal of H (Keller, Gould and Wathen, 2000)."""

    strategy = "constraint"

    def __init__(self, schur: SchurPart) -> None:
        self._schur, self.schur_types, self.robustness = schur, schur.schur_types, schur.robustness
        self.name = f"constraint ({schur.name} for S)"

    def least_work(self, system: System, needs: Needs) -> Work:
        return least_for_iterating(system)

    def applies(self, system: System, needs: Needs) -> str | None:
        found = system.properties
        if not system.m:
            return None
        if needs.strategy == "auto":
            if PRIMAL in needs.named or self._schur.needs_solver_of_h(system, needs):
                return None
            is_stiff = not found.h_is_like_mass and found.h_is_like_laplacian
            if is_stiff and needs.schur_type == "auto":
                return None
        if not self._schur.applies(system, needs):
            return None
        verdict = "like a mass matrix" if found.h_is_like_mass else "not well conditioned"
        return f"H is {verdict}, with a scaled condition number of at least {found.h_condition:.3g}"

    def estimate(self, system: System, needs: Needs) -> Estimate:
        iterations = AT_BEST + PER_ROOT * (system.properties.h_condition**0.5 - 1)
        iterations = min(iterations, MOST_ITERATIONS) + outliers(system)
        own = 2 * product(system.n, system.A.nonzeros)
        return composed([self._schur.estimate(system, needs)], own, iterations)

    def build(self, system: System, needs: Needs, resources: Resources) -> BlockForm:
        inverse = 1 / system.properties.d
        solve_s, text = self._schur.build(system, needs, resources, None)
        form = Form.DIAG if needs.form is Form.DIAG else Form.FULL
        lines = "H: its diagonal", f"S: {text}"
        return BlockForm(system, form, lambda f, _: inverse * f, solve_s, *lines)
