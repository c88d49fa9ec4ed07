"""Iterative refinement."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

Residual = TypeVar("Residual")


def refine(
    x: np.ndarray,
    residual_of: Callable[[np.ndarray], Residual],
    solve: Callable[[Residual], np.ndarray],
    rounds: int,
    norm: Callable[[Residual], float] | None = None,
    target: float = 0.0,
    gain: float = 1.0,
) -> tuple[np.ndarray, Residual | None]:
    """Add solve(residual_of(x)) to x, `rounds` times. Returns x, and its residual if known.

    With a `norm`, it ends early at `target`, or after a round that leaves more than the share
    `gain` of the residual. A round that makes things worse is taken back.
    """
    if norm is None:
        for _ in range(rounds):
            x = x + solve(residual_of(x))
        return x, None
    residual = residual_of(x)
    size, before = norm(residual), math.inf
    for _ in range(rounds):
        if not target < size <= gain * before:
            break
        trial = x + solve(residual)
        trial_residual = residual_of(trial)
        before, size = size, norm(trial_residual)
        if not size < before:
            break
        x, residual = trial, trial_residual
    return x, residual
