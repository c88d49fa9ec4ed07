"""A factorisation of all of K with no pivoting, for a factor too sparse for dense kernels."""

import numpy as np

from ...runtime.capabilities import has_factor_package
from ..cost.factoring import SIMPLICIAL, Backend
from ..solvers.first_rank import pays_to_gather
from ..solvers.indefinite import own_context
from ..solvers.inner_solver import InnerSolver
from ..solvers.resources import Resources
from ..system.system import System
from .base import Needs, Recipe
from .direct import Direct, shifted

# Of S's diagonal. A larger shift shows in the answer, and a smaller one lets rounding errors grow.
SHIFT = 1e-10
LEAST_ROWS = 2000  # below them the saving is not worth a risk


class Unpivoted(Direct):
    """L D Lᵀ = [H Aᵀ; A −C − δ diag(S)]. That matrix is quasi-definite, so it has a factor in any
    order (Vanderbei, 1995). Plain loops then avoid what MUMPS pays for each front."""

    name, recipe, _iterations = "direct (no pivoting)", Recipe("full", "augmented"), 3

    def applies(self, system: System, needs: Needs) -> str | None:
        size, comm = system.properties.fill.size, system.comm
        if needs.barrier:
            is_alone = comm.size == 1 or pays_to_gather(comm, size, definite=False)
            suits = is_alone or not has_factor_package("mumps")
        else:
            suits = comm.size == 1 and size.rows > LEAST_ROWS and has_factor_package("mumps")
            suits = suits and needs.precision == "auto"
        return "the factor is very sparse" if suits else None

    def _backend(self) -> Backend:
        return SIMPLICIAL

    def _scale(self, system: System) -> None:
        """With no pivoting, scaling changes nothing."""

    def _factor(
        self, system: System, resources: Resources, scale: np.ndarray | None
    ) -> InnerSolver:
        context = own_context(resources)
        own_lu = {"pc_factor_mat_solver_type": "petsc", "pc_factor_zeropivot": "0"}
        defaults = {} if system.symmetric else own_lu | {"pc_factor_mat_ordering_type": "amd"}
        new = InnerSolver(
            system.comm, context, definite=False, defaults=defaults, symmetric=system.symmetric
        )
        solver, K = resources.analysed(new, shifted(system, resources, SHIFT))
        solver.factor(K.mat)
        return solver
