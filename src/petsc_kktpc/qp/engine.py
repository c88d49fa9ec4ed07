"""Put the parts together for one problem, and keep those that the next solve can reuse."""

from collections.abc import Callable

import numpy as np

from ..linalg.threads import blas_threads, cores_per_rank
from .corrected_solver import CorrectedSolver
from .distributed import DistributedProblem
from .iterations import Iterations, Method, Outcome, Watcher
from .linear_solver import LinearSolver
from .model import Model
from .modified_newton import ModifiedNewton
from .newton import NewtonSystem
from .potential_reduction import PotentialReduction
from .predictor_corrector import PredictorCorrector
from .settings import Settings
from .strategy import Choice, plan
from .termination import Referee
from .unreduced import UnreducedSystem, unreduced_pc
from .warm_start import WarmStart

METHODS: dict[str, Callable[[Model, NewtonSystem, dict[str, str]], Method]] = {
    "predictor_corrector": PredictorCorrector,
    "potential_reduction": PotentialReduction,
    "modified_newton": ModifiedNewton,
}
THREADS_PAY = 0.01  # modelled seconds of a factorisation; below this, threads only get in the way

Guess = tuple[np.ndarray, np.ndarray, np.ndarray]


class Engine:
    def __init__(self, problem: DistributedProblem, settings: Settings) -> None:
        self._problem, self._settings = problem, settings
        self.model = Model(problem, None)
        self._plan()
        self._prepare()

    def _plan(self) -> None:
        self.ladder: list[Choice] = plan(self.model, self._settings.preconditioner)
        given = self.model.ranks, self.ladder, self._settings.petsc_options
        if self._settings.method == "modified_newton":
            self.solver: LinearSolver = CorrectedSolver(*given)
        elif self._settings.formulation == "reduced":
            self.solver = LinearSolver(*given)
        else:
            self.solver = LinearSolver(*given, unreduced_pc)

    def _prepare(self) -> None:
        formulation = self._settings.formulation
        self.system = (
            NewtonSystem(self.model, self.solver)
            if formulation == "reduced"
            else UnreducedSystem(self.model, self.solver, formulation == "unreduced_symmetric")
        )
        self.method = METHODS[self._settings.method](
            self.model, self.system, self._settings.petsc_options
        )

    def reload(self) -> None:
        """Follow a change of the data. On the same pattern the ordering and the seed live on."""
        before, self.model = self.model, Model(self._problem, self.model)
        patterns = zip(self._pattern(before), self._pattern(self.model), strict=True)
        if before.ranks.any(not all(np.array_equal(*pair) for pair in patterns)):
            self.solver.destroy()
            try:
                self._plan()
            except Exception:  # refused: the next reload must see a new pattern too
                self.model.destroy()
                self.model = before
                raise
        before.destroy()
        self.restart()

    def _pattern(self, model: Model) -> tuple[np.ndarray, ...]:
        bounds = () if self._settings.formulation == "reduced" else (model.index,)
        return (*model.matrix.rows[:2], *bounds)

    def restart(self) -> None:
        """Forget the last run, but not its factors."""
        self.system.destroy()
        self._prepare()

    def run(self, guess: Guess | None, watch: Watcher) -> Outcome:
        model = self.model
        heavy = self.solver.choice.factor_seconds > THREADS_PAY
        method, start, referee = self.method, None, Referee(self._problem, self._settings)
        threads = cores_per_rank(model.ranks.size) if heavy else 1
        with blas_threads(threads), np.errstate(all="ignore"):
            if guess is not None:
                jumps = isinstance(method, PredictorCorrector)
                method = WarmStart(model, self.system, method, jumps)
                start = method.first_point(*guess)
            return Iterations(model, self.system, method, referee).run(start, watch)

    def destroy(self) -> None:
        self.solver.destroy()
        self.system.destroy()
        self.model.destroy()
