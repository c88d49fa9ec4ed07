"""Rules for when to give up a seed and refactorise."""

from dataclasses import dataclass
from typing import NamedTuple

from ...cost.factoring import MUMPS, FactorSize, factor_work, usual_backend
from ...cost.machine import seconds
from ...cost.work import CG_ITERATION, product
from ...solvers.inner_solver import InnerSolver
from ...system.system import System

TIME_FRACTION = 0.9  # of the last exact system's time, in the rule of Bellavia et al.
BLOCK_COLUMN = 0.06  # the cost of one column of a block solve, in single solves
# A factorisation is taken to cost this many solves at least. Where it is cheaper the exact
# preconditioner is the better tool, and whoever chose this one wants the seed reused.
LEAST_FACTOR_COST = 20
USUAL_FILL = 10  # times the entries of A, that an inner solver with no factor is priced for


class SeedCosts(NamedTuple):
    """Modelled seconds. They come from sizes alone, so decisions repeat, and agree across ranks."""

    factor: float
    solve: float
    product: float  # with S, unformed

    @classmethod
    def of(cls, factorization: InnerSolver, blocks: System, entries: int) -> "SeedCosts":
        each = seconds(product(blocks.n + blocks.m, 2 * entries) + CG_ITERATION)
        size = FactorSize(
            blocks.m, factorization.nonzeros or USUAL_FILL * entries, factorization.flops
        )
        work = factor_work(size, MUMPS if factorization.pivots else usual_backend(size))
        solve = seconds(work.solve) + each
        return cls(max(seconds(work.numeric), LEAST_FACTOR_COST * solve), solve, each)


@dataclass
class Spent:
    """What one system cost, from its set-up to its last application."""

    seconds: float = 0.0
    work: float = 0.0  # modelled


class RefreshRule:
    def __init__(self, name: str, max_updates: int) -> None:
        self._name, self._max_updates = name, max_updates
        self.systems: list[Spent] = []  # since the last factorisation, the seed's own first
        self._back_off = self._wait = 0

    def is_due(self, costs: SeedCosts, iterating: bool) -> bool:
        """Before a new system. `iterating` says that CG on the current S does most of the work."""
        updates, last = len(self.systems) - 1, self.systems[-1]
        if self._name != "auto":
            too_slow = updates > 0 and last.seconds > TIME_FRACTION * self.systems[0].seconds
            too_many = updates >= self._max_updates
            return self._name != "never" and (too_many or (self._name == "time" and too_slow))
        if not updates:
            self._wait -= 1
            return self._wait >= 0
        if iterating:
            due = last.work > costs.factor / 2
        else:  # the mean cost of a system is least if we stop when the next would cost more
            due = last.work >= sum(system.work for system in self.systems) / len(self.systems)
        if due:
            self.seed_failed()
        else:
            self._back_off = 0
        return due

    def seed_failed(self) -> None:
        """While seeds fail at their first reuse, try reusing them ever less often."""
        if len(self.systems) <= 2:
            self._wait = self._back_off = max(1, 2 * self._back_off)
