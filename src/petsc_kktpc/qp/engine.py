"""Put the parts together for one problem, and keep those that the next solve can reuse."""

from collections.abc import Callable

import numpy as np

from ..linalg.threads import blas_threads, cores_per_rank
from .distributed import DistributedProblem
from .iterations import Iterations, Method, Outcome, Watcher
from .linear_solver import LinearSolver
from .model import Model
from .newton import NewtonSystem
from .predictor_corrector import PredictorCorrector
from .settings import Settings
from .strategy import Choice, plan
from .termination import Referee
from .warm_start import warm_start

METHODS: dict[str, Callable[[Model, NewtonSystem, dict[str, str]], Method]] = {
    "predictor_corrector": PredictorCorrector,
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
        self.solver = LinearSolver(self.model.ranks, self.ladder, self._settings.petsc_options)

    def _prepare(self) -> None:
        self.system = NewtonSystem(self.model, self.solver)
        self.method = METHODS[self._settings.method](
            self.model, self.system, self._settings.petsc_options
        )

    def reload(self) -> None:
        """Follow a change of the data. On the same pattern the ordering and the seed live on."""
        before, self.model = self.model, Model(self._problem, self.model.scale)
        patterns = zip(before.matrix.rows[:2], self.model.matrix.rows[:2], strict=True)
        if before.ranks.any(not all(np.array_equal(*pair) for pair in patterns)):
            self.solver.destroy()
            self._plan()
        before.destroy()
        self.restart()

    def restart(self) -> None:
        """Forget the last run, but not its factors."""
        self.system.destroy()
        self._prepare()

    def run(self, guess: Guess | None, watch: Watcher) -> Outcome:
        model = self.model
        heavy = self.solver.choice.factor_seconds > THREADS_PAY
        iterations = Iterations(model, self.system, self.method, Referee(self._problem, self._settings))
        threads = cores_per_rank(model.ranks.size) if heavy else 1
        with blas_threads(threads), np.errstate(all="ignore"):
            return iterations.run(guess and warm_start(model, *guess), watch)

    def destroy(self) -> None:
        self.solver.destroy()
        self.system.destroy()
        self.model.destroy()
