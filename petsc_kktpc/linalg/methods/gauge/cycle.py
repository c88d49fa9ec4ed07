"""Multigrid for a curl-curl operator, on vectors that are orthogonal to the gradients.

So it needs no smoother for those, and no coordinates.
"""

import numpy as np
from petsc4py import PETSc

from ....errors import FactorizationError
from ....runtime.context import FACTOR, PRIMAL, Context
from ....runtime.matrix import Operator
from ....runtime.parallel import Communicator, noise, wrap
from ...solvers.resources import FACTORIZATION, Resources
from ...system.system import Solve
from .aggregation import Level
from .iteration import Map, largest_eigenvalue

# An interpolated field is all steps, with too much energy, so a coarse correction falls short.
# Below 2 the cycle stays definite.
OVERCORRECTION = 1.8
MUCH_COARSER = 3  # times, that a level must be for a second visit to cost little
# Shares of the diagonal that are added. The first makes the coarsest matrix definite, without
# magnifying rounding errors along the gradients. The others are tried in turn for the smoother.
NULL_SPACE_SHIFT, SMOOTHER_SHIFTS = 1e-5, (0.06, 0.25, 1.0, 4.0)
# Of the smoother times H, the largest eigenvalue must stay below 2. It is damped to the first of
# these, and past the second a larger shift does better.
OVERSHOOT, UNSTABLE = 1.6, 2.5
INCOMPLETE = {"pc_type": "ilu", "pc_factor_zeropivot": "0"}
# The factor must outlast the shift, which is taken off the matrix again.
BLOCKS = {"pc_type": "bjacobi", "sub_ksp_reuse_preconditioner": "true"}


class EdgeCycle:
    """A symmetric W-cycle, which `set_up` makes for one H after another. Collective."""

    H: Operator
    apply: Map

    def __init__(self, comm: Communicator, context: Context, levels: list[Level]) -> None:
        self._comm, self._levels, self._resources = comm, levels, Resources(comm, context)

    def set_up(self, H: Operator, shift: np.ndarray | None) -> None:
        """It takes H over, and adds any `shift` to its diagonal. Raises FactorizationError."""
        self._resources.release(keep_analyses=True)
        self.H = self._resources.own(H)
        if shift is not None:
            _set_diagonal(H, H.diagonal_or_zero() + shift)
        self.apply = self._cycle(H, self._levels, H.diagonal_or_zero())

    def _cycle(self, H: Operator, levels: list[Level], sizes: np.ndarray) -> Map:
        """`sizes` is H's diagonal as it would be if no terms had cancelled."""
        smooth, resources = self._smoother(H, sizes), self._resources
        if not levels:
            return smooth
        P, later = resources.matrix(levels[0].rows, levels[0].width), levels[1:]
        HP = resources.own(Operator(self._comm, H.mat.matMult(P.mat)))
        Pt = resources.matrix(P.transposed_rows(), P.local_rows)
        coarse = resources.own(Operator(self._comm, Pt.mat.matMult(HP.mat)))
        sizes = resources.own(Pt.with_values(np.abs(Pt.rows.values))).mult(sizes)
        visit = self._cycle(coarse, later, sizes) if later else self._factor(coarse, sizes)
        visits_twice = later and P.shape[0] > MUCH_COARSER * P.shape[1]

        def apply(rhs: np.ndarray) -> np.ndarray:
            x = smooth(rhs)
            residual = rhs - H.mult(x)
            restricted = Pt.mult(residual)
            correction = visit(restricted)
            if visits_twice:
                correction += visit(restricted - coarse.mult(correction))
            correction *= OVERCORRECTION
            residual -= HP.mult(correction)
            x += P.mult(correction)
            x += smooth(residual)
            return x

        return apply

    def _factor(self, H: Operator, sizes: np.ndarray) -> Map:
        _set_diagonal(H, H.diagonal_or_zero() + NULL_SPACE_SHIFT * sizes)
        return _damped(self._resources.solver(FACTOR, H.mat, FACTORIZATION), 1.0)

    def _smoother(self, H: Operator, sizes: np.ndarray) -> Map:
        """An incomplete factor on each rank, with the least shift whose sweeps converge."""
        diagonal, options = H.diagonal_or_zero(), INCOMPLETE
        if self._comm.size > 1:
            options = BLOCKS | {f"sub_{name}": value for name, value in options.items()}
        start = H.mult(sizes**-0.5 * noise(np.arange(*H.mat.getOwnershipRange())))
        for share in SMOOTHER_SHIFTS:
            _set_diagonal(H, (1 + share) * diagonal + NULL_SPACE_SHIFT * sizes)
            solve = self._resources.solver(PRIMAL, H, options)
            _set_diagonal(H, diagonal)
            if (largest := largest_eigenvalue(H, _damped(solve, 1.0), start)) < UNSTABLE:
                return _damped(solve, min(1.0, OVERSHOOT / largest))
            self._resources.solvers.pop()[1].destroy()
        raise FactorizationError("no incomplete factor of H is stable")

    def view(self, viewer: PETSc.Viewer) -> None:
        for _, solver in self._resources.solvers:
            solver.view(viewer)

    def destroy(self) -> None:
        self._resources.release()


def _damped(solve: Solve, factor: float) -> Map:
    return lambda rhs: factor * solve(rhs, False)


def _set_diagonal(H: Operator, diagonal: np.ndarray) -> None:
    vector = wrap(diagonal, H.comm)
    H.mat.setDiagonal(vector)
    vector.destroy()
