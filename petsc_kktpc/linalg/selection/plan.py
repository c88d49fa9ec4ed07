"""Price the methods that suit a system, and say which comes first and which next.

A price is a lower bound until it matters. The plan sharpens whichever is least until that one is
final, so it measures and orders only what could win.
"""

import math
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from ...errors import InputError
from ...runtime.options import Option
from ..cost.machine import seconds
from ..methods.base import FACTORS_K, Estimate, Form, Method, Needs, krylov_iteration
from ..system.system import System
from .registry import METHODS, STRATEGIES

_SCHUR_TYPES = "auto", "formed", "root", "mass", "augmented", "user", "unformed", "primal"
ALIASES = {"selfp": "formed", "matching": "root"}  # the field's words
STRATEGY = Option("pc_kkt_strategy", "auto", "The kind of preconditioner", STRATEGIES)
SCHUR_TYPE = Option(
    "pc_kkt_schur_type",
    "auto",
    "What stands in for S",
    (*_SCHUR_TYPES, *ALIASES),
    lambda text: ALIASES.get(text, text),
)
PRECISION = Option(
    "pc_kkt_precision", "auto", "Whether a factor of K may be inexact", ("auto", "double")
)
CLOSE_FIT = 0.5  # of the memory. A factor that is forecast to take more is analysed first


class Candidate(NamedTuple):
    """Times are modelled seconds. `reason` is None until the method has been asked."""

    method: Method
    reason: str | None
    estimate: Estimate
    analysis_seconds: float
    rebuild_seconds: float
    iteration_seconds: float
    iterations: float

    @property
    def seconds(self) -> float:
        solving = self.iterations * self.iteration_seconds
        return self.analysis_seconds + self.rebuild_seconds + solving

    @property
    def factors_k(self) -> bool:
        return self.method.robustness == FACTORS_K


class Plan:
    """`memory` is in bytes, for all ranks together. Every method is collective."""

    def __init__(
        self,
        system: System,
        needs: Needs,
        memory: float = math.inf,
        methods: Sequence[Method] = METHODS,
        abandoned: Collection[str] = (),
    ) -> None:
        self._system, self.memory, self._abandoned = system, memory, set(abandoned)
        self._krylov = seconds(krylov_iteration(system))
        methods = [m for m in methods if m.suits_barrier or not needs.barrier]
        # A type of S that the strategy lacks is ignored, and so is a strategy where there is no S.
        typeless = needs._replace(schur_type="auto")
        for self.needs in (needs, typeless, typeless._replace(strategy="auto"))[
            : 3 - bool(system.m)
        ]:
            self._offers = [self._unasked(m) for m in methods if self._is_allowed(m)]
            if choice := self._least(self._first_choices):
                self.choice = choice._replace(reason=self._steering() or choice.reason)
                return
        raise InputError(
            f"-{needs.prefix}pc_kkt_strategy {needs.strategy} does not suit this system"
        )

    def _is_allowed(self, method: Method) -> bool:
        needs = self.needs
        has_type = needs.schur_type in ("auto", *method.schur_types)
        is_fallback = method.robustness == FACTORS_K
        return needs.strategy in ("auto", method.strategy) and (has_type or is_fallback)

    def _steering(self) -> str:
        """The options that have made the choice, if any."""
        needs = self.needs
        asked = [f"-pc_kkt_{n}" for n in ("strategy", "schur_type") if getattr(needs, n) != "auto"]
        asked += [f"the type under -{prefix}" for prefix in sorted(needs.named)]
        return f"it is asked for by {' and '.join(asked)}" if asked else ""

    def _unasked(self, method: Method) -> Candidate:
        least = seconds(method.least_work(self._system, self.needs))
        return Candidate(method, None, Estimate(), least, 0, 0, 1)

    def priced(self, method: Method, reason: str | None) -> Candidate:
        """For the system's present values."""
        estimate = method.estimate(self._system, self.needs)
        # What all the matrices of an interior-point run share counts for nothing.
        analysis = 0.0 if self.needs.barrier else seconds(estimate.analysis)
        each = self._krylov + seconds(estimate.application)
        times = analysis, seconds(estimate.setup), each, estimate.iterations
        return Candidate(method, reason, estimate, *times)

    def _ask(self, asked: Callable[[Candidate], bool]) -> None:
        offers, self._offers = self._offers, []
        for offer in offers:
            if asked(offer):
                reason = offer.method.applies(self._system, self.needs)
                # It may apply once a forecast has changed.
                refusal = offer._replace(reason="", analysis_seconds=math.inf)
                offer = self.priced(offer.method, reason) if reason else refusal
            self._offers.append(offer)

    def _sharpen(self, offer: Candidate) -> bool:
        """Take its price one step nearer to the truth. False if it is final."""
        if offer.reason is None:
            self._ask(lambda other: other is offer)
            return True
        if (fill := offer.estimate.fill) is None:
            return False
        if not fill.is_forecast:
            fill.sharpen()
        elif not fill.is_analysed and offer.estimate.bytes > CLOSE_FIT * self.memory:
            fill.analyse()
        elif offer.estimate == offer.method.estimate(self._system, self.needs):
            return False
        self._ask(lambda other: other.reason is not None)
        return True

    def may_fit(self, offer: Candidate) -> bool:
        """Only an analysis rules a factor out, unless there is no room even for the matrix."""
        fill = offer.estimate.fill
        is_open = fill is not None and not fill.is_analysed and 8 * fill.entries < self.memory
        return is_open or offer.estimate.bytes < self.memory

    def _is_usable(self, offer: Candidate) -> bool:
        estimate, (form, _, may_vary, *_) = offer.estimate, self.needs
        has_form = {Form.FULL: estimate.is_symmetric, Form.DIAG: estimate.is_definite}.get(
            form, True
        )
        suits = offer.reason is None or (has_form and (may_vary or estimate.is_fixed))
        return suits and self.may_fit(offer)

    def _open_offers(self) -> list[Candidate]:
        return [offer for offer in self._offers if offer.reason != ""]

    def _first_choices(self) -> list[Candidate]:
        """Each condition narrows them down, unless it would leave none."""
        needs, is_steered = self.needs, bool(self._steering())
        if is_steered or needs.exact:
            self._ask(lambda offer: offer.reason is None and (is_steered or offer.factors_k))
        offers = self._open_offers()
        if needs.schur_type != "auto" and all(offer.factors_k for offer in offers):
            return []
        offers = [o for o in offers if o.method.name not in self._abandoned] or offers
        if is_steered and offers:
            least = min(offer.method.robustness for offer in offers)
            offers = [offer for offer in offers if offer.method.robustness == least]
        if not (usable := [offer for offer in offers if self._is_usable(offer)]):
            return [offer for offer in offers if offer.estimate.is_exact] or offers
        is_hinted = self._system.user_schur is not None  # which speaks for the block methods
        if not is_hinted and any(offer.reason and offer.method.supersedes for offer in usable):
            usable = [offer for offer in usable if offer.method.supersedes or offer.factors_k]
        return [o for o in usable if needs.exact and o.estimate.is_exact] or usable

    def _later_choices(self) -> list[Candidate]:
        now = self.choice
        return [
            offer
            for offer in ([] if now.estimate.is_exact else self._open_offers())
            if offer.method.robustness >= now.method.robustness
            and offer.method.name not in (now.method.name, *self._abandoned)
            and (not now.factors_k or offer.estimate.is_exact)
            and (not now.method.supersedes or offer.method.supersedes or offer.factors_k)
            and self._is_usable(offer)
        ]

    def _least(
        self, offers: Callable[[], list[Candidate]], is_final: bool = True
    ) -> Candidate | None:
        while best := min(offers(), key=lambda offer: offer.seconds, default=None):
            if not ((is_final or best.reason is None) and self._sharpen(best)):
                break
        return best

    def fallback(self, is_final: bool = False) -> Candidate | None:
        """The cheapest that is at least as robust as the choice. Unless it `is_final`, its price
        may be too low, and it may yet turn out not to fit."""
        return self._least(self._later_choices, is_final)

    def factorization(self) -> Candidate | None:
        """The cheapest of all of K that could take over."""
        return self._least(lambda: [offer for offer in self._later_choices() if offer.factors_k])

    def advance(self) -> bool:
        """Give the choice up for its fallback, if there is one."""
        if later := self.fallback(is_final=True):
            self._abandoned.add(self.choice.method.name)
            self.choice = later
        return later is not None
