"""The problems that the solver poses itself, to find a certificate or to refine an answer."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import scipy.sparse as sp

from ..runtime.parallel import Communicator
from .data.distributed import DistributedProblem
from .data.settings import Settings
from .engine import Engine


def plain(settings: Settings) -> Settings:
    """What the user chose for one problem's structure need not suit another's."""
    return replace(
        settings,
        method="predictor_corrector",
        formulation="reduced",
        preconditioner="auto",
        options=None,
    )


@contextmanager
def engine_for(comm: Communicator, parts: dict[str, Any], settings: Settings) -> Iterator[Engine]:
    """From this rank's rows of P and A, and its parts of the vectors."""
    with ExitStack() as stack:
        rows = {name: sp.csr_matrix(parts[name]).sorted_indices() for name in "PA"}
        problem = DistributedProblem.of_parts(comm, parts | rows)
        stack.callback(problem.destroy)
        engine = Engine(problem, settings)
        stack.callback(engine.destroy)
        yield engine
