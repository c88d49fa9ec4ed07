"""A factorisation of all of K, in double precision and with pivoting."""

import math

import numpy as np

from ...runtime.capabilities import has_factor_package
from ...runtime.matrix import Matrix
from ..cost.factoring import MUMPS, SIMPLICIAL, Backend, factor_work
from ..solvers.indefinite import factor_with_pivoting, solving_with
from ..solvers.inner_solver import InnerSolver
from ..solvers.mumps_solver import AMF, METIS, QAMD, MumpsSolver
from ..solvers.resources import Resources
from ..system.regularization import UNPIVOTED_SHIFT
from ..system.system import System
from .base import BARRIER_SOLVES, FACTORS_K, Estimate, Method, Needs, Preconditioner, Recipe

UNBALANCED = 14  # binary orders between the sizes of A and H, well within what MUMPS copes with


class Direct(Method):
    """P K Pᵀ = L D Lᵀ, or L U. Without MUMPS's pivoting, the zeros on K's diagonal are shifted."""

    name = strategy = "direct"
    route, robustness, suits_barrier = "augmented", FACTORS_K, True
    recipe = Recipe("full", "augmented", pivoting=True)
    _single, _iterations = False, 1

    def applies(self, system: System, needs: Needs) -> str | None:
        if needs.barrier and not has_factor_package("mumps"):  # the unpivoted one is then the same
            return None
        if needs.exact:
            return "the Krylov method applies the preconditioner only once"
        return "it is predicted to be the cheapest"

    def _backend(self) -> Backend:
        return MUMPS if has_factor_package("mumps") else SIMPLICIAL

    def estimate(self, system: System, needs: Needs) -> Estimate:
        fill, is_exact = system.properties.fill, self._iterations == 1
        shape = fill.entries, system.symmetric, system.comm.size, fill.dissects
        work = factor_work(fill.size, self._backend(), *shape)
        iterations = BARRIER_SOLVES if needs.barrier else self._iterations
        return Estimate(
            *(work.numeric, work.solve, iterations, work.analysis, work.bytes),
            is_exact=is_exact,
            is_fixed=is_exact or needs.barrier,  # the others' rounding is too coarse to be linear
            is_symmetric=True,
            fill=fill,
        )

    def _controls(self, system: System) -> dict[str, float]:
        found = system.properties
        # PORD, the dissection of last resort, ends the process on a dense graph.
        is_safe = found.fill.dissects and found.graph.is_of_a_mesh(system.K.shape[0])
        ordering = QAMD if found.dense_count else METIS if is_safe else AMF
        # Ordering pairs of unknowns takes time, and pays only where H has zeros on its diagonal.
        pairs = 0 if found.zeros_in_h else 1
        return {"icntl_7": ordering, "icntl_12": pairs}

    def _scale(self, system: System) -> np.ndarray | None:
        """Powers of two that bring the diagonals of H and S to 1 on average, if they are far from
        it. MUMPS's own scaling cannot see past the zero block, and takes H's pivots for zeros."""
        if not (system.m and system.symmetric_constraints):  # or S's diagonal says nothing of units
            return None
        orders, free = np.log2(system.properties.scales), ~system.fixed
        masks = free & system.is_primal, free & ~system.is_primal
        totals = system.comm.sum([(orders[mask].sum(), mask.sum()) for mask in masks])
        primal, dual = (round(total / max(count, 1)) for total, count in totals)
        if abs(primal - dual) < UNBALANCED:
            return None
        return np.exp2(np.select(masks, (primal, dual), orders.round()))

    def build(self, system: System, needs: Needs, resources: Resources) -> Preconditioner:
        scale = self._scale(system)
        system.drop_blocks()
        solver = self._factor(system, resources, scale)
        solve = solving_with(resources, solver, system.symmetric, scale)
        built = Preconditioner(solve, f"K: {resources.context.stats.backend}")
        built.is_reusable, built.has_outliers = True, self._iterations > 1
        return built

    def _factor(
        self, system: System, resources: Resources, scale: np.ndarray | None
    ) -> InnerSolver | MumpsSolver:
        found, fill = system.properties, system.properties.fill
        solver = factor_with_pivoting(
            *(resources, system.K, self._controls(system), system.symmetric, self._single, scale),
            order=lambda: None if found.zeros_in_h else fill.dissection,
            unpivoted=lambda: shifted(system, resources, UNPIVOTED_SHIFT),
            expected_flops=fill.size.flops if fill.is_forecast else math.inf,
        )
        if isinstance(solver, MumpsSolver):
            fill.take(solver.nonzeros, solver.flops)
        elif solver.pivots:
            triangles = 1 if system.symmetric else 2
            fill.take(solver.nonzeros / triangles, solver.flops / triangles)
        return solver


def shifted(system: System, resources: Resources, shift: float) -> Matrix:
    """K with no zero on its diagonal: S's moves by that share, and so do the zeros of H's."""
    found = system.properties
    on_h = np.where(system.h_diagonal == 0, found.d, 0.0)
    added = shift * system.joined(on_h, -found.s if system.m else 0.0)
    return resources.matrix(resources.plus_diagonal(system.K.rows, added))
