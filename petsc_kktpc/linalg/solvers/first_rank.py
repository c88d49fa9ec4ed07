"""Factor on the first rank alone, where CHOLMOD there beats MUMPS on all of them."""

from typing import Any

import numpy as np

from ...limits import factor_memory
from ...runtime.capabilities import has_factor_package
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator
from ...runtime.stats import Stats
from ..cost.factoring import MUMPS, SIMPLICIAL, Backend, FactorSize, factor_work, usual_backend
from ..cost.level_structure import find_level_structure
from ..cost.machine import seconds

SMALL = 1000  # rows, of which even a dense factor costs less than a search of the graph
SOLVES = 10  # with each factor
MEMORY_SHARE = 0.15  # of a rank's, that the factor may take
# MUMPS's time falls as this power of the ranks: for its flops, and for all else.
FLOP_SCALING, OTHER_SCALING = 0.8, 0.4


def pays_to_gather(comm: Communicator, size: FactorSize, definite: bool) -> bool:
    """Collective."""
    alone = factor_work(size, usual_backend(size) if definite else SIMPLICIAL)
    spread, flops = factor_work(size._replace(flops=0), MUMPS), seconds(size.flops * MUMPS.flop)
    on_all = seconds(spread.numeric + SOLVES * spread.solve) / comm.size**OTHER_SCALING
    is_faster = (
        seconds(alone.numeric + SOLVES * alone.solve) < on_all + flops / comm.size**FLOP_SCALING
    )
    memory = MEMORY_SHARE * comm.min(factor_memory(comm.on_this_node()))
    return has_factor_package("cholmod") and is_faster and alone.bytes < memory


def expected_backend(comm: Communicator, size: FactorSize) -> Backend:
    """The one that will factor a definite matrix, if no option says otherwise. Collective."""
    is_alone = comm.size == 1 or pays_to_gather(comm, size, definite=True)
    return usual_backend(size, 1 if is_alone else comm.size)


def is_worth_gathering(comm: Communicator, rows: Rows, definite: bool) -> bool:
    size, entries = map(int, comm.sum([rows.count, rows.columns.size]))
    if size <= SMALL:
        return True
    return pays_to_gather(
        comm, find_level_structure(comm, rows).factor_size(size, entries), definite
    )


class FirstRankSolver:
    """`alone` is an inner solver for one rank, which keeps `stats`. Every method is collective."""

    def __init__(self, comm: Communicator, alone: Any, stats: Stats) -> None:
        self._comm, self._alone, self._stats = comm, alone, stats
        self._matrix: Matrix | None = None
        self._pattern: tuple[np.ndarray, np.ndarray] | None = None

    def factor(self, rows: Rows) -> tuple[float, float, str]:
        """The factor's entries, flops and maker. The errors are the inner solver's."""
        comm, alone, known = self._comm, self._alone, self._pattern
        if is_new := comm.any(known is None or not all(map(np.array_equal, known, rows))):
            self.destroy()
            self._counts, self._entries = np.array(
                comm.gather((rows.count, rows.columns.size))
            ).T.copy()
            lengths = comm.collect(np.diff(rows.indptr), self._counts)
            columns, self._pattern = comm.collect(rows.columns, self._entries), rows[:2]
        values = comm.collect(rows.values, self._entries)
        with comm.together():
            if comm.rank == 0:
                if is_new:
                    whole = Rows(np.r_[0, lengths.cumsum()], columns, values)
                    self._matrix = Matrix(alone.comm, whole, lengths.size)
                assert self._matrix is not None
                self._matrix.set_values(values)
                alone.factor(self._matrix.mat)
        return comm.broadcast((alone.nonzeros, alone.flops, self._stats.backend))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """For a vector, or for the columns of a block."""
        counts = self._counts * (rhs.shape[1] if rhs.ndim > 1 else 1)
        whole = self._comm.collect(rhs.ravel(), counts)
        if whole.size and rhs.ndim > 1:
            whole = self._alone.solve_block(whole.reshape(-1, rhs.shape[1])).ravel()
        elif whole.size:
            whole = self._alone.solve(whole)
        return self._comm.hand_out(whole, counts).reshape(rhs.shape)

    def destroy(self) -> None:
        self._alone.destroy()
        if self._matrix is not None:
            self._matrix.destroy()
        self._matrix = self._pattern = None
