"""The clock and the memory gauge, inside a contender's process."""

import ctypes
import resource
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from time import perf_counter
from typing import Any, TypeVar

T = TypeVar("T")
MOST_REPEATS = 5

# The worker reads `measured` after each job, and sets `announce` to tell the parent when the
# time limit applies.
measured: dict[str, float] = {}
announce: Callable[[str], Any] = len


def timed(work: Callable[[], T], repeat_for: float = 0.0, comm: Any = None) -> T:
    """Run `work` under the time limit, and record its time and the process's peak memory.

    Short work is repeated until `repeat_for` seconds have gone, and the best time counts. With
    an mpi4py `comm`, the ranks start together and the slowest one's time counts.
    """
    forget_peak()
    resident = peak_megabytes()
    times: list[float] = []
    while True:
        if comm is not None:
            comm.Barrier()
        announce("running")
        started = perf_counter()
        result = work()
        elapsed = perf_counter() - started
        announce("paused")
        times.append(elapsed if comm is None else max(comm.allgather(elapsed)))
        if len(times) == 1:
            measured["peak_mb"] = peak_megabytes()
            measured["added_mb"] = measured["peak_mb"] - resident
        if sum(times) >= repeat_for or len(times) == MOST_REPEATS:
            measured.update(seconds=min(times), repeats=len(times))
            return result


def forget_peak() -> None:
    """On Linux, so that generating a problem does not count as solving it."""
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")


def release_freed_memory() -> None:
    """With glibc, which would else let a solver reuse what assembly has freed, unmeasured."""
    with suppress(AttributeError):
        ctypes.CDLL(None).malloc_trim(0)


def peak_megabytes() -> float:
    """The greatest resident size, with the interpreter, its libraries and the problem."""
    with suppress(OSError):
        for line in Path("/proc/self/status").read_text().splitlines():
            if line.startswith("VmHWM"):
                return int(line.split()[1]) / 2**10
    unit = 2**20 if sys.platform == "darwin" else 2**10
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / unit
