"""What the methods have cost over a sequence of systems, in modelled seconds."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from ..methods.base import FACTORS_K, Method
from .plan import Candidate
from .reuse import ReuseRule

USUAL_DIGITS = 8  # of accuracy, for which an estimate counts its iterations
EAGERNESS = 0.35  # of a factorisation's price, since a sequence that has begun tends to go on
DISCOUNT = 0.8  # on a factorisation's predicted cost, since it cannot get worse as iterations can
EXPLORATION = 0.03  # the share of the work that may go to trying again what has failed
FACTORING_PAYS = "over the systems so far, a factorisation would have cost less"


@dataclass
class ExcessCost:
    """Change once the loss from not changing has reached the price of a change. Whatever follows,
    that costs at most about twice as much as the best course."""

    price: float
    loss: float = 0.0

    def add(self, spent: float, instead: float) -> None:
        self.loss = max(0.0, self.loss + spent - instead)

    @property
    def is_due(self) -> bool:
        return self.loss > self.price


@dataclass
class Abandoned:
    """A method that was given up. Later matrices may suit it better."""

    why: str
    seconds: float  # what a system cost with it
    excess: ExcessCost

    def add(self, spent: float) -> None:
        self.excess.add(spent, min(self.seconds, (1 - EXPLORATION) * spent))


def _rule_for(offer: Candidate) -> ReuseRule:
    return ReuseRule(offer.rebuild_seconds, offer.iteration_seconds, offer.iterations, USUAL_DIGITS)


class Ledger:
    def __init__(self) -> None:
        self.abandoned: dict[str, Abandoned] = {}  # by name
        self.step = 0.0  # the drift from the last solve's matrix to this one's
        self.solves = 0  # by the present method
        self._name, self._spent, self._recent = "", 0.0, 0.0
        self.not_factoring = ExcessCost(0.0)

    def note_build(self, choice: Candidate) -> None:
        if choice.method.name == self._name:
            self.rule.iteration_seconds = choice.iteration_seconds
            self.rule.note_rebuild()
            self._spent += self.rule.rebuild_seconds
        else:
            self.rule: ReuseRule = _rule_for(choice)
            self._name, self._spent, self.solves = choice.method.name, 0.0, 0
            self.not_factoring.loss = 0.0

    def note_iterations(self, choice: Candidate, count: int) -> None:
        self._spent += count * choice.iteration_seconds

    def close_solve(self, factorization: Candidate | None) -> None:
        """`factorization` is what an iterative method is compared with."""
        spent, step, self._spent, self.step = self._spent, self.step, 0.0, 0.0
        self.solves += 1
        self._recent = max(spent, (spent + self._recent) / 2 if self.solves > 1 else 0.0)
        if self.solves == 1:  # the plan has weighed that one
            return
        for other in self.abandoned.values():
            other.add(spent)
        if factorization is not None:
            instead = _rule_for(factorization).steady_seconds(step, self.rule.digits)
            price = factorization.analysis_seconds + factorization.rebuild_seconds
            self.not_factoring.price = EAGERNESS * price
            self.not_factoring.add(spent, DISCOUNT * instead)

    def abandon(self, offer: Candidate, why: str, seconds: float = math.inf) -> None:
        price = offer.analysis_seconds + offer.rebuild_seconds + max(self._spent, self._recent)
        self.abandoned[offer.method.name] = Abandoned(why, seconds, ExcessCost(2 * price))

    def reason_to_change(self) -> str:
        """Why the plan should be made again, or nothing."""
        if self.not_factoring.is_due:
            return FACTORING_PAYS
        due = [name for name, other in self.abandoned.items() if other.excess.is_due]
        return f"{due[0]} is worth another try" if due else ""

    def settle(self, choice: Candidate) -> None:
        """Before a new plan: forgive what is due, and give the choice up if factoring pays."""
        self.abandoned = {n: past for n, past in self.abandoned.items() if not past.excess.is_due}
        if self.not_factoring.is_due:
            self.abandon(choice, FACTORING_PAYS, self._recent / DISCOUNT**2)
            self.not_factoring.loss = 0.0

    def ruled_out(self, methods: Iterable[Method]) -> set[str]:
        """By name: those that were given up, and all but the factorisations while those pay."""
        factors = any(past.why == FACTORING_PAYS for past in self.abandoned.values())
        return {*self.abandoned, *(m.name for m in methods if factors and m.robustness < FACTORS_K)}
