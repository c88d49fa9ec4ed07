"""The two-level constraint preconditioner, on the linear elements inside quadratic ones."""

import numpy as np

from ...runtime import kernels
from ...runtime.capabilities import has_factor_package
from ...runtime.matrix import Matrix, Rows
from ..cost.factoring import MUMPS, SINGLE_MUMPS, FactorSize, factor_work
from ..cost.work import Work, product
from ..nodal.coarse_level import factored, multipliers_term
from ..nodal.linear_part import NESTED, LinearPart, nested_share
from ..nodal.smoother import SHIFTS, Smoother
from ..nodal.transfer import Transfer
from ..solvers.indefinite import has_single_precision
from ..solvers.resources import Resources
from ..system.system import Solve, System
from .base import (
    FACTORS_A_BLOCK,
    MEASURING,
    Estimate,
    Form,
    Method,
    Needs,
    Preconditioner,
    whole_work,
)
from .leading.components import find_components
from .single_precision import LEAST_FLOPS

ITERATIONS, PER_SKEWNESS = 20, 80  # until every field is right; more for a skew part as large as H
# Gauss–Seidel is too weak if a step leaves this much of an error in the fine unknowns, as on flat
# cells, or past this skewness.
SLOW, CONVECTIVE = 0.75, 0.15
SOFTNESS = {False: 1.3, True: 2.5}  # ω, by whether Gauss–Seidel is too weak
# A row's Péclet number, times these, adds to its smoother's shift and to its entry of D.
SHIFTING, STIFFENING = 15.0, 3.0
SLENDER = 2.0  # compact pieces of the graph, from which on long waves need all of A_f D⁻¹ A_fᵀ
# For a row and for an entry: scattered to find the levels and to set up, and streamed in a cycle.
FINDING, SETUP, CYCLE = (60, 1.0), (30, 1.5), (40, 0.8)
SURFACE = 2 / 3  # a separator grows as this power of the unknowns
COARSE_ENTRIES = 0.12  # of K's


def _labels(system: System) -> np.ndarray | None:
    """Each unknown's component, counted from 0, or -1."""
    components = find_components(system, None, system.properties.d, system.properties.free)
    if components.labels is None or not components.common:
        return None
    is_named = components.labels[:, None] == np.array(components.common)
    return system.joined(np.where(is_named.any(axis=1), is_named.argmax(axis=1), -1), -1)


def find_linear_part(system: System) -> LinearPart | None:
    if nested_share(system) < NESTED or system.comm.any(kernels.library() is None):
        return None
    part = LinearPart(system, lambda: _labels(system))
    return part if part.share > NESTED else None


def linear_part(system: System) -> LinearPart:
    part = system.properties.of_pattern(find_linear_part)
    assert part is not None
    return part


def _is_discontinuous(system: System) -> bool:
    """Whether a multiplier acts in one cell, and so has a shorter row than most."""
    return system.A.nonzeros * system.n < system.h_nonzeros * system.m


def _peclet_numbers(system: System) -> np.ndarray:
    """About the length of each row of H's skew part, over its diagonal entry."""
    K, scales = system.K, system.properties.scales * system.is_primal
    probes = (scales * np.roll(system.noise(), shift) for shift in range(2))
    return scales * np.hypot(*(K.mult(x) - K.mult_transpose(x) for x in probes)) / 8**0.5


class TwoLevel(Method):
    """y = K_c⁻¹ Pᵀ r, and then x = P y + B (r − K P y), with

        K_c = [PᵀHP  PᵀAᵀ;  AP  −C − ω A_f D⁻¹ A_fᵀ]

    P interpolates from the mesh's vertices and keeps every multiplier. The other unknowns f have
    the diagonal D, and their term makes the linear elements stable. B is a step of a smoother on H.
    """

    name, strategy, robustness = "two levels", "two_level", FACTORS_A_BLOCK
    _has_outliers = False
    supersedes = True  # no measurement tells beforehand whether multigrid on H would do as well

    def least_work(self, system: System, needs: Needs) -> Work:
        return whole_work(system, self._with(system, Estimate(), ITERATIONS))

    def applies(self, system: System, needs: Needs) -> str | None:
        if needs.form is not Form.UPPER or not has_factor_package("mumps"):
            return None
        if needs.strategy == "auto" and (needs.named or system.properties.h_is_like_mass):
            return None
        if (part := system.properties.of_pattern(find_linear_part)) is None:
            return None
        return f"{part.share:.0%} of H's unknowns lie between vertices, as with quadratic elements"

    def _may_lump(self, system: System) -> bool:
        """A discontinuous multiplier's term makes the factor ten times as dear, and in a compact
        domain its diagonal does as well."""
        found = system.properties
        return found.of_pattern(_is_discontinuous) and found.graph.pieces < SLENDER

    def _coarse_size(self, system: System) -> FactorSize:
        """From K's own separator. The multipliers' term reaches across two layers of them."""
        part, graph = linear_part(system), system.properties.graph
        kept, size = 1 - part.share, system.K.shape[0]
        multipliers = 2 * system.m / size / kept ** (1 - SURFACE) * (not self._may_lump(system))
        coarse = graph._replace(separator=graph.separator * min(kept**SURFACE + multipliers, 1))
        return coarse.factor_size(part.coarse_size, COARSE_ENTRIES * system.K.nonzeros)

    def _is_single(self, system: System, needs: Needs) -> bool:
        is_allowed = (
            needs.may_vary and needs.precision == "auto" and has_single_precision(system.comm)
        )
        return is_allowed and self._coarse_size(system).flops > LEAST_FLOPS

    def _coarse_estimate(self, system: System, needs: Needs) -> Estimate:
        is_single, entries = self._is_single(system, needs), COARSE_ENTRIES * system.K.nonzeros
        size, backend = self._coarse_size(system), SINGLE_MUMPS if is_single else MUMPS
        work = factor_work(size, backend, entries, system.symmetric, system.comm.size)
        return Estimate(
            work.numeric, work.solve, 1, work.analysis, work.bytes, False, not is_single
        )

    def _with(self, system: System, coarse: Estimate, iterations: float) -> Estimate:
        size, entries = system.K.shape[0], system.K.nonzeros
        finding, setup, cycle = (a * size + b * entries for a, b in (FINDING, SETUP, CYCLE))
        return coarse._replace(
            setup=coarse.setup + Work(scattered=setup),
            application=coarse.application + product(0, cycle),
            iterations=coarse.iterations * iterations,
            analysis=coarse.analysis + MEASURING + Work(scattered=finding),
        )

    def estimate(self, system: System, needs: Needs) -> Estimate:
        iterations = ITERATIONS + PER_SKEWNESS * min(system.skewness, 1.0)
        return self._with(system, self._coarse_estimate(system, needs), iterations)

    def build(self, system: System, needs: Needs, resources: Resources) -> Preconditioner:
        part, found = linear_part(system), system.properties
        layout, K = part.layout(system), system.K
        smoother = Smoother(resources, layout, K, found.scales, system.fixed, system.h_is_symmetric)
        is_hard, peclet = system.skewness > CONVECTIVE, np.zeros(system.size)
        if is_hard:
            peclet = _peclet_numbers(system)
        else:
            smoother.relax()
            is_hard = not smoother.contraction(part.is_fine) < SLOW
        if is_hard:
            smoother.factor(True, SHIFTS, 1 + SHIFTING * peclet)
        transfer = Transfer(resources, K, part.P, part.coarse.size)
        coarse = transfer.take_coarse()
        if system.m:
            weights = SOFTNESS[is_hard] * part.is_fine / (1 + STIFFENING * peclet)
            lumps = self._may_lump(system) and not is_hard
            coarse = coarse - multipliers_term(system, resources, part, weights, lumps)
        system.drop_blocks("A")
        coarse = resources.matrix(Rows.of(coarse))
        solve, text = self._coarse_solver(system, needs, resources, coarse)
        built = Preconditioner(
            transfer.cycle(solve, smoother),
            f"coarse level: {part.coarse_size} unknowns at vertices and in constraints, by {text}",
            f"smoother: {smoother.description}",
        )
        built.is_reusable, built.has_outliers = True, self._has_outliers
        return built

    def _coarse_solver(
        self, system: System, needs: Needs, resources: Resources, K: Matrix
    ) -> tuple[Solve, str]:
        is_single = self._is_single(system, needs)
        solve = factored(system, resources, linear_part(system), K, is_single)
        return solve, resources.context.stats.backend
