"""Choose how to solve the Newton systems, by the plan that AutoPC uses too."""

from dataclasses import dataclass

from ...limits import check_factor_memory, factor_memory
from ...linalg.methods.base import Needs, Recipe
from ...linalg.selection.plan import Candidate, Plan
from ...linalg.selection.registry import METHODS
from ...linalg.system.system import LentSystem
from ...runtime.orderings import has_minimum_degree
from ..data.parameters import PARAMETERS


@dataclass(frozen=True)
class Choice:
    """What the interior-point method needs to know of a candidate. Times are modelled."""

    candidate: Candidate
    preconditioner: str  # exact, updated, direct, or the name of a registered method
    route: str
    pivoting: bool
    solves_exactly: bool  # G is H
    factors_last: bool  # the preconditioner decides for itself what to form and factor

    @classmethod
    def of(cls, candidate: Candidate, system: LentSystem) -> "Choice":
        method, recipe = candidate.method, candidate.method.recipe
        if recipe is None:
            return cls(candidate, method.strategy, method.route, False, False, False)
        kind = "direct" if candidate.factors_k else "updated" if recipe.updates else "exact"
        keeps_h = recipe.hessian == "full" or system.h_is_diagonal
        return cls(
            candidate, kind, recipe.factorization, recipe.pivoting, keeps_h, recipe.factor_last
        )

    @property
    def recipe(self) -> Recipe | None:
        return self.candidate.method.recipe

    @property
    def factor_seconds(self) -> float:
        return self.candidate.rebuild_seconds

    @property
    def iterates_on_k(self) -> bool:
        """Whether the preconditioner's own iteration can reach any target."""
        return self.factors_last and self.solves_exactly

    @property
    def is_priced(self) -> bool:
        fill = self.candidate.estimate.fill
        return fill is not None and fill.is_forecast and not self.factors_last

    @property
    def is_direct(self) -> bool:
        """Whether the Krylov method only refines."""
        return self.solves_exactly and self.preconditioner != "updated"

    def iteration_seconds(self, iterations: float | None = None) -> float:
        count = self.candidate.iterations if iterations is None else iterations
        return self.factor_seconds + count * self.candidate.iteration_seconds


class Fallbacks:
    """The cheapest choice, and then ever more robust ones. Every method is collective.

    `is_plain` says that the preconditioner may be any, and `needs_h` that its G must be H.
    """

    def __init__(
        self, system: LentSystem, preconditioner: str, is_plain: bool, needs_h: bool = False
    ) -> None:
        self._system, updates = system, {"exact": False, "updated": True}.get(preconditioner)
        strategy = preconditioner if updates is None else "constraint"
        if needs_h and strategy == "auto" and not system.h_is_diagonal:
            strategy = "direct"
        needs = Needs(may_vary=is_plain, strategy=strategy, barrier=True, updates=updates)
        self._plan = Plan(system, needs, methods=[m for m in METHODS if is_plain or m.recipe])
        self.choice = Choice.of(self._plan.choice, system)
        with system.comm.together():
            check_factor_memory(self._least_bytes(self.choice))

    def _least_bytes(self, choice: Choice) -> float:
        """Of the factor, on each rank."""
        fill = choice.candidate.estimate.fill
        if fill is None or choice.factors_last or not has_minimum_degree():
            return 0.0
        doubt = 1 if fill.is_sure else PARAMETERS.rough_doubt
        return 8 * fill.size.nonzeros / self._system.comm.size / doubt

    def later(self, is_final: bool = False) -> Choice | None:
        """The next choice, whose factor is ordered only if it `is_final`."""
        found, comm = self._plan.fallback(is_final), self._system.comm
        choice = found and Choice.of(found, self._system)
        if choice and is_final and not self.choice.candidate.factors_k:
            fits = self._least_bytes(choice) < comm.min(factor_memory(comm.on_this_node()))
            return choice if fits else None
        return choice or None

    def advance(self) -> bool:
        if later := self.later(is_final=True):
            self._plan.advance()
            self.choice = later
        return later is not None
