"""The Schur complement of H's diagonal, formed. PCFIELDSPLIT calls it selfp."""

from typing import NamedTuple

import numpy as np

from ....runtime import deadline
from ....runtime.context import SCHUR
from ....runtime.matrix import Rows, read_rows
from ....runtime.parallel import fetch, noise
from ...cost.factoring import FactorSize, factor_work
from ...cost.fill import Fill
from ...cost.machine import seconds
from ...cost.ordering import gram_pattern, pattern_of
from ...cost.work import Work, product
from ...solvers.first_rank import expected_backend
from ...solvers.multigrid import multigrid, multigrid_work
from ...solvers.resources import FACTORIZATION, SOR, Resources
from ...system.system import Solve, System
from ..base import APPROXIMATES, STRONGER, Estimate, Needs
from .formed import definite_solver, formed
from .matching import is_matched
from .part import SchurPart

FORMING = 8  # scattered, for each entry of S
SAMPLE = 100  # rows of S, whose entries are counted
SWEEP, MULTIGRID_SLOWDOWN = 3, 1.2  # a sweep of SOR in products; a cycle's cost in iterations
SOR_SUITS = 30  # up to this condition number the iterations grow by its root, and then by itself


class ColumnLengths(NamedTuple):
    longest: float  # of A
    pairs: float  # the sum of their squares


def _columns(system: System) -> Rows:
    """The pattern of Aᵀ. A lent system's blocks are not copied, and a host's dense columns stay
    out of S."""
    if system.is_lent:
        columns = fetch(system.comm, system.numbers_in_block(), system.column[system.at_entries])
        return Rows(np.searchsorted(system.at_entries, system.rows.indptr), columns, columns)
    rows = read_rows(system.At.mat, comm=system.comm)
    dense = system.properties.dense[system.primal]
    return rows.where(~rows.spread(dense)) if dense.any() else rows


def _column_lengths(system: System) -> ColumnLengths:
    counts = system.count_by_row(system.at_entries) if system.is_lent else None
    lengths = (np.diff(_columns(system).indptr) if counts is None else counts).astype(float)
    longest, pairs = system.comm.max_and_sum([lengths.max(initial=0)], [lengths @ lengths])
    return ColumnLengths(longest[0], pairs[0])


def column_lengths(system: System) -> ColumnLengths:
    return system.properties.of_pattern(_column_lengths)


def _sampled_entries(system: System) -> float:
    """Of A Aᵀ, from a sample of its rows. An entry to which two ranks add counts twice."""
    comm, columns = system.comm, pattern_of(_columns(system), system.m)
    chosen = np.flatnonzero(np.abs(noise(np.arange(system.m))) < SAMPLE / system.m)
    return comm.sum((columns[:, chosen].T.tocsr() @ columns).nnz) * system.m / max(chosen.size, 1)


def _entries(system: System) -> float:
    """Of S, about."""
    if system.is_lent:  # on a mesh half of the pairs of entries fall on the same place
        return min(column_lengths(system).pairs / 2, system.m**2) + system.m
    return system.properties.of_pattern(_sampled_entries) + system.C.nonzeros


def _schur_fill(system: System) -> Fill:
    comm, found = system.comm, system.properties

    def rows() -> Rows:
        deadline.require(comm, "forming S", modelled=seconds(Work(scattered=FORMING * entries)))
        return Rows.of(gram_pattern(comm, pattern_of(_columns(system), system.m), system.local_m))

    longest, entries = column_lengths(system).longest, _entries(system)
    clique = FactorSize(system.m, longest**2 / 2, longest**3 / 3)
    if system.is_lent:
        return Fill(comm, clique, entries, rows)
    return Fill(comm, clique, entries, rows, lambda: found.graph.of_marked(), may_dissect=True)


def schur_fill(system: System) -> Fill:
    return system.properties.of_pattern(_schur_fill)


class Selfp(SchurPart):
    """S ≈ A D⁻¹ Aᵀ + C. The `solver` is multigrid, SOR or a factor; with none, a measurement of
    the formed matrix chooses between the first two."""

    def __init__(self, solver: str = "") -> None:
        self._solver, self.name = solver, f"selfp under {solver}" if solver else "selfp"
        self.schur_types = ("formed",) if solver else ("formed", "root")
        self.robustness = STRONGER if solver == "a factor" else APPROXIMATES

    def needs_solver_of_h(self, system: System, needs: Needs) -> bool:
        return needs.schur_type == "auto" and system.user_schur is not None

    def applies(self, system: System, needs: Needs) -> bool:
        if not self._solver:
            return needs.schur_type != "auto"
        if self._solver == "a factor":
            return SCHUR not in needs.named
        suits = system.properties.s_is_like_laplacian == (self._solver == "multigrid")
        return not is_matched(system, needs) and suits

    def estimate(self, system: System, needs: Needs) -> Estimate:
        entries = _entries(system)
        forming = Work(scattered=FORMING * entries, sparse_flops=column_lengths(system).pairs)
        setup, cycle = multigrid_work(system.m, entries)
        if self._solver == "a factor":
            fill = schur_fill(system)
            backend = expected_backend(system.comm, fill.size)
            work = factor_work(fill.size, backend, entries, True, system.comm.size, fill.dissects)
            return Estimate(
                forming + work.numeric, work.solve, 1, work.analysis, work.bytes, fill=fill
            )
        if self._solver != "SOR":
            return Estimate(forming + setup, cycle, MULTIGRID_SLOWDOWN)
        condition = system.properties.s_condition
        slowdown = condition**0.5 if condition < SOR_SUITS else SOR_SUITS
        return Estimate(forming, SWEEP * product(system.m, entries), slowdown)

    def build(
        self, system: System, needs: Needs, resources: Resources, solve_h: Solve | None
    ) -> tuple[Solve, str]:
        options = {"multigrid": multigrid(light=True), "SOR": SOR, "a factor": FACTORIZATION}
        rows = formed(system, resources, 1 / system.properties.d)
        solve = definite_solver(system, resources, rows, options.get(self._solver))
        return solve, f"A inv(D) A' + C ({self.name})"
