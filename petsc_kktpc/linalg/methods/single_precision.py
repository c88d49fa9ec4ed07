"""A factorisation of all of K in single precision, which the Krylov method refines."""

import numpy as np

from ..cost.factoring import SINGLE_MUMPS, Backend
from ..solvers.indefinite import PIVOT_THRESHOLD, SCALED, has_single_precision
from ..system.system import System
from .base import Needs
from .direct import Direct

LEAST_FLOPS = 5e8  # below them the saving is not worth a risk
# From so many flops on, fronts are large enough for low rank to pay. It then drops what is below
# the tolerance, which is near what rounding does to a large factor anyway.
LOW_RANK_FLOPS, LOW_RANK_TOLERANCE = 2e11, 1e-5


class SinglePrecision(Direct):
    """L D Lᵀ ≈ E K E, where E gives H and S unit diagonals. It halves the time and the memory,
    and each iteration gains about 7 − log₁₀ κ digits."""

    name, suits_barrier, recipe = "direct (single precision)", False, None  # type: ignore[assignment]
    _single, _iterations = True, 5

    def applies(self, system: System, needs: Needs) -> str | None:
        is_large = system.properties.fill.size.flops > LEAST_FLOPS
        if needs.precision != "auto" or not is_large:
            return None
        return "it is predicted to be the cheapest" if has_single_precision(system.comm) else None

    def _backend(self) -> Backend:
        return SINGLE_MUMPS

    def _controls(self, system: System) -> dict[str, float]:
        controls = super()._controls(system) | {"cntl_1": PIVOT_THRESHOLD}
        if system.symmetric and not system.properties.zeros_in_h:
            controls |= SCALED
        if system.properties.fill.size.flops > LOW_RANK_FLOPS:
            controls |= {"icntl_35": 2, "icntl_36": 1, "cntl_7": LOW_RANK_TOLERANCE}
        return controls

    def _scale(self, system: System) -> np.ndarray:
        return np.exp2(np.log2(system.properties.scales).round())
