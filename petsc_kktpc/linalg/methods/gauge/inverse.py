"""The null-space method for [H Aᵀ; A −C], where H G = 0."""

import numpy as np
from petsc4py import PETSc

from ....runtime.context import INNER_TOLERANCES
from ...solvers.resources import Resources
from ...system.blocks import Change
from ...system.system import System
from ..base import Form, Preconditioner
from .aggregation import hierarchy
from .cycle import EdgeCycle
from .gradient import Gradient, confirmed_gradient
from .iteration import conjugate_gradients
from .nodal import NodalSolver
from .spaces import Spaces, block

# CG on a singular H breaks down near the part of its right-hand side that L has left, which the
# coarsest level magnifies. So L is solved more accurately, by this factor and by the root of the
# contrast in H, but not past rounding.
MARGIN, ROUNDING = 1e-3, 1e-14
MOSTLY_GRADIENT, PROJECTIONS = 0.1, 3  # a projection that leaves less than this share is repeated
UNCHANGED = 1e-13  # a relative change in a product that is only rounding


class NullSpaceInverse(Preconditioner):
    """For a right-hand side (f, g), and L = A G:

        L p = Gᵀ f,    H v = f − Aᵀ p,    u = v + G L⁻¹ (g + C p − A v).

    If it `iterates`, CG solves with H and with L. Otherwise one cycle stands in for H, and L is
    factored, so it is a fixed, symmetric map. K is symmetric, so a transposed solve is the same.
    The definite form is block diagonal, and leaves the eigenvalues ±1 on the gradients.
    """

    def __init__(
        self, system: System, resources: Resources, gradient: Gradient, iterates: bool, form: Form
    ) -> None:
        comm, (is_edge, is_node) = system.comm, Spaces.of(system)
        self._comm, self._context, self._iterates = comm, resources.context, iterates
        self._edges, self._nodes, self._fixed = (
            np.flatnonzero(mask) for mask in (is_edge, is_node, system.fixed)
        )
        self._is_definite = form is Form.DIAG
        self._At = resources.own(block(system, is_edge, is_node))
        has_c = comm.any(system.diagonal[is_node].any())
        self._minus_c = resources.own(block(system, is_node, is_node)) if has_c else None
        self._G = resources.matrix(gradient.ends.rows(), self._nodes.size)
        self._Gt = resources.matrix(self._G.transposed_rows(), self._edges.size)
        self._nodal = NodalSolver(resources, self._Gt, self._At, iterates)
        levels = hierarchy(self._nodal.L, gradient.ends)
        self._cycle = resources.own(EdgeCycle(comm, resources.context, levels))
        self._curl, self._constraints = _marks(system)
        self._take_h(system, gradient)
        counts = self._edges.size, *(level.width for level in levels)
        sizes = ", ".join(str(comm.count(count)) for count in counts)
        self.description = (
            f"G: from {self._G.shape[1]} nodes to {self._G.shape[0]} edges",
            f"H: {'CG with' if iterates else 'one cycle of'} multigrid on {sizes} edges",
            f"A G: {'CG with multigrid' if iterates else 'a factor'}",
        )

    def _take_h(self, system: System, gradient: Gradient) -> None:
        is_edge = Spaces.of(system).is_edge
        comm, sizes = self._comm, system.diagonal[is_edge]
        self._cycle.set_up(block(system, is_edge, is_edge), gradient.shift)
        contrast = comm.max(sizes.max(initial=0)) / comm.min(sizes.min(initial=np.inf))
        self._margin = MARGIN / contrast**0.5
        nodal, whole = comm.sum([self._nodal.L.diagonal().sum(), sizes.sum()])
        self._balance = nodal / whole  # of the two fields' units
        self._fixed_diagonal = system.diagonal[self._fixed]

    def refresh(self, system: System, change: Change) -> bool:
        """A new reluctivity changes only H, so G, L and the coarse meshes are kept."""
        gradient = system.properties.remembered(confirmed_gradient)
        if gradient is None or (gradient.has_mass and self._iterates):
            return False
        curl, constraints = _marks(system)
        if self._differ(constraints, self._constraints):
            return False
        if self._differ(curl, self._curl):
            self._take_h(system, gradient)
            self._curl = curl
        return True

    def _differ(self, new: np.ndarray, old: np.ndarray) -> bool:
        return self._comm.any((np.abs(new - old) > UNCHANGED * np.abs(old)).any())

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        tolerance, cycle = self._context.tolerance or INNER_TOLERANCES[0], self._cycle
        p, load = self._multiplier(rhs[self._edges], max(self._margin * tolerance, ROUNDING))
        if self._iterates:
            u = conjugate_gradients(cycle.H, cycle.apply, load, tolerance)
        else:
            u = cycle.apply(load)
        g, diagonal = rhs[self._nodes], self._fixed_diagonal
        if self._is_definite:
            g, p = self._balance * self._nodal.L.mult(p), self._nodal.solve(g, 0) / self._balance
            diagonal = np.abs(diagonal)
        elif self._minus_c is not None:
            g -= self._minus_c.mult(p)
        potential = self._nodal.solve(g - self._At.mult_transpose(u), MARGIN * tolerance)
        x = np.empty(rhs.size)
        x[self._edges], x[self._nodes] = u + self._G.mult(potential), p
        x[self._fixed] = rhs[self._fixed] / diagonal
        return x

    def _multiplier(self, load: np.ndarray, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """It, and what it leaves of the load."""
        p = np.zeros(self._nodes.size)
        for _ in range(PROJECTIONS if self._iterates else 1):
            step = self._nodal.solve(self._Gt.mult(load), tolerance)
            p, load, before = p + step, load - self._At.mult(step), load
            if not self._comm.sum(load @ load - MOSTLY_GRADIENT**2 * (before @ before)) < 0:
                break
        return p, load

    def view(self, viewer: PETSc.Viewer) -> None:
        self._cycle.view(viewer)


def _marks(system: System) -> tuple[np.ndarray, np.ndarray]:
    """Products that show a change in H or the fixed rows, and one in Aᵀ or C."""
    probe = 2 + system.noise()
    is_node = Spaces.of(system).is_node
    return system.K.mult(probe * ~is_node), system.K.mult(probe * is_node)
