"""The block forms, from any solvers of H and of S:

diag   [H 0; 0 S]        upper   [H Aᵀ; 0 −S]        full   [H 0; A −S] [I H⁻¹Aᵀ; 0 I]
"""

import numpy as np

from ..system.system import Solve, System
from .base import Form, Preconditioner


class BlockForm(Preconditioner):
    """It takes the system's present A. With the diagonal of H, the full form is the constraint
    preconditioner."""

    is_reusable = True

    def __init__(
        self, system: System, form: Form, solve_h: Solve, solve_s: Solve, *description: str
    ) -> None:
        self.description = description
        self._system, self._form, self._solve_h, self._solve_s = system, form, solve_h, solve_s

    @property
    def has_outliers(self) -> bool:  # type: ignore[override]
        """An approximation of S keeps only the diagonal of a dense row, and takes A for (Aᵀ)ᵀ."""
        return bool(self._system.properties.dense_count or not self._system.symmetric_constraints)

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._apply(self._solve_h, self._solve_s, rhs, transpose)

    def apply_rescaled(self, rhs: np.ndarray, transpose: bool, scale: np.ndarray) -> np.ndarray:
        on_h, on_s = scale[self._system.primal], scale[self._system.dual]
        return self._apply(
            lambda f, flag: on_h * self._solve_h(on_h * f, flag),
            lambda g, flag: on_s * self._solve_s(on_s * g, flag),
            rhs,
            transpose,
        )

    def _apply(self, solve_h: Solve, solve_s: Solve, rhs: np.ndarray, flag: bool) -> np.ndarray:
        system = self._system
        if not system.m:
            return solve_h(rhs, flag)
        f, g = rhs[system.primal], rhs[system.dual]
        if self._form is Form.DIAG:
            return system.joined(solve_h(f, flag), solve_s(g, flag))
        if self._form is Form.UPPER and not flag:
            y = solve_s(g, False)
            return system.joined(solve_h(f + system.At.mult(y), False), -y)
        x = solve_h(f, flag)
        Ax = (system.At.mult_transpose if flag else system.A.mult)(x)
        y = solve_s(Ax - g, flag)
        if self._form is Form.FULL:
            x -= solve_h((system.A.mult_transpose if flag else system.At.mult)(y), flag)
        return system.joined(x, y)
