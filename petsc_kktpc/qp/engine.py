"""Put the parts together for one problem, and keep those that the next solve can reuse."""

from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

from ..runtime.stats import Stopwatch
from ..runtime.threads import blas_threads, cores_per_rank
from .data.distributed import DistributedProblem
from .data.parameters import PARAMETERS
from .data.settings import Settings
from .ipm.loop import InteriorPointLoop, Method, Outcome, Watcher
from .ipm.termination import TerminationCriteria
from .ipm.warm_start import WarmStart
from .kkt.corrected_solver import CorrectedSolver
from .kkt.linear_solver import LinearSolver, is_steering
from .kkt.reduced import NewtonSystem
from .kkt.selection import Fallbacks
from .kkt.unreduced import UnreducedSystem, unreduced_pc
from .methods.modified_newton import ModifiedNewton
from .methods.potential_reduction import PotentialReduction
from .methods.predictor_corrector import PredictorCorrector
from .preprocess.scaled_problem import ScaledProblem

METHODS: dict[str, Callable[[ScaledProblem, NewtonSystem, dict[str, str]], Method]] = {
    "predictor_corrector": PredictorCorrector,
    "potential_reduction": PotentialReduction,
    "modified_newton": ModifiedNewton,
}

Guess = tuple[np.ndarray, np.ndarray, np.ndarray]


class Engine:
    def __init__(self, problem: DistributedProblem, settings: Settings) -> None:
        self.problem, self.settings = problem, settings
        self._running, self._judging = Stopwatch(), Stopwatch()
        self.qp = ScaledProblem(problem, None)
        self._plan()
        self._prepare()

    def _plan(self) -> None:
        settings = self.settings
        is_corrected = settings.method == "modified_newton"
        is_plain = not is_corrected and settings.formulation == "reduced"
        is_plain &= not any(map(is_steering, settings.petsc_options))
        fallbacks = Fallbacks(self.qp.blocks, settings.preconditioner, is_plain, is_corrected)
        given = self.qp.comm, fallbacks, self.settings.petsc_options
        if is_corrected:
            self.solver: LinearSolver = CorrectedSolver(*given)
        elif self.settings.formulation == "reduced":
            self.solver = LinearSolver(*given)
        else:
            self.solver = LinearSolver(*given, unreduced_pc)

    def _prepare(self) -> None:
        formulation = self.settings.formulation
        self.system = (
            NewtonSystem(self.qp, self.solver)
            if formulation == "reduced"
            else UnreducedSystem(self.qp, self.solver, formulation == "unreduced_symmetric")
        )
        self.method = METHODS[self.settings.method](
            self.qp, self.system, self.settings.petsc_options
        )

    def reload(self) -> None:
        """Follow a change of the data. On the same pattern the ordering and the seed live on."""
        before, self.qp = self.qp, ScaledProblem(self.problem, self.qp)
        if self._pattern_differs(before):
            self.solver.destroy()
            try:
                self._plan()
            except Exception:  # refused: the next reload must see a new pattern too
                self.qp.destroy(survivor=before)
                self.qp = before
                raise
        before.destroy(survivor=self.qp)
        self.restart()

    def _pattern_differs(self, before: ScaledProblem) -> bool:
        unreduced = self.settings.formulation != "reduced"
        return before.blocks is not self.qp.blocks or before.comm.any(
            unreduced and not np.array_equal(before.bounds.index, self.qp.bounds.index)
        )

    def restart(self) -> None:
        """Forget the last run, but not its factors."""
        self.system.destroy()
        self._prepare()

    def run(self, guess: Guess | None, watch: Watcher) -> Outcome:
        with self._working():
            method, start = self.method, None
            if guess is not None:
                jumps = isinstance(method, PredictorCorrector)
                method = WarmStart(self.qp, self.system, method, jumps)
                start = method.first_point(*guess)
            return self._loop(method, self.settings).run(start, watch)

    def go_on(self, outcome: Outcome | None, watch: Watcher) -> Outcome:
        """With far tighter tolerances, from the end of that run or else from a cold start."""
        settings, share = self.settings, PARAMETERS.further_tolerance
        tight = replace(
            settings, eps_abs=share * settings.eps_abs, eps_rel=share * settings.eps_rel
        )
        with self._working():
            return self._loop(self.method, tight).run(outcome.last if outcome else None, watch)

    def _loop(self, method: Method, settings: Settings) -> InteriorPointLoop:
        criteria = TerminationCriteria(self.problem, settings)
        criteria.stopwatch = self._judging
        return InteriorPointLoop(self.qp, self.system, method, criteria)

    @contextmanager
    def _working(self) -> Iterator[None]:
        choice = self.solver.choice
        heavy = choice.factors_last or choice.factor_seconds > PARAMETERS.threads_pay
        threads = cores_per_rank(self.qp.comm.size) if heavy else 1
        with blas_threads(threads), np.errstate(all="ignore"), self._running:
            yield

    def work(self) -> Counter[str]:
        """The counts of all runs so far, under the names that `Result` has for them."""
        totals = self.solver.totals()
        return Counter(
            krylov_iterations=self.solver.iterations,
            factorizations=totals.factorizations,
            updates=totals.updates,
        )

    def seconds(self) -> dict[str, float]:
        """The time of each phase in all runs so far. Only differences mean anything."""
        inside, solving = self.solver.totals().seconds, self.solver.stopwatch.seconds
        return {
            "assembly": inside["setup"],
            "factorization": inside["factor"],
            "updating": inside["update"],
            "preconditioning": inside["apply"],
            "krylov": solving - sum(inside.values()),
            "steps": self._running.seconds - solving - self._judging.seconds,
            "termination": self._judging.seconds,
        }

    def destroy(self) -> None:
        self.solver.destroy()
        self.system.destroy()
        self.qp.destroy()
