"""The level of a multiplier that nothing holds, or next to nothing, as in an enclosed flow."""

from typing import NamedTuple

import numpy as np

from ..system.system import System
from ..verification.equations import FreeLevel


class WeakLevel(NamedTuple):
    """One pinned pressure, or a tiny C, gives S an eigenvalue that no approximation of S has.

    A preconditioned residual then misses an error in the level by a factor of the mesh's size or
    more. This is a coarse correction for that one vector.
    """

    right: np.ndarray
    left: np.ndarray
    image: np.ndarray  # Kᵀ left

    def corrected(self, system: System, rhs: np.ndarray, x: np.ndarray) -> np.ndarray:
        unmet, energy = system.comm.sum([self.left @ rhs - self.image @ x, self.image @ self.right])
        return x + unmet / energy * self.right if energy else x


def _constant(system: System) -> np.ndarray:
    constant = np.zeros(system.size)
    constant[system.dual] = system.properties.level_rows
    return constant


def _in_host_rows(system: System, multipliers: np.ndarray) -> np.ndarray:
    """The same combination of equations, as the host has written them."""
    return system.solve_with(lambda *_: multipliers, multipliers, transposed=True)


def free_level(system: System) -> FreeLevel | None:
    """As far as AutoPC's own copy of the matrix tells."""
    if not (system.m and system.properties.constant_is_free):
        return None
    constant = _constant(system)
    return FreeLevel(constant, _in_host_rows(system, constant))


def weak_level(system: System, transposed: bool) -> WeakLevel | None:
    if not (system.m and system.properties.constant_is_weak):
        return None
    K, constant = system.K, _constant(system)
    forward, backward = (K.mult_transpose, K.mult) if transposed else (K.mult, K.mult_transpose)
    left = constant.copy()
    left[system.primal] = -forward(constant)[system.primal] / system.properties.d
    units = 1.0 if system.units is None else system.units
    if not transposed:
        return WeakLevel(constant, _in_host_rows(system, left), backward(left) / units)
    scale = 1.0 if system.row_scale is None else system.row_scale
    return WeakLevel(
        _in_host_rows(system, constant), units * left, backward(left) / (scale * units)
    )


def imbalance(system: System, b: np.ndarray) -> float:
    """The residual that is left of `b` if the level is indeed free."""
    if (level := system.properties.remembered(free_level)) is None:
        return 0.0
    total, square = system.comm.sum([level.left @ b, level.left @ level.left])
    return float(abs(total) / square**0.5)
