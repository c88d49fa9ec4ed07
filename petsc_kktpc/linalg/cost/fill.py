"""Forecast the size of a factor from a pattern, and spend on that only what is at stake."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...runtime import mumps
from ...runtime.matrix import Rows
from ...runtime.orderings import has_dissection, has_minimum_degree
from ...runtime.parallel import Communicator
from .dissection import dissection
from .factoring import MUMPS, FactorSize, ordering_work
from .level_structure import LevelStructure
from .machine import seconds
from .ordering import is_ordered_whole, pattern_of, size_by_ordering

NEGLIGIBLE = 300  # rows, up to which even a dense factor costs less than a forecast would
QUICK = 2e5  # entries, below which an ordering is as quick as a search
MESH_DOUBT, DOUBT = 4, 10  # by which a search may overestimate the flops, on a mesh and elsewhere
LONG_COLUMN = 250  # flops for each entry. Past it METIS gains on AMD, by the root of their ratio


class Fill:
    """`size` is a lower bound at first. `sharpen` makes it a forecast, in up to two steps.

    A search of the graph raises the bound, and a symbolic analysis gives the forecast. `rows`
    gives this rank's part of the pattern when it is needed. All methods are collective.
    """

    def __init__(
        self,
        comm: Communicator,
        least: FactorSize,
        entries: float,
        rows: Callable[[], Rows],
        graph: Callable[[], LevelStructure] | None = None,
        may_dissect: bool = False,
    ) -> None:
        self._comm, self._rows, self._graph, self._may_dissect = comm, rows, graph, may_dissect
        self.size, self.entries = least, entries
        self.is_forecast = self.is_analysed = least.rows <= NEGLIGIBLE
        self.dissects = False  # whether the size is for nested dissection, or for minimum degree
        self._on_a_mesh: FactorSize | None = None

    def sharpen(self) -> None:
        graph, self._graph = self._graph, None
        if graph is None or (self.entries < QUICK and has_minimum_degree()):
            return self._order()
        found, (rows, nonzeros, flops) = graph(), self.size
        guess, is_mesh = found.factor_size(rows, self.entries), found.is_of_a_mesh(rows)
        doubt = MESH_DOUBT if is_mesh else DOUBT
        if is_mesh and self._may_dissect:
            self._on_a_mesh, self.dissects = guess, self._pays_to_dissect(guess)
            doubt = doubt if self.dissects else 1  # a flat mesh's time hardly depends on its flops
        least = _lessened(guess, doubt)
        self.size = FactorSize(rows, max(nonzeros, least.nonzeros), max(flops, least.flops))
        return None

    def forecast(self) -> FactorSize:
        while not self.is_forecast:
            self.sharpen()
        return self.size

    def _order(self) -> None:
        self.size = size = size_by_ordering(self._comm, pattern_of(self._rows(), self.size.rows))
        dissected = size
        if self._on_a_mesh is not None:
            gain = max(1.0, size.flops / size.nonzeros / LONG_COLUMN) ** 0.5
            dissected = min(_lessened(size, gain), self._on_a_mesh, key=lambda s: s.flops)
        self.dissects = self._may_dissect and self._pays_to_dissect(dissected)
        if self.dissects or not self.is_sure:
            self.size = min(size, dissected, key=lambda s: s.flops)
        self.is_forecast, self.is_analysed = True, not self.dissects

    @property
    def is_sure(self) -> bool:
        """Whether an analysis gives more than an upper bound, as a band or the ranks' parts do."""
        return has_minimum_degree() and is_ordered_whole(self._comm, self.entries)

    def _pays_to_dissect(self, size: FactorSize) -> bool:
        """METIS saves about as many flops as it leaves."""
        ordering = ordering_work(size.rows, self.entries, dissects=True)
        return seconds(size.flops * MUMPS.flop) > seconds(ordering)

    @cached_property
    def dissection(self) -> np.ndarray | None:
        """Each unknown's place, counted from 1, if METIS is at hand and pays."""
        if not (self._comm.size == 1 and self.dissects and has_dissection()):
            return None
        return dissection(self._rows())

    def analyse(self) -> None:
        """Find the size in the order that the factorisation would take."""
        self.forecast()
        if not self.is_analysed and mumps.is_callable() and self.dissection is not None:
            pattern = sp.coo_matrix(pattern_of(self._rows(), self.size.rows))
            row, column = ((k + 1).astype(np.int32) for k in (pattern.row, pattern.col))
            solver = mumps.Mumps(self.size.rows, symmetric=True)
            solver.set("icntl", 7, 1)  # the order is given
            if solver.run(mumps.ANALYSE, irn=row, jcn=column, perm_in=self.dissection) >= 0:
                self.size = self.size._replace(
                    nonzeros=solver.count(20), flops=solver.get("rinfog", 1)
                )
            solver.destroy()
        self.is_analysed = True

    def take(self, nonzeros: float, flops: float) -> None:
        """The true figures, from a factorisation."""
        self.size = FactorSize(self.size.rows, nonzeros, flops)
        self.is_forecast = self.is_analysed = True


def without_fill(rows: int, entries: float) -> FactorSize:
    return FactorSize(rows, entries / 2, entries)


def _lessened(size: FactorSize, factor: float) -> FactorSize:
    return FactorSize(size.rows, size.nonzeros / factor**0.5, size.flops / factor)
