"""Print each decision about reuse, with its reason."""

import sys

from petsc4py import PETSc

from .context import Context
from .options import Option, boolean
from .parallel import Communicator

MONITOR = Option(
    "pc_kkt_monitor", "false", "Print each decision to rebuild or to reuse", parse=boolean
)


def announce(context: Context, comm: Communicator, decision: str, why: str) -> None:
    if context.settings.get("monitor"):
        line = f"  {context.prefix}KKT {decision}: {why}".replace("%", " per cent")
        PETSc.Sys.Print(line, comm=comm.petsc)


def warn(comm: Communicator, message: str) -> None:
    """On standard error. A Python warning could be made an error, and on one rank alone."""
    if comm.rank == 0:
        print(f"petsc-kktpc: {message}", file=sys.stderr, flush=True)
