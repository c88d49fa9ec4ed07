"""Run a function in a process of its own, or on several ranks, and stop it at a time limit."""

import os
import subprocess
import sys
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from importlib import import_module
from multiprocessing.connection import Connection
from pathlib import Path
from socket import AF_UNIX, socket
from typing import Any

from . import stopwatch

# What the function returned, with "seconds", "peak_mb" and "added_mb" from `timed`, and "state":
# "done", "stopped" ("seconds" is then the limit) or "crashed" (with "error"). On several ranks it
# is the first rank's, and "rank_peak_mb" lists every rank's memory.
Outcome = dict[str, Any]

ROOT = Path(__file__).resolve().parents[2]
UNTIMED_LIMIT = 900.0  # seconds for start-up, generating a problem or checking an answer
THREAD_VARIABLES = ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """A process that takes one job after another. It restarts after a stop or a crash."""

    def __init__(self, threads: int = 1, ranks: int = 1) -> None:
        self._threads, self._ranks = threads, ranks
        self._process: subprocess.Popen[bytes] | None = None
        self._lines: list[Connection] = []

    def run(
        self, function: Callable[..., Outcome], /, *args: Any, time_limit: float, **kwargs: Any
    ) -> Outcome:
        """`function(*args, **kwargs)`, of which each `timed` part may take `time_limit`."""
        spec = sys.modules[function.__module__].__spec__  # the real name of __main__
        job = (spec.name if spec else function.__module__, function.__name__, args, kwargs)
        try:
            if self._process is None:
                self._start()
            for line in self._lines:
                line.send(job)
            outcome = self._wait(time_limit)
        except (EOFError, OSError) as error:
            outcome = {"state": "crashed", "error": f"the process ended or hung ({error!r})"}
        if outcome["state"] != "done":
            self.close(patience=0)
        return outcome

    def _start(self) -> None:
        environment = os.environ | dict.fromkeys(THREAD_VARIABLES, str(self._threads))
        environment["RAYON_NUM_THREADS"] = str(self._threads)
        launcher = ["mpirun", "-n", str(self._ranks)] if self._ranks > 1 else []
        environment.setdefault("OMPI_MCA_mpi_yield_when_idle", "1")  # ranks may share a core
        if not launcher:  # Open MPI then starts no daemon, which a stopped run would leave behind
            environment["OMPI_MCA_ess_singleton_isolated"] = "1"
        with tempfile.TemporaryDirectory() as folder, socket(AF_UNIX) as listener:
            listener.bind(address := f"{folder}/line")
            listener.listen(self._ranks)
            listener.settimeout(0.2)
            self._process = subprocess.Popen(
                [*launcher, sys.executable, "-m", __package__, address, str(self._ranks)],
                cwd=ROOT,
                env=environment,
                stdin=subprocess.DEVNULL,
                stdout=2,  # keep the table clean
            )
            while len(self._lines) < self._ranks:
                if self._process.poll() is not None:
                    raise EOFError(f"exit status {self._process.returncode}")
                with suppress(TimeoutError):
                    self._lines.append(Connection(listener.accept()[0].detach()))
        if launcher:
            self._lines.sort(key=lambda line: line.recv())

    def _wait(self, time_limit: float) -> Outcome:
        outcomes = []
        for line in self._lines:
            message: Any = "paused"
            while isinstance(message, str):
                if not line.poll(time_limit if message == "running" else UNTIMED_LIMIT):
                    if message == "running":
                        return {"state": "stopped", "seconds": time_limit}
                    raise TimeoutError
                message = line.recv()
            if message["state"] != "done":
                return message
            outcomes.append(message)
        peaks = [outcome["peak_mb"] for outcome in outcomes]
        return outcomes[0] | {"peak_mb": max(peaks), "rank_peak_mb": peaks}

    def close(self, patience: float = 10.0) -> None:
        process, self._process = self._process, None
        while self._lines:
            self._lines.pop().close()
        if process is None:
            return
        # mpirun must be asked, so that it ends its ranks; PETSc would answer with a stack trace.
        for end in (process.terminate if self._ranks > 1 else process.kill, process.kill):
            with suppress(subprocess.TimeoutExpired):
                process.wait(patience)
            end()
            patience = 10.0
        process.wait()

    def __enter__(self) -> "Worker":
        return self

    def __exit__(self, kind: object, *details: object) -> None:
        self.close(10.0 if kind is None else 0.0)


def run(
    function: Callable[..., Outcome],
    /,
    *args: Any,
    time_limit: float,
    threads: int = 1,
    ranks: int = 1,
    **kwargs: Any,
) -> Outcome:
    """One job in a fresh process. `function` must be at the top level of its module."""
    with Worker(threads, ranks) as worker:
        return worker.run(function, *args, time_limit=time_limit, **kwargs)


def serve(address: str, ranks: int) -> None:
    with socket(AF_UNIX) as plug:
        plug.connect(address)
        line = Connection(plug.detach())
    if ranks > 1:
        from petsc4py import PETSc

        line.send(PETSc.COMM_WORLD.rank)
    stopwatch.announce = line.send
    with suppress(EOFError, BrokenPipeError):
        while True:
            module, name, args, kwargs = line.recv()
            stopwatch.measured.clear()
            try:
                returned = getattr(import_module(module), name)(*args, **kwargs)
                memory = {"peak_mb": stopwatch.peak_megabytes()}
                line.send({"state": "done"} | memory | stopwatch.measured | returned)
            except Exception as error:
                traceback.print_exc()
                line.send({"state": "crashed", "error": f"{type(error).__name__}: {error}"})
