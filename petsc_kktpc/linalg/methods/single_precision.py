"""A factorisation of all of K in single precision, which the Krylov method refines."""

import numpy as np

from ...runtime import mumps
from ...runtime.capabilities import has_factor_package, has_mixed_precision
from ...runtime.context import Context
from ..cost.factoring import SINGLE_MUMPS, Backend
from ..solvers.inner_solver import InnerSolver
from ..solvers.resources import Resources
from ..system.system import System
from .base import Needs
from .direct import Direct

LEAST_FLOPS = 5e8  # below them the saving is not worth a risk
# From so many flops on, fronts are large enough for low rank to pay. It then drops what is below
# the tolerance, which is near what rounding does to a large factor anyway.
LOW_RANK_FLOPS, LOW_RANK_TOLERANCE = 2e11, 1e-5
PIVOT_THRESHOLD = 1e-3  # a tenth of MUMPS's own, since delayed pivots cost more than an iteration


class SinglePrecision(Direct):
    """L D Lᵀ ≈ E K E, where E gives H and S unit diagonals. It halves the time and the memory,
    and each iteration gains about 7 − log₁₀ κ digits."""

    name, suits_barrier, recipe = "direct (single precision)", False, None  # type: ignore[assignment]
    _single, _iterations = True, 5

    def applies(self, system: System, needs: Needs) -> str | None:
        is_large = system.properties.fill.size.flops > LEAST_FLOPS
        if needs.precision != "auto" or not is_large:
            return None
        is_at_hand = has_factor_package("mumps") and (
            has_mixed_precision() or (system.comm.size == 1 and mumps.is_callable(single=True))
        )
        return "it is predicted to be the cheapest" if is_at_hand else None

    def _backend(self) -> Backend:
        return SINGLE_MUMPS

    def _controls(self, system: System) -> dict[str, float]:
        controls = super()._controls(system) | {"cntl_1": PIVOT_THRESHOLD}
        if system.symmetric and not system.properties.zeros_in_h:
            controls |= {"icntl_6": 0, "icntl_8": 0}  # no matching, and no scaling but E
        if system.properties.fill.size.flops > LOW_RANK_FLOPS:
            controls |= {"icntl_35": 2, "icntl_36": 1, "cntl_7": LOW_RANK_TOLERANCE}
        return controls

    def _scale(self, system: System) -> np.ndarray:
        return np.exp2(np.log2(system.properties.scales).round())

    def _factor_by_petsc(
        self,
        system: System,
        context: Context,
        resources: Resources,
        scale: np.ndarray | None,
        defaults: dict[str, str],
    ) -> InnerSolver:
        defaults = defaults | ({"pc_precision": "single"} if has_mixed_precision() else {})
        return super()._factor_by_petsc(system, context, resources, scale, defaults)
