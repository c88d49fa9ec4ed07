"""The two-level constraint preconditioner, on the linear elements inside quadratic ones."""

import os
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...runtime import kernels
from ...runtime.capabilities import has_factor_package
from ...runtime.matrix import Matrix, Rows, read_rows
from ...runtime.orderings import has_dissection
from ...runtime.parallel import fetch
from ..cost.dissection import dissection
from ..cost.factoring import MUMPS, SINGLE_MUMPS, FactorSize, factor_work
from ..cost.work import Work, product
from ..nodal.linear_part import NESTED, LinearPart, nested_share
from ..nodal.smoother import Smoother
from ..nodal.transfer import Transfer
from ..solvers.indefinite import (
    METIS,
    PIVOT_THRESHOLD,
    QAMD,
    SCALED,
    factor_with_pivoting,
    has_single_precision,
    solving_with,
)
from ..solvers.resources import Resources
from ..system.system import Solve, System
from .base import (
    FACTORS_A_BLOCK,
    MEASURING,
    STRONGER,
    Estimate,
    Form,
    Method,
    Needs,
    Preconditioner,
    least_for_iterating,
)
from .leading.components import find_components
from .single_precision import LEAST_FLOPS

ITERATIONS, PER_SKEWNESS = 20, 40  # until every field is right; more for a skew part as large as H
# A smoother that leaves more than this of an error in the fine unknowns is too weak. So is
# Gauss–Seidel past this skewness.
SLOW, CONVECTIVE = 0.8, 0.15
SOFTNESS = {False: 1.3, True: 3.0}  # ω, by whether Gauss–Seidel was too weak
SLENDER = 2.0  # compact pieces of the graph, from which on long waves need all of A_f D⁻¹ A_fᵀ
# For an entry of K: scattered to find the structure and to set up, streamed in a cycle, and bytes.
FINDING, SETUP, CYCLE, BYTES = 1.5, 2.5, 1.0, 12
FINDING_ROW, CYCLE_ROW = 100, 40  # the first and the third, for a row
SURFACE = 2 / 3  # a separator grows as this power of the unknowns
COARSE_ENTRIES = 0.12  # of K's


def _labels(system: System) -> np.ndarray | None:
    comm, found = system.comm, system.properties
    components = find_components(system, read_rows(system.H.mat, comm=comm), found.d, found.free)
    system.drop_blocks()
    if components.labels is None:
        return None
    names, counts = np.unique(components.labels, return_counts=True)
    names, counts = (np.concatenate(comm.gather(a[counts > 1])) for a in (names, counts))
    names, places = np.unique(names, return_inverse=True)
    common = names[np.argsort(-np.bincount(places, counts))[: components.number]]
    is_named = components.labels[:, None] == common
    return system.joined(np.where(is_named.any(axis=1), is_named.argmax(axis=1), -1), -1)


def _linear_part(system: System) -> LinearPart | None:
    if nested_share(system) < NESTED or not system.comm.min(kernels.library() is not None):
        return None
    part = LinearPart(system, lambda: _labels(system))
    return part if part.share > NESTED else None


def _coarse_order(system: System) -> list[np.ndarray]:
    """A place for it, which lasts as long as the pattern."""
    return []


class TwoLevel(Method):
    """y = K_c⁻¹ Pᵀ r, and then x = P y + B (r − K P y), with

        K_c = [PᵀHP  PᵀAᵀ;  AP  −C − ω A_f D⁻¹ A_fᵀ]

    P interpolates from the mesh's vertices and keeps every multiplier. The other unknowns f have the
    diagonal D, and their term makes the linear elements stable. B is one step of a smoother on H.
    """

    name, strategy, robustness = "two levels", "two_level", FACTORS_A_BLOCK
    _single = False

    def least_work(self, system: System, needs: Needs) -> Work:
        return 0.7 * least_for_iterating(system)

    def applies(self, system: System, needs: Needs) -> str | None:
        if needs.form is not Form.UPPER or not has_factor_package("mumps"):
            return None
        if needs.strategy == "auto" and (needs.named or system.properties.h_is_like_mass):
            return None
        if (part := system.properties.of_pattern(_linear_part)) is None:
            return None
        return f"{part.share:.0%} of the primal unknowns lie between vertices, as in quadratic elements"

    def _may_lump(self, system: System) -> bool:
        return False

    def _coarse_size(self, system: System) -> FactorSize:
        """From K's own separator. The multipliers' term reaches across two layers of them."""
        part, graph = self._part(system), system.properties.graph
        kept, size = 1 - part.share, system.K.shape[0]
        multipliers = 2 * system.m / size / kept ** (1 - SURFACE) * (not self._may_lump(system))
        coarse = graph._replace(separator=graph.separator * min(kept**SURFACE + multipliers, 1))
        return coarse.factor_size(part.coarse_size, COARSE_ENTRIES * system.K.nonzeros)

    def _part(self, system: System) -> LinearPart:
        part = system.properties.of_pattern(_linear_part)
        assert part is not None
        return part

    def _coarse_estimate(self, system: System) -> Estimate:
        shape = COARSE_ENTRIES * system.K.nonzeros, system.symmetric, system.comm.size
        backend = SINGLE_MUMPS if self._single else MUMPS
        work = factor_work(self._coarse_size(system), backend, *shape)
        return Estimate(work.numeric, work.solve, 1, work.analysis, work.bytes)

    def estimate(self, system: System, needs: Needs) -> Estimate:
        rows, entries, coarse = system.K.shape[0], system.K.nonzeros, self._coarse_estimate(system)
        iterations = ITERATIONS + PER_SKEWNESS * min(system.skewness, 1.0)
        return Estimate(
            coarse.setup + Work(scattered=SETUP * entries),
            coarse.application + product(0, CYCLE_ROW * rows + CYCLE * entries),
            coarse.iterations * iterations,
            MEASURING + coarse.analysis + Work(scattered=FINDING_ROW * rows + FINDING * entries),
            coarse.bytes,
            is_fixed=not self._single,
        )

    def build(self, system: System, needs: Needs, resources: Resources) -> Preconditioner:
        part, found = self._part(system), system.properties
        system.drop_blocks()
        smoother = Smoother(resources, part.layout(system), system.K, found.scales, system.fixed)
        if not (is_hard := system.skewness > CONVECTIVE):
            smoother.factor(None)
            is_hard = not smoother.contraction(part.is_fine) < SLOW
        if os.environ.get("DBG"): print("skew", system.skewness, "pieces", found.graph.pieces, "pred", self._coarse_size(system), "share", part.share, "gs", system.skewness <= CONVECTIVE and smoother.contraction(part.is_fine))
        if os.environ.get("HARD"): is_hard = os.environ["HARD"] == "1"; smoother.factor(None)
        if is_hard:
            smoother.factor_stably(fills=True)
        transfer = Transfer(resources, system.K, part.P, part.coarse.size)
        lumps = self._may_lump(system) and not is_hard
        coarse = transfer.take_coarse()
        if system.m:
            coarse = coarse - _stabilization(system, resources, part, SOFTNESS[is_hard], lumps)
        solve, text = self._coarse_solver(system, resources, resources.matrix(Rows.of(coarse)))
        built = Preconditioner(
            transfer.cycle(solve, smoother),
            f"coarse level: {part.coarse_size} unknowns at vertices and in constraints, by {text}",
            f"smoother: {smoother.description}",
        )
        built.is_reusable, built.has_outliers = True, False
        return built

    def _coarse_solver(self, system: System, resources: Resources, K: Matrix) -> tuple[Solve, str]:
        found = system.properties
        scale = np.exp2(np.log2(found.scales[self._part(system).coarse]).round())
        is_mesh = found.graph.is_of_a_mesh(system.K.shape[0]) and not found.dense_count
        controls: dict[str, Any] = {"icntl_7": METIS if is_mesh else QAMD, "icntl_12": 1}
        controls |= {"cntl_1": PIVOT_THRESHOLD} | (SCALED if system.symmetric else {})

        def order() -> np.ndarray | None:
            if not (known := found.of_pattern(_coarse_order)) and is_mesh and has_dissection():
                known.append(dissection(K.rows))
            return known[0] if known else None

        symmetric = system.symmetric
        solver = factor_with_pivoting(resources, K, controls, symmetric, self._single, scale, order)
        if os.environ.get("DBG"): print("true", solver.nonzeros, solver.flops/1e9, K.nonzeros / system.K.nonzeros)
        return solving_with(resources, solver, symmetric, scale), resources.context.stats.backend


class QuickTwoLevel(TwoLevel):
    """The coarse factor is in single precision. For a discontinuous multiplier in a compact domain,
    it keeps only the diagonal of A_f D⁻¹ A_fᵀ."""

    name, robustness, _single = "two levels (single precision)", STRONGER, True

    def applies(self, system: System, needs: Needs) -> str | None:
        if not (needs.may_vary and needs.precision == "auto" and has_single_precision(system.comm)):
            return None
        reason = super().applies(system, needs)
        return reason if reason and TwoLevel()._coarse_size(system).flops > LEAST_FLOPS else None

    def _may_lump(self, system: System) -> bool:
        """A discontinuous multiplier acts in one cell, and so has a shorter row than most."""
        is_discontinuous = system.A.nonzeros * system.n < system.h_nonzeros * system.m
        return is_discontinuous and system.properties.graph.pieces < SLENDER


def _stabilization(
    system: System, resources: Resources, part: LinearPart, softness: float, lumps: bool
) -> sp.csr_matrix:
    """This rank's rows of ω A_f D⁻¹ A_fᵀ, in the numbering of the coarse level."""
    comm, found = system.comm, system.properties
    weights = softness * part.is_fine[system.primal] / found.d
    own = np.zeros(system.local_m)
    if lumps:
        rows = Rows(np.zeros(own.size + 1, int), np.zeros(0, int), np.zeros(0))
        own = found.schur_diagonal(weights)
    else:
        rows = resources.product(system.A.mat, read_rows(system.At.mat, comm=comm), weights)
        system.drop_blocks()
        if found.constant_is_free:  # one multiplier is pinned, since the factor would be singular
            first = np.flatnonzero(found.ordinary_rows)[:1]
            own[first] = found.s[first] * (comm.offset(first.size) == 0)
    numbers = np.full(system.size, -1)
    numbers[part.coarse] = np.arange(part.coarse.size)
    first, local = comm.offset(part.coarse.size), numbers[system.dual]
    row = np.r_[rows.spread(local), local]
    column = np.r_[fetch(comm, local + first, rows.columns), local + first]
    values = np.r_[rows.values, own]
    is_kept = values != 0
    shape = part.coarse.size, part.coarse_size
    return sp.csr_matrix((values[is_kept], (row[is_kept], column[is_kept])), shape)
