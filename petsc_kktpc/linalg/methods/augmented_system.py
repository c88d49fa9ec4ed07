"""The constraint preconditioner by a factor of [G Aᵀ; A −C], for interior-point methods."""

import numpy as np

from ...runtime.capabilities import has_factor_package
from ...runtime.matrix import Rows
from ..cost.factoring import MUMPS, SIMPLICIAL, factor_work
from ..cost.fill import Fill, without_fill
from ..solvers.first_rank import pays_to_gather
from ..system.system import System
from .base import FACTORS_A_BLOCK, Estimate, Needs, Recipe
from .exact_constraint import ExactConstraint
from .normal_equations import estimate_by_factor, is_worth_updating


def _fill_without_h(system: System) -> Fill:
    def rows() -> Rows:
        kept = np.ones(system.column.size, bool)
        kept[system.h_entries] = False
        return system.rows.where(kept)

    if system.h_is_diagonal:
        return system.properties.fill
    entries = system.K.nonzeros - system.comm.count(system.h_entries.size)
    return Fill(system.comm, without_fill(system.K.shape[0], entries), entries, rows)


class AugmentedSystem(ExactConstraint):
    """L D Lᵀ = [G Aᵀ; A −C], where G is the diagonal of H. It bears long columns of A, which
    would make S dense."""

    route, robustness = "augmented", FACTORS_A_BLOCK

    def __init__(self, pivoting: bool, updates: bool) -> None:
        self.recipe = Recipe("diagonal", "augmented", pivoting, updates)
        self._text = (
            "[G A'; A -C]: factored" + " with pivoting" * pivoting + ", and updated" * updates
        )
        self.name = f"augmented system, {self._text.partition(': ')[2]}"

    def _factor(self, system: System) -> Estimate:
        fill = system.properties.of_pattern(_fill_without_h)
        backend = MUMPS if self.recipe.pivoting else SIMPLICIAL
        work = factor_work(fill.size, backend, fill.entries, True, system.comm.size)
        return Estimate(work.numeric, work.solve, 1, work.analysis, work.bytes, fill=fill)

    def applies(self, system: System, needs: Needs) -> str | None:
        is_asked, comm = needs.updates is not None, system.comm
        if not self._is_wanted(needs):
            return None
        if not is_asked and (system.h_is_diagonal or not system.has_long_columns()):
            return None
        factor = self._factor(system)
        assert factor.fill is not None
        if self.recipe.pivoting != has_factor_package("mumps"):
            is_alone = comm.size == 1 or pays_to_gather(comm, factor.fill.size, definite=False)
            if self.recipe.pivoting or not is_alone:
                return None
        suits = is_asked or self.recipe.updates == is_worth_updating(system, factor)
        return "A has long columns" if suits else None

    def estimate(self, system: System, needs: Needs) -> Estimate:
        return estimate_by_factor(system, self.recipe, self._factor(system))
