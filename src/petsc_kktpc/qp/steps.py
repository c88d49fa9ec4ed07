"""Step lengths, shared by the outer methods."""

import numpy as np

from ..linalg.parallel import norm_max
from .model import Model, Point, Residuals


def steps_to_boundary(model: Model, point: Point, direction: Point) -> tuple[float, float]:
    """The longest primal and dual steps that keep t and z nonnegative. They may be huge."""
    primal, dual = model.ranks.min(
        [(direction.t / point.t).min(initial=-1e-30), (direction.z / point.z).min(initial=-1e-30)]
    )
    return -1 / primal, -1 / dual


def mu_after(model: Model, point: Point, direction: Point, primal: float, dual: float) -> float:
    return model.mu(point.t + primal * direction.t, point.z + dual * direction.z)


def separate_if_harmless(
    model: Model, residuals: Residuals, direction: Point, primal: float, dual: float, allowed: float
) -> tuple[float, float]:
    """Unequal steps add (primal − dual) P Δx to the dual residual. Keep them if that is small."""
    if model.is_linear or primal == dual:
        return primal, dual
    n, common = model.n, min(primal, dual)
    scale = model.scale[:n]
    drift = (primal - dual) * model.problem.P.times(direction.w[:n] * scale)
    before = residuals.equations[:n] / scale
    apart, together = model.ranks.max(
        [
            norm_max(((1 - dual) * before + drift)[~model.removed[:n]]),
            (1 - common) * norm_max(before),
        ]
    )
    return (primal, dual) if apart <= max(together, allowed) else (common, common)


def norm_2(model: Model, *parts: np.ndarray) -> float:
    return float(model.ranks.sum(sum(part @ part for part in parts))) ** 0.5
