"""Gauss–Seidel over the fields of H, each of which has a solver of its own."""

from typing import NamedTuple

import numpy as np

from ....runtime.matrix import Matrix
from ...system.system import Solve


class Field(NamedTuple):
    """The arrays hold local numbers of primal unknowns."""

    unknowns: np.ndarray
    solve: Solve
    earlier: np.ndarray  # the unknowns of the fields before it, on which it may depend
    coupling: Matrix | None = None  # the block of H in its rows and in their columns


def sweep(fields: list[Field], rhs: np.ndarray, transposed: bool) -> np.ndarray:
    """Solve with the block lower triangle."""
    x = np.empty(rhs.size)
    if not transposed:
        for unknowns, solve, earlier, coupling in fields:
            known = coupling.mult(x[earlier]) if coupling else 0.0
            x[unknowns] = solve(rhs[unknowns] - known, False)
        return x
    rhs = rhs.copy()
    for unknowns, solve, earlier, coupling in reversed(fields):
        x[unknowns] = part = solve(rhs[unknowns], True)
        if coupling:
            rhs[earlier] -= coupling.mult_transpose(part)
    return x
