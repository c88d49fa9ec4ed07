"""Proximal terms ρ‖x − xₖ‖² and δ‖y − yₖ‖², centred on the current iterate.

They change the step but not the solution, and they keep the matrix nonsingular whatever the
free variables and dependent rows. The factors get larger terms than the operator where they
need them to be stable; the Krylov method makes up the difference.
"""

from ...linalg.system.regularization import Regularization
from ..data.parameters import PARAMETERS
from .selection import Choice

STEP = 100  # the most by which a term changes at once
AHEAD = 10  # a term is weakened until its effect is so many times below what is allowed


class ProximalRegularization(Regularization):
    """The preconditioner shifts its pivots through this same object. Once its greatest shift has
    failed, `strengthen` takes over, and the shifts start again from the least."""

    def __init__(self) -> None:
        super().__init__()
        self.balance = 1.0  # the size of the dual unknowns over that of the primal ones
        self._primal = self._dual = PARAMETERS.proximal_start
        self._boost = 1.0

    def in_operator(self) -> tuple[float, float]:
        return self._primal * self.balance, self._dual / self.balance

    def in_factors(self, choice: Choice) -> tuple[float, float]:
        floor = PARAMETERS.pivoted_floor if choice.pivoting else PARAMETERS.unpivoted_floor
        # The block that is kept in a Schur complement is never divided by.
        primal = self._boost * (PARAMETERS.pivoted_floor if choice.route == "primal" else floor)
        dual = self._boost * (PARAMETERS.pivoted_floor if choice.route == "schur" else floor)
        return max(self._primal, primal) * self.balance, max(self._dual, dual) / self.balance

    def weaken(self, dual_excess: float, primal_excess: float) -> None:
        """Each excess is how far a term's effect on a residual went past what is allowed."""
        least = PARAMETERS.proximal_least * self._boost
        self._primal = max(least, self._primal / min(max(AHEAD * dual_excess, 1), STEP))
        self._dual = max(least, self._dual / min(max(AHEAD * primal_excess, 1), STEP))

    def strengthen(self) -> bool:
        if self._boost >= PARAMETERS.greatest_boost:
            return False
        self._boost, self.level = STEP * self._boost, 0
        self._primal = max(STEP * self._primal, PARAMETERS.pivoted_floor * self._boost)
        self._dual = max(STEP * self._dual, PARAMETERS.pivoted_floor * self._boost)
        return True
