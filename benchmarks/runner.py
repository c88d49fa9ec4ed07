"""Give each measurement a fresh process, except in quick mode, where only the answers count."""

import argparse
from collections.abc import Callable
from typing import Any

from .harness import Outcome, Report, Worker, finished, run

LEAST_LIMIT = 2.0  # seconds: a shorter run is not worth stopping


class Runner(Report):
    """A report that also runs its contenders, and notes their faults."""

    def __init__(self, arguments: argparse.Namespace) -> None:
        super().__init__(arguments)
        self._arguments = arguments
        self._shared: dict[int, Worker] = {}

    def run(
        self,
        label: str,
        function: Callable[..., Outcome],
        /,
        *args: Any,
        rival: Outcome | None = None,
        patience: float = 1.0,
        ranks: int = 1,
        worker: Worker | None = None,
    ) -> Outcome:
        """`function(*args)`, stopped once it has taken `patience` times as long as `rival`.

        A `worker` saves the start of a process, where time and memory do not matter.
        """
        limit, threads = self._arguments.time_limit, self._arguments.threads
        if self._arguments.quick:
            worker = self._shared.setdefault(ranks, Worker(threads, ranks))
        if worker is not None:
            return self.check(label, worker.run(function, *args, time_limit=limit))
        if rival is not None and finished(rival):
            limit = min(limit, max(LEAST_LIMIT, patience * rival["seconds"]))
        outcome = run(function, *args, time_limit=limit, threads=threads, ranks=ranks)
        return self.check(label, outcome)

    def finish(self) -> int:
        for worker in self._shared.values():
            worker.close()
        return super().finish()


def chosen(asked: list[str], every: tuple[str, ...], quick: tuple[str, ...] | None) -> list[str]:
    """The names asked for, or in quick mode a few, unless a filter was given."""
    return list(quick) if quick and asked == list(every) else asked
