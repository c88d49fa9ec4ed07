"""Make the default answer independent of the user's units and origin.

Tolerances cannot be: an absolute one is loose for a tiny objective, a relative one is loose far
from the origin, and rounding can exceed both. Where that leaves doubt, the iterations go on for a
few steps. If it remains, the problem is moved to the point found, with no rounding error, and is
solved again in units that suit it. This is iterative refinement, as Weber, Sager and Gleixner apply
it to QPs.
"""

from collections.abc import Callable
from contextlib import closing
from dataclasses import replace
from functools import partial
from operator import attrgetter

import numpy as np

from ..errors import FactorMemoryError, LimitError, NonConvexError
from ..runtime.deadline import OutOfTime
from ..runtime.parallel import norm_max
from . import auxiliary
from .data.parameters import PARAMETERS
from .engine import Engine
from .infeasibility import InfeasibilitySearch
from .ipm import certificates
from .ipm.doubt import Doubt, Examiner
from .ipm.loop import MET, Outcome
from .ipm.termination import Assessment, TerminationCriteria
from .monitor import Monitor, Stop
from .preprocess import accurate
from .preprocess.frame import Frame, framed

_Show = Callable[[Assessment], Assessment]  # takes an engine's point to the user's problem
_Judge = Callable[[Assessment, Assessment], Doubt]  # takes it in both forms
_RANK = attrgetter("rank")
_MET_ELSEWHERE = "the tolerances are met about a nearer origin, in other units"


class Refinement:
    """Every method is collective."""

    def __init__(self, engine: Engine, monitor: Monitor) -> None:
        self._engine, self._monitor, self._problem = engine, monitor, engine.problem
        self._criteria = TerminationCriteria(engine.problem, engine.settings)
        self._standard, self._most_steps = PARAMETERS.strict, PARAMETERS.round_steps + monitor.steps
        monitor.allow("refinement", PARAMETERS.refinement_steps + monitor.steps)

    def improve(self, first: Outcome) -> Outcome:
        """An outcome that is at least as good on the user's data, with the status it deserves."""
        with np.errstate(all="ignore"), closing(Examiner(self._problem)) as self._examiner:
            self._best, proof = self._doubt(first.best), None
            try:
                proof = self._go_on(first) or self._solve_again()
            except OutOfTime as error:
                self._monitor.stop = "time_limit", self._engine.settings.time_message(error)
            return proof or self._verdict(first)

    def _verdict(self, first: Outcome) -> Outcome:
        best = self._best
        answer = replace(best.point, objective=best.objective)
        if best.is_settled or self._examiner.is_acceptable(best):
            return Outcome("optimal", MET if answer.is_solution else _MET_ELSEWHERE, answer)
        if self._monitor.stop:
            return Outcome(*self._monitor.stop, answer)
        if first.status == "optimal":
            return Outcome(
                "inaccurate", "the units or rounding hide how near the optimum is", answer
            )
        return replace(first, best=answer)

    def _doubt(self, point: Assessment) -> Doubt:
        return self._examiner.doubt(point, self._standard)

    def _is_feasible(self, point: Assessment) -> bool:
        return self._examiner.is_feasible(point.x, PARAMETERS.lenient)

    def _offer(self, new: Doubt) -> Doubt:
        if self._examiner.is_better(new, self._best):
            self._best = new
        return new

    def _is_over(self) -> bool:
        return self._best.is_settled or not self._monitor.may_step("refinement")

    def _go_on(self, first: Outcome) -> Outcome | None:
        """Like the methods below, it improves the best point, and returns only a certificate."""
        if first.last is None or self._is_over():
            return None

        def show(now: Assessment) -> Assessment:
            return self._criteria.assess(now.x, now.y, now.z)

        self._monitor.note("going on, to remove doubt")
        outcome, _ = self._follow(self._engine, first, show, lambda point, _: self._doubt(point))
        return self._proved(outcome.status, outcome.certificate, outcome.best, first.best.x)

    def _solve_again(self) -> Outcome | None:
        if self._best.is_settled:
            return None
        self._standard = PARAMETERS.lenient
        best = self._best = self._doubt(self._best.point)
        home = np.clip(0.0, self._problem.lb, self._problem.ub)
        is_near = best.is_solved or best.point.is_within(PARAMETERS.near_error)
        # An interior point goes to the middle of a huge box, where its digits do not suffice. So
        # one line of rounds starts from home, and leaves far bounds out.
        lines = [(best.point.x if is_near else home, False), (home, True)]
        if best.rounding > best.wanted:
            lines.reverse()
        return self._rounds(*lines[0]) or self._rounds(*lines[1])

    def _rounds(self, origin: np.ndarray, relaxes: bool) -> Outcome | None:
        """Each about the point that the last one found, while they gain."""
        error = np.inf
        for turn in range(PARAMETERS.refinement_solves):
            if self._is_over():
                break
            try:
                found = self._round(origin, relaxes)
            except (LimitError, FactorMemoryError, NonConvexError):
                break  # a refusal of the moved problem is no reason to lose the answer in hand
            if not isinstance(found, Doubt):
                return found
            if turn and not found.error < PARAMETERS.round_gain * error:
                break
            # Only an answer that cannot stand is worth a round after one that did not help it.
            if found is not self._best and self._examiner.is_acceptable(self._best):
                break
            origin, error = found.point.x, found.error
        return None

    def _round(self, origin: np.ndarray, relaxes: bool) -> Outcome | Doubt | None:
        """Solve about this origin. Gives a certificate, the point found, or nothing."""
        problem, settings = self._problem, auxiliary.plain(self._engine.settings)
        least_size = self._examiner.least_zero / PARAMETERS.trusted_error
        if (moved := framed(problem, origin, relaxes, least_size)) is None:
            return None
        parts, frame = moved

        def show(now: Assessment) -> Assessment:
            return self._criteria.assess(*frame.restore(now.x, now.y, now.z))

        self._monitor.note("refining about another origin")
        with (
            auxiliary.engine_for(problem.comm, parts, settings) as engine,
            closing(Examiner(engine.problem, has_noise=False)) as inner,
        ):
            outcome, found = self._follow(
                engine, None, show, partial(self._confirmed, inner, frame)
            )
            is_lost = not (outcome.best.is_within(PARAMETERS.inaccurate_error) or relaxes)
            if outcome.status == "unbounded" or (outcome.status == "failed" and is_lost):
                search = InfeasibilitySearch(engine.problem, settings, self._monitor)
                outcome = search.settle(outcome)
        if outcome.certificate is not None:
            proof = frame.restore_certificate(outcome.status, outcome.certificate)
            return self._proved(outcome.status, proof, show(outcome.best), origin)
        return found if np.isfinite(found.objective) else None

    def _follow(
        self, engine: Engine, last: Outcome | None, show: _Show, judge: _Judge
    ) -> tuple[Outcome, Doubt]:
        """Iterate towards tolerances near rounding, until no doubt is left or nothing is gained.

        Gives the engine's outcome, and the surest point that it met.
        """
        merits: list[float] = []
        found: list[Doubt] = []
        most = PARAMETERS.further_steps if last else self._most_steps
        with self._monitor.following(engine, "refinement") as record:

            def watch(now: Assessment, mu: float, step: float) -> Stop | None:
                stop = record(shown := show(now), mu, step)
                merits.append(now.merit)
                is_over = len(merits) > most
                if last or now.is_within(PARAMETERS.inaccurate_error):
                    found[:] = [min([self._offer(judge(shown, now)), *found], key=_RANK)]
                    is_over |= len(merits) - int(np.argmin(merits)) > PARAMETERS.further_patience
                    is_over |= self._best.is_settled and self._best.point.is_solution
                return stop or (("failed", "refinement ended") if is_over else None)

            outcome = engine.go_on(last, watch)
        if outcome.status == "time_limit":
            self._monitor.stop = outcome.status, outcome.message
        if not (found and self._best.is_settled):  # the polish may have found a better point
            found.append(self._offer(judge(show(outcome.best), outcome.best)))
        return outcome, min(found, key=_RANK)

    def _confirmed(
        self, inner: Examiner, frame: Frame, point: Assessment, moved: Assessment
    ) -> Doubt:
        """With the error as the moved problem shows it, where rounding hides less."""
        doubt = self._doubt(point)
        is_solved = doubt.is_solved or moved.is_within(PARAMETERS.inaccurate_error)
        doubt = doubt._replace(is_solved=is_solved)
        if doubt.is_settled or not self._is_feasible(point):
            return doubt
        gap = inner.gap(moved, doubt.wanted * frame.weight, self._standard) / frame.weight
        value = frame.objective + accurate.objective(inner.problem, moved.x) / frame.weight
        error = gap + abs(doubt.objective - value) + self._examiner.cost_of_bounds(point.x)
        return doubt._replace(error=min(doubt.error, error))

    def _proved(
        self, status: str, proof: np.ndarray | None, point: Assessment, origin: np.ndarray
    ) -> Outcome | None:
        """A certificate, if it holds on the user's data and no point in hand refutes it."""
        if proof is None:
            return None
        best = self._best.point
        if status == "unbounded":
            ray = certificates.checked_ray(self._criteria, proof)
            feasible = next(filter(self._is_feasible, (best, point)), None)
            if ray is None or feasible is None:
                return None
            return Outcome(status, "the objective falls without end", feasible, ray)
        is_real = certificates.outweighs_rounding(self._criteria, proof, origin)
        if not is_real or (best.is_solution and self._is_feasible(best)):
            return None
        size = self._problem.comm.max(norm_max(proof[: self._problem.l.size]))
        return Outcome(status, "no point meets the constraints", best, proof / size)
