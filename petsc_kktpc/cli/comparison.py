"""Try each of AutoPC's strategies on one system."""

from collections.abc import Iterator
from typing import Any

from petsc4py import PETSc

from ..errors import InputError
from ..io import LinearSystem
from ..runtime import options
from ..runtime.parallel import Communicator
from .trial import AUTO, Trial, default_preconditioner, try_solver

PATIENCE, LEAST_LIMIT = 20, 5.0  # a strategy gets this many times auto's time, or these seconds
HEADING = f"{'strategy':<20}{'iterations':>10}{'set-up, s':>11}{'solve, s':>10}{'total, s':>10}"
HEADING += f"{'residual':>10}"

Row = dict[str, Any]


def check_options() -> None:
    database = PETSc.Options()
    pc_type = database.getString("pc_type", "python")
    if pc_type == "python":
        pc_type = database.getString("pc_python_type", default_preconditioner())
    if pc_type != AUTO:
        raise InputError(f"--compare is for AutoPC, but the options ask for {pc_type}")
    if database.hasName("pc_kkt_strategy"):
        raise InputError("--compare tries every strategy, so leave out -pc_kkt_strategy")


def compare(comm: Communicator, system: LinearSystem) -> Iterator[tuple[Row, Trial | None]]:
    """A row for auto's own choice and then one for each strategy that suits the system."""
    forecasts: dict[str, tuple[float, bool]] = {}
    given = set(PETSc.Options().getAll())

    def attempt(strategy: str, **keywords: Any) -> Trial:
        for name in PETSc.Options().getAll().keys() - given:  # the last trial's defaults
            PETSc.Options().delValue(name)
        with options.inserted("", {"pc_kkt_strategy": strategy}):
            return try_solver(comm, system, **keywords)

    first = attempt("auto", forecasts=forecasts)
    yield _row("auto", first), first
    limit = max(LEAST_LIMIT, PATIENCE * comm.max(sum(first.seconds.values())))
    for strategy, (seconds, fits) in (forecasts or {"direct": (0.0, True)}).items():
        if strategy == "direct" and not (fits and seconds < limit):
            why = f"would take about {seconds:.0f} s" if fits else "would not fit in memory"
            yield {"asked": strategy, "converged": False, "message": f"left out: it {why}"}, None
        else:
            trial = attempt(strategy, time_limit=limit)
            yield _row(strategy, trial), trial


def _row(asked: str, trial: Trial) -> Row:
    return {"asked": asked} | {key: value for key, value in vars(trial).items() if key != "x"}


def as_line(row: Row) -> str:
    if "seconds" not in row:
        return f"{row['asked']:<20}{row['message']}"
    name = f"auto: {row['strategy']}" if row["asked"] == "auto" else row["asked"]
    setup, solve = row["seconds"]["setup"], row["seconds"]["solve"]
    return (
        f"{name:<20}{row['iterations']:>10}{setup:>11.3f}{solve:>10.3f}{setup + solve:>10.3f}"
        f"{row['relative_residual']:>10.1e}{'' if row['converged'] else '  not converged'}"
    )
