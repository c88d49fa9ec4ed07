"""Follow a solve: keep its history, tell the user, and enforce the limits."""

import signal
import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from time import perf_counter
from typing import Any

from .data.distributed import DistributedProblem
from .data.result import Iteration
from .data.settings import Settings
from .engine import Engine
from .ipm.loop import Watcher
from .ipm.termination import Assessment

Stop = tuple[str, str]  # a status and a message


class Monitor:
    """Every run of every engine passes through `following`, so no work goes uncounted."""

    def __init__(self, problem: DistributedProblem, settings: Settings, progress: Any) -> None:
        self._problem, self._settings, self._progress = problem, settings, progress
        self.started = self._last_time = perf_counter()
        self.history: list[Iteration] = []
        self.work: Counter[str] = Counter()
        self.seconds: dict[str, float] = {}
        self.stop: Stop | None = None  # once one of the user's limits is reached
        self._recorded: Counter[str] = Counter()
        self._steps_left: dict[str, int] = {}
        self._interrupted = False
        self._has_callback = problem.comm.any(settings.callback is not None)

    @property
    def steps(self) -> int:
        return max(len(self.history) - 1, 0)

    def allow(self, phase: str, steps: int) -> None:
        """Set the budget that all runs of a phase share. Only the first call counts."""
        self._steps_left.setdefault(phase, steps)

    def may_step(self, phase: str) -> bool:
        self.stop = self.stop or self._out_of_time()
        return self.stop is None and self._steps_left[phase] > 0

    @contextmanager
    def following(self, engine: Engine, phase: str) -> Iterator[Watcher]:
        """The watcher for one run. A later run's starting point is not a step, and has no line."""
        counted, seconds = engine.work(), engine.seconds()
        choice, is_start = engine.solver.choice, True

        def count() -> None:
            nonlocal counted
            before, counted = counted, engine.work()
            self.work += counted - before

        def watch(now: Assessment, mu: float, step: float) -> Stop | None:
            nonlocal choice, is_start
            count()
            if engine.solver.choice != choice:
                choice = engine.solver.choice
                pivoting = ", with pivoting" if choice.pivoting else ""
                self.note(f"fell back to {choice.preconditioner}, {choice.route} route{pivoting}")
            if not (is_start and self.history):
                self._steps_left[phase] -= not is_start
                self._record(now, mu, step, phase)
            is_start = False
            if self.may_step(phase):
                return None
            return self.stop or ("max_iter", f"the limit of {self.steps} iterations was reached")

        try:
            yield watch
        finally:
            count()
            for name, now in engine.seconds().items():
                self.seconds[name] = self.seconds.get(name, 0.0) + now - seconds[name]

    def _record(self, now: Assessment, mu: float, step: float, phase: str) -> None:
        time, own = perf_counter(), self.work - self._recorded
        record = Iteration(
            len(self.history),
            self._problem.objective_for_user(now.objective),
            *now.errors,
            mu=float(mu),
            step=float(step),
            krylov_iterations=own["krylov_iterations"],
            factorizations=own["factorizations"],
            seconds=time - self._last_time,
            phase=phase,
        )
        self.history.append(record)
        self._last_time, self._recorded = time, self.work.copy()
        if self._progress:
            self._progress.iteration(record)
        callback, comm, limit = self._settings.callback, self._problem.comm, self._settings.max_iter
        if limit is not None and record.iteration >= limit:
            self.stop = "max_iter", f"the limit of {limit} iterations was reached"
        if self._has_callback:
            with comm.together():
                wish = callback is not None and bool(callback(record))
            if comm.any(wish):
                self.stop = "max_iter", "the callback stopped the solve"

    def note(self, text: str) -> None:
        if self._progress:
            self._progress.note(text)

    def _out_of_time(self) -> Stop | None:
        limit = self._settings.time_limit
        late = limit is not None and perf_counter() - self.started >= limit
        interrupted, late = self._problem.comm.max([self._interrupted, late])
        if interrupted:
            return "time_limit", "interrupted by the user"
        return ("time_limit", self._settings.time_message()) if late else None

    @contextmanager
    def catching_interrupt(self) -> Iterator[None]:
        """Ctrl-C ends the solve after this iteration, on all ranks. A second one raises."""
        usual = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        if not usual or threading.current_thread() is not threading.main_thread():
            yield
            return

        def interrupt(*_: object) -> None:
            self._interrupted = True
            signal.signal(signal.SIGINT, signal.default_int_handler)

        signal.signal(signal.SIGINT, interrupt)
        try:
            yield
        finally:
            signal.signal(signal.SIGINT, signal.default_int_handler)
