"""What the solvers of H have in common. The user's options can turn one into any other."""

from functools import partial

import numpy as np

from ....errors import FactorizationError
from ....runtime.context import PRIMAL
from ....runtime.matrix import Matrix, Rows
from ....runtime.parallel import fetch, norm_max
from ....runtime.subset import Subsets
from ...solvers.multigrid import for_stencil
from ...solvers.resources import Resources, incomplete
from ...system.hints import BlockHints
from ...system.properties import NO_ENERGY
from ...system.smoothness import relaxed_constant, rescale
from ...system.system import Solve, System
from ..base import Form, Part
from .components import Components, find_components
from .flux import flux_field
from .regrouping import Regrouping
from .sweep import Field, sweep

DIVERGENT = 1.5  # the growth of a rough residual in one cycle that shows multigrid to be useless
# In shares of what walls would do: the least eigenvalue that a singular H is given, and one that
# shows it to be singular.
NULL_SPACE_SHIFT, SINGULAR = 0.1, 1e-9
UNEVEN = 1.3  # times the busiest rank's work, that taking the components in turn may cost
MULTIGRIDS = {"hypre": "multigrid (hypre)", "gamg": "multigrid (GAMG)"}


class Leading(Part):
    _splits_components = True  # under multigrid

    def _defaults(self, system: System) -> dict[str, str]:
        raise NotImplementedError

    def build(
        self,
        system: System,
        resources: Resources,
        added: Rows | None = None,
        form: Form = Form.FULL,
    ) -> tuple[Solve, str]:
        """A solver for H + `added`, and its description. It is symmetric if H is, unless the form
        is triangular. Raises FactorizationError."""
        builder = _Builder(system, resources, defaults := self._defaults(system), added)
        given, hints = resources.context.options_for(PRIMAL), system.primal_hints
        chosen = given.get("pc_type", defaults.get("pc_type", "cholesky"))
        description = MULTIGRIDS.get(chosen, chosen)
        uses_modes = chosen == "gamg" and bool(hints.near_null_space)
        # A factorisation or an inner iteration is meant for the whole of H.
        is_cycle = chosen in MULTIGRIDS and "ksp_type" not in given
        if is_cycle and self._splits_components and not uses_modes:
            solve, text = builder.by_fields(in_turn=form is Form.UPPER)
        else:
            solve = builder.solver(system.h_rows(), np.arange(system.local_n), hints)
            text = " with the near-null space" * uses_modes
        return solve, description + text + ", shifted because it is singular" * builder.has_shifted


def components_of_h(system: System) -> Components:
    found = system.properties
    flux = found.remembered(flux_field)
    stiff = found.free if flux is None else found.free & ~flux
    return find_components(system, None, found.d, stiff)


class _Builder:
    """Makes solvers for diagonal blocks of H + `added`."""

    def __init__(
        self, system: System, resources: Resources, defaults: dict[str, str], added: Rows | None
    ) -> None:
        self._system, self._resources, self._added = system, resources, added
        self._symmetric = system.h_is_symmetric and (added is None or system.symmetric_constraints)
        self._defaults, self._is_first, self.has_shifted = defaults, True, False

    def by_fields(self, in_turn: bool) -> tuple[Solve, str]:
        """Multigrid sees neither H's noise, nor the couplings between components, nor a flux."""
        system, found = self._system, self._system.properties
        components = found.of_pattern(components_of_h)
        flux = found.remembered(flux_field) if self._added is None else None
        stiff = np.ones(system.local_n, bool) if flux is None else ~flux
        labels = np.zeros(stiff.size, np.int8) if components.labels is None else components.labels
        turns = self._turns(components, stiff) if in_turn else [stiff]
        in_k, floors = np.flatnonzero(system.is_primal), NO_ENERGY * found.d
        fields: list[Field] = []
        done = np.zeros(stiff.size, bool)
        with Subsets(system.comm, (system.own_h or system.K).rows, system.size) as of_k:
            if flux is not None:
                own = np.flatnonzero(flux)
                rows = of_k.block(in_k[own], in_k[own], floors=floors[own])
                options = incomplete(self._symmetric)
                solve = self._resources.solver(PRIMAL, rows, options, self._symmetric)
                fields.append(Field(own, solve, own[:0]))
                done = flux & (not self._symmetric)  # or else nothing depends on it
            for members in turns:
                own, earlier, coupling = np.flatnonzero(members), np.flatnonzero(done), None
                solve = self.solver(of_k.block(in_k[own], in_k[own], labels[own], floors[own]), own)
                if system.comm.any(earlier.size):
                    rows = of_k.block(in_k[own], in_k[earlier], floors=floors[earlier])
                    coupling = self._resources.matrix(rows, earlier.size)
                fields.append(Field(own, solve, earlier, coupling))
                done |= members
        text = f" on {components.number} components" + " in turn" * (len(turns) > 1)
        text = f"{text}, found from {components.source}" * (components.labels is not None)
        text += ", and an incomplete factor for a field like a mass matrix" * (flux is not None)
        return partial(sweep, fields) if len(fields) > 1 else fields[0].solve, text

    def _turns(self, components: Components, stiff: np.ndarray) -> list[np.ndarray]:
        """A mask for each component, or one for all if they cannot or should not be parted."""
        comm, labels, added = self._system.comm, components.labels, self._added
        if labels is None or len(components.common) < 2:
            return [stiff]
        if added is not None:
            crosses = added.spread(labels) != fetch(comm, labels, added.columns)
            if comm.any(added.values[crosses].any()):
                return [stiff]
        later = [stiff & (labels == label) for label in components.common[1:]]
        turns = [stiff & ~np.any(later, axis=0), *later]
        sizes = np.array([mask.sum() for mask in (stiff, *turns)])
        whole, *parts = comm.max(sizes)
        return turns if sum(parts) <= UNEVEN * whole and comm.sum(sizes).all() else [stiff]

    def solver(self, rows: Rows, own: np.ndarray, hints: BlockHints | None = None) -> Solve:
        """From H's block for these local unknowns. It is a scalar one unless there are `hints`."""
        system, resources, found = self._system, self._resources, self._system.properties
        comm, d, size = system.comm, found.d[own], system.comm.count(own.size)
        if self._is_first:  # all get the same options, so that one prefix can pin them
            lengths = np.diff(rows.indptr)[found.free[own]]
            entries, count = comm.sum([lengths.sum(), lengths.size])
            self._defaults = for_stencil(self._defaults, entries / max(count, 1))
            self._is_first = False
        if self._added is not None:
            with Subsets(comm, self._added, system.local_n) as added:
                rows = Rows.of(rows.as_csr(size) + added.block(own, own).as_csr(size))
        if comm.any((missing := d - system.h_diagonal[own]).any()):
            rows = resources.plus_diagonal(rows, missing)
        matrix, v = resources.matrix(rows), None
        if hints is None and self._added is not None and system.units is not None:
            # The smooth vectors of the bodies were found apart, and must now meet at the ties.
            noise = (system.noise(primal=True) * found.free)[own]
            rescale(matrix, v := relaxed_constant(comm, matrix.mult, matrix.diagonal(), noise))
            d = d * v**2
        solve = None if self._added is None and found.h_floats else self._set_up(matrix, own, hints)
        if solve is None or (hints is None and self._blows_up(solve, own)):
            matrix.set_diagonal(matrix.diagonal() + NULL_SPACE_SHIFT / found.graph.depth**2 * d)
            solve, self.has_shifted = self._set_up(matrix, own, hints), True
        if not self._symmetric and not resources.context.names_type(PRIMAL):
            f = system.noise(primal=True)[own]
            left = f - matrix.mult(solve(f * d**0.5, False)) / d**0.5
            after, before = comm.sum([left @ left, f @ f])
            if not after < DIVERGENT**2 * before:
                kind = self._defaults.get("pc_type", "cholesky")
                raise FactorizationError(f"{MULTIGRIDS.get(kind, kind)} diverges on H")
        return solve if v is None else lambda rhs, transposed: v * solve(v * rhs, transposed)

    def _set_up(self, matrix: Matrix, own: np.ndarray, hints: BlockHints | None) -> Solve:
        system, resources, defaults = self._system, self._resources, self._defaults
        if hints is not None or self._added is None or system.comm.size == 1:
            return resources.solver(PRIMAL, matrix, defaults, self._symmetric, hints)
        with Subsets(system.comm, system.properties.a_rows, system.local_n) as of_a:
            moved = Regrouping(resources, of_a.block(np.arange(system.local_m), own), own.size)
        inner = resources.solver(PRIMAL, moved.matrix(matrix), defaults, self._symmetric)
        return moved.solver(inner)

    def _blows_up(self, solve: Solve, own: np.ndarray) -> bool:
        """Whether a part floats, such as one component of a flow between slippery walls."""
        found = self._system.properties
        reach = norm_max(solve((found.d * found.free)[own], False))
        return not self._system.comm.max(reach) < found.graph.depth**2 / SINGULAR
