"""What the solvers of H have in common. The user's options can turn one into any other."""

import numpy as np

from ....errors import FactorizationError
from ....runtime.context import PRIMAL
from ....runtime.matrix import Rows, read_rows
from ....runtime.parallel import fetch, norm_max
from ...solvers.resources import Resources
from ...system.properties import NO_ENERGY
from ...system.system import Solve, System
from ..base import Part
from .components import Components, find_components
from .regrouping import Regrouping

DIVERGENT = 1.5  # the growth of a rough residual in one cycle that shows multigrid to be useless
# In shares of what walls would do: the least eigenvalue that a singular H is given, and one that
# shows it to be singular.
NULL_SPACE_SHIFT, SINGULAR = 0.1, 1e-9
MULTIGRIDS = {"hypre": "multigrid (hypre)", "gamg": "multigrid (GAMG)"}


class Leading(Part):
    _splits_components = True  # under multigrid

    def _defaults(self, system: System) -> dict[str, str]:
        raise NotImplementedError

    def build(
        self, system: System, resources: Resources, added: Rows | None = None
    ) -> tuple[Solve, str]:
        """A solver for H + `added`, and its description. Raises FactorizationError."""
        comm, found, d = system.comm, system.properties, system.properties.d
        rows, hints = read_rows(system.H.mat, comm=comm), system.primal_hints
        defaults, given = self._defaults(system), resources.context.options_for(PRIMAL)
        chosen = given.get("pc_type", defaults.get("pc_type", "cholesky"))
        description, has_modes = MULTIGRIDS.get(chosen, chosen), bool(hints.near_null_space)
        # A factorisation or an inner iteration is meant for the whole of H.
        scalar = chosen in MULTIGRIDS and "ksp_type" not in given and self._splits_components
        scalar &= not (chosen == "gamg" and has_modes)
        if scalar:
            rows, text = _uncoupled(system, rows)
            description += text
        elif has_modes and chosen == "gamg":
            description += " with the near-null space"
        if added is not None:
            rows = Rows.of(rows.as_csr(system.n) + added.as_csr(system.n))
        if comm.any((d != system.h_diagonal).any()):
            rows = resources.plus_diagonal(rows, d - system.h_diagonal)
        symmetric = system.h_is_symmetric and (added is None or system.symmetric_constraints)
        matrix = resources.matrix(rows)

        def set_up() -> Solve:
            if scalar and added is not None and comm.size > 1:
                moved = Regrouping(resources, found.a_rows, system.local_n)
                inner = resources.solver(PRIMAL, moved.matrix(matrix), defaults, symmetric)
                return moved.solver(inner)
            return resources.solver(PRIMAL, matrix, defaults, symmetric, None if scalar else hints)

        solver = None if added is None and found.h_floats else set_up()
        if solver is None or (scalar and _blows_up(solver, system)):
            matrix.set_diagonal(matrix.diagonal() + NULL_SPACE_SHIFT / found.graph.depth**2 * d)
            solver, description = set_up(), description + ", shifted because it is singular"
        if not symmetric and not resources.context.names_type(PRIMAL):
            f = system.noise(primal=True)
            left = f - matrix.mult(solver(f * d**0.5, False)) / d**0.5
            after, before = comm.sum([left @ left, f @ f])
            if not after < DIVERGENT**2 * before:
                raise FactorizationError(f"{description} diverges on H")
        return solver, description


def _uncoupled(system: System, H: Rows) -> tuple[Rows, str]:
    """H without its noise and the couplings between components, and words for those."""
    comm, found = system.comm, system.properties

    def components(_: System) -> Components:
        return find_components(system, H, found.d, found.free)

    number, source, labels = found.of_pattern(components)
    keep = np.abs(H.values) > fetch(comm, NO_ENERGY * found.d, H.columns)
    if labels is None:
        return H.where(keep), ""
    keep &= H.spread(labels) == fetch(comm, labels, H.columns)
    return H.where(keep), f" on {number} components, found from {source}"


def _blows_up(solve: Solve, system: System) -> bool:
    """Whether a part of H floats, such as one component of a flow between slippery walls."""
    found = system.properties
    reach = norm_max(solve(found.d * found.free, False))
    return not system.comm.max(reach) < found.graph.depth**2 / SINGULAR
