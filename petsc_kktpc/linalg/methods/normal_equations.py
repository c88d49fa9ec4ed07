"""The constraint preconditioner by a factor of the formed S, for interior-point methods."""

from ..cost.factoring import factor_work
from ..cost.machine import seconds
from ..cost.work import Work, product
from ..solvers.first_rank import expected_backend
from ..system.system import System
from .base import BARRIER_SOLVES, STRONGER, Estimate, Needs, Recipe, krylov_iteration
from .condensed import suitable_complement
from .exact_constraint import BARRIER_ITERATIONS, ExactConstraint
from .schur.selfp import column_lengths, schur_fill

PAIR = 7  # streamed, for each product of two entries of a column of A
ABSURD = 1e4  # Krylov iterations. If forming S costs more, even a user who asks for it is spared
UPDATING_PAYS = 500  # products with K that a factorisation must cost
REFRESHED = 1 / 3  # the share of the matrices that are factored, when updating


def estimate_by_factor(system: System, recipe: Recipe, factor: Estimate) -> Estimate:
    """For a constraint preconditioner in an interior-point iteration, from that of its factor."""
    setup = (REFRESHED if recipe.updates else 1.0) * factor.setup
    return factor._replace(
        # With a factor of K itself so near, a smaller saving is not worth the risk.
        setup=setup + BARRIER_SOLVES * krylov_iteration(system),
        application=factor.application + product(system.n + system.m, system.K.nonzeros),
        iterations=BARRIER_SOLVES if system.h_is_diagonal else BARRIER_ITERATIONS,
        is_fixed=not recipe.factor_last,
        is_symmetric=not recipe.factor_last,
    )


def is_worth_updating(system: System, factor: Estimate) -> bool:
    a_product = product(system.n + system.m, system.K.nonzeros)
    return seconds(factor.setup) > UPDATING_PAYS * seconds(a_product)


class NormalEquations(ExactConstraint):
    """L Lᵀ = A G⁻¹ Aᵀ + C. With `updates`, an old factor serves later matrices (Bellavia et al.,
    2015). With `factor_last`, there is none until conjugate gradients have cost as much."""

    robustness = STRONGER

    def __init__(self, updates: bool = False, factor_last: bool = False) -> None:
        self.recipe = Recipe("diagonal", "schur", False, updates, factor_last)
        self._text = "S: factored" + (" last" if factor_last else ", and updated" * updates)
        self.name = f"normal equations, {self._text[3:]}"

    def _factor(self, system: System) -> Estimate:
        fill, pairs = schur_fill(system), column_lengths(system).pairs
        work = factor_work(
            fill.size, expected_backend(system.comm, fill.size), 0, True, system.comm.size
        )
        setup = work.numeric + Work(streamed=PAIR * pairs)
        return Estimate(setup, work.solve, 1, work.analysis, work.bytes, fill=fill)

    def applies(self, system: System, needs: Needs) -> str | None:
        if not self._is_wanted(needs):
            return None
        factor = self._factor(system)
        if needs.updates is not None:
            is_absurd = seconds(factor.setup) > ABSURD * seconds(krylov_iteration(system))
            is_ruled_out = is_absurd and not (factor.fill and factor.fill.is_forecast)
            return None if is_ruled_out or self.recipe.factor_last else "it was asked for"
        updates = is_worth_updating(system, factor)
        if (updates, updates and self._may_factor_last(system, needs)) != self.recipe[3:]:
            return None
        return "S fills in less than K"

    def _may_factor_last(self, system: System, needs: Needs) -> bool:
        if not needs.may_vary or system.h_is_diagonal or system.soft_rows is None:
            return False
        if system.properties.remembered(suitable_complement) or system.has_long_columns():
            return False
        # With equations, S tends to be too ill conditioned to do without its seed.
        return not system.comm.any(not system.soft_rows[system.dual].all())

    def estimate(self, system: System, needs: Needs) -> Estimate:
        return estimate_by_factor(system, self.recipe, self._factor(system))
