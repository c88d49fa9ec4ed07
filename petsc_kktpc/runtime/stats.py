"""Counts and times of a preconditioner's work, also logged as events for -log_view."""

import math
from dataclasses import dataclass, field
from functools import cache
from time import perf_counter
from typing import Any, NamedTuple

from petsc4py import PETSc

EVENTS = {"setup": "KKTSetUp", "factor": "KKTFactor", "update": "KKTUpdate", "apply": "KKTApply"}


@cache
def _event(phase: str) -> PETSc.LogEvent:
    return PETSc.Log.Event(EVENTS[phase])


class FieldAccuracy(NamedTuple):
    residual: float  # the 2-norm of the field's rows of b − Kx
    error: float  # estimated, and relative to the field. NaN if the tolerance was too loose to ask

    def __str__(self) -> str:
        estimate = "" if math.isnan(self.error) else f", estimated relative error {self.error:.1e}"
        return f"residual {self.residual:.1e}{estimate}"


@dataclass
class Stats:
    """Totals since the preconditioner was created. `stats["updates"]` works too.

    Attributes
    ----------
    factorizations, updates, applications, semi_refinements : int
        How often each was done. For AutoPC, the first two count its builds and its reuses.
    rank : int
        The rank of the correction in use.
    route, backend : str
        What was factored, and by which library.
    strategy : str
        What AutoPC has chosen: constraint, block or direct.
    fallbacks : int
        How often AutoPC has given up a choice for a more robust one.
    seconds : dict
        The time of each phase: setup, factor, update and apply.
    extra_iterations : int
        The iterations that were added to the Krylov method's own, to make every field right.
    verdict : str
        What the check of the last answer found, in words. It is empty if there was no check.
    fields : dict
        From that check, each field's `residual` and its estimated relative `error`.

    Examples
    --------
    >>> from petsc_kktpc import ConstraintPC
    >>> ConstraintPC().stats.factorizations
    0
    """

    factorizations: int = 0
    updates: int = 0
    applications: int = 0
    semi_refinements: int = 0
    rank: int = 0  # of the correction in use
    route: str = ""
    backend: str = ""
    # Each phase's own time, without that of the phases inside it.
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(EVENTS, 0.0))
    strategy: str = ""
    fallbacks: int = 0
    extra_iterations: int = 0
    verdict: str = ""
    fields: dict[str, FieldAccuracy] = field(default_factory=dict)

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)

    def timing(self, phase: str) -> "_Phase":
        return _Phase(self.seconds, phase)


class Stopwatch:
    """Adds up the time inside its `with` blocks."""

    seconds = 0.0

    def __enter__(self) -> None:
        self._start = perf_counter()

    def __exit__(self, *exception: object) -> None:
        self.seconds += perf_counter() - self._start


class _Phase:
    __slots__ = ("_phase", "_seconds", "_start")

    def __init__(self, seconds: dict[str, float], phase: str) -> None:
        self._seconds, self._phase = seconds, phase

    def _untimed_clock(self) -> float:
        return perf_counter() - sum(self._seconds.values())

    def __enter__(self) -> None:
        _event(self._phase).begin()
        self._start = self._untimed_clock()

    def __exit__(self, *exception: object) -> None:
        self._seconds[self._phase] += self._untimed_clock() - self._start
        _event(self._phase).end()
