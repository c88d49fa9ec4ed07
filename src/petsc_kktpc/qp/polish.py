"""Guess the active bounds, and solve the equations that they leave."""

from collections.abc import Iterator

import numpy as np

from .model import Model, Point
from .newton import NewtonSystem

STIFFNESS = 1e10  # z/t at an active bound, and t/z at an inactive one
ROUNDS = 3


def is_undecided(model: Model, point: Point) -> bool:
    """Whether some pair has t ≈ z. Then x is only as accurate as the root of the gap."""
    ratio = point.t / point.z
    return model.ranks.any(((ratio > 1e-2) & (ratio < 1e2)).any())


def polished(model: Model, system: NewtonSystem, point: Point) -> Iterator[Point]:
    """Ever better candidates, from one factorisation. Raises FactorizationError."""
    balance = system.regularization.balance
    active = balance * point.t < point.z
    system.linearize(np.ones(active.size), balance * STIFFNESS ** np.where(active, 1.0, -1.0))
    for _ in range(ROUNDS):
        point = model.point(point.w.copy(), point.t * ~active, point.z * active)
        direction = system.solve(model.residuals(point), np.zeros(active.size))
        point = model.moved(point, direction, 1.0, 1.0)
        yield model.point(point.w.copy(), point.t, np.maximum(point.z, 0) * active)
