"""Try a preconditioner on a saddle-point system of your own.

The default is FGMRES with AutoPC, to a relative residual of 1e-8. PETSc options change any of that.
"""

import argparse
from typing import TYPE_CHECKING, Any

from . import session
from .outcome import NOT_SOLVED, SOLVED
from .outputs import STANDARD_OUTPUT, check_outputs, output_path, write_json

if TYPE_CHECKING:
    from ..io import LinearSystem
    from ..runtime.parallel import Communicator
    from .trial import Trial


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "matrix", metavar="MATRIX", help="a Matrix Market, PETSc binary, .npz or .mat file"
    )
    parser.add_argument(
        "rhs",
        metavar="RHS",
        nargs="?",
        help="the right-hand side (the one in MATRIX, else the matrix times a vector of ones)",
    )
    parser.add_argument(
        "--index",
        metavar="N",
        type=int,
        help="which system of a PETSc dump of several solves: 0 is the first, -1 the last (0)",
    )
    parser.add_argument(
        "--blocks", action="store_true", help="take four PETSc matrices for one system's blocks"
    )
    parser.add_argument(
        "--json", metavar="OUT", type=output_path, help="write the result; - is standard output"
    )
    parser.add_argument(
        "--compare", action="store_true", help="also try each strategy, and print a table"
    )
    parser.add_argument("--quiet", action="store_true", help="print only warnings and failures")


def run(arguments: argparse.Namespace, petsc_options: list[str]) -> int:
    comm = session.start(petsc_options)
    from .comparison import check_options
    from .trial import try_solver

    if arguments.compare:
        check_options()
    system = session.on_first_rank(lambda: _prepare(arguments))
    quiet = arguments.quiet or arguments.json == STANDARD_OUTPUT
    if not quiet:
        size, entries = system.matrix.shape[0], system.matrix.nnz
        session.say(f"{arguments.matrix}: {size} unknowns, {entries} entries, {comm.size} rank(s)")
        if system.rhs is None:
            session.say("no right-hand side was given, so it is the matrix times a vector of ones")
    trial, more = (
        _compare(comm, system, quiet) if arguments.compare else (try_solver(comm, system), {})
    )
    if not quiet:
        session.say(_summary(trial))
    elif not trial.converged:
        session.report(f"not converged: {trial.message}")
    if arguments.json is not None:
        session.on_first_rank(lambda: write_json(vars(trial) | more, arguments.json))
    return SOLVED if trial.converged else NOT_SOLVED


def _compare(
    comm: "Communicator", system: "LinearSystem", quiet: bool
) -> tuple["Trial", dict[str, Any]]:
    """The trial of AutoPC's own choice, and what the JSON gains."""
    from .comparison import HEADING, as_line, compare

    rows: list[dict[str, Any]] = []
    first = None
    for row, trial in compare(comm, system):
        if not quiet:
            session.say(as_line(row) if rows else f"\n{HEADING}\n{as_line(row)}")
        rows.append(row)
        first = first or trial
    assert first is not None
    return first, {"comparison": rows}


def _prepare(arguments: argparse.Namespace) -> "LinearSystem":
    from ..io import read_system

    check_outputs([arguments.json], [arguments.matrix, arguments.rhs])
    return read_system(
        arguments.matrix, arguments.rhs, index=arguments.index, blocks=arguments.blocks
    )


def _summary(trial: "Trial") -> str:
    from ..runtime.stats import FieldAccuracy

    extra = f", of which the check of each field added {trial.extra_iterations}"
    rows = {
        "status": f"{'converged' if trial.converged else 'not converged'}: {trial.message}",
        "residual": f"{trial.relative_residual:.2e}, relative and recomputed",
        **{f"  {name}": str(FieldAccuracy(**field)) for name, field in trial.fields.items()},
        "iterations": str(trial.iterations) + extra * bool(trial.extra_iterations),
        "Krylov method": trial.method,
        "preconditioner": trial.preconditioner,
        "strategy": trial.strategy,
        "route": "" if trial.strategy else trial.route,
        "back end": trial.backend,
        "time": ", ".join(f"{phase} {seconds:.3f} s" for phase, seconds in trial.seconds.items()),
    }
    return "\n" + "\n".join(f"{label:<18}{text}" for label, text in rows.items() if text)
