"""For constraints on few of the unknowns, such as ties between bodies."""

from copy import copy

import numpy as np

from ...runtime.context import SCHUR
from ..solvers.resources import Resources, incomplete
from ..system.system import Solve, System
from .base import Form, Needs
from .block import Block
from .forms import BlockForm
from .leading.solver import Leading, components_of_h
from .schur.formed import formed
from .schur.part import SchurPart, has_ties

AUGMENTATION = 3.0  # AᵀW⁻¹A is this many times H; more would trouble multigrid
# The same where each constraint ties only two unknowns, or where W alone must stand in for S.
STRONG_AUGMENTATION = 10.0
SOFTER = 2.0  # a rough force moves a body's surface by so many times what H's diagonal says
REDUNDANT = 1e-2  # of the diagonal: a shift for constraints that repeat others
# Uncoupled components make a body too stiff to turn about its ties, which the rate of a short solve
# does not show. A preconditioned residual was up to so many times less than the error.
TURNING = 60.0
ITERATIONS = 30


class _Weights(SchurPart):
    name, schur_types = "augmented", ("augmented",)

    def applies(self, system: System, needs: Needs) -> bool:
        return bool(system.m) and (needs.schur_type != "auto" or has_ties(system, needs))


class _AugmentedForm(BlockForm):
    """The upper form of [I AᵀW⁻¹; 0 I] K, times that factor. `solve_s` is for the S of K."""

    weights: np.ndarray  # W⁻¹

    def apply_rescaled(self, rhs: np.ndarray, transpose: bool, scale: np.ndarray) -> np.ndarray:
        later = copy(self)
        later.weights = self.weights * scale[self._system.dual] ** 2
        return BlockForm.apply_rescaled(later, rhs, transpose, scale)

    def _apply(self, solve_h: Solve, solve_s: Solve, rhs: np.ndarray, flag: bool) -> np.ndarray:
        system, weights = self._system, self.weights
        f, g = rhs[system.primal], rhs[system.dual]
        C = system.C.mult_transpose if flag else system.C.mult
        if not flag:
            y = weights * g + solve_s(g - C(weights * g), False)
            return system.joined(solve_h(f + system.At.mult(weights * (g - C(y)) + y), False), -y)
        Ax = system.At.mult_transpose(x := solve_h(f, True))
        z = solve_s(v := Ax - C(weights * Ax) - g, True)
        return system.joined(x, z + weights * (Ax + v - C(z)))


class AugmentedLagrangian(Block):
    """[H + AᵀW⁻¹A, Aᵀ (I − W⁻¹C); 0, −Ŝ] (Benzi and Olshanskii, 2006).

    The added term holds a body that H leaves floating. It turns S⁻¹ into S⁻¹ (I − C W⁻¹) + W⁻¹, in
    which the diagonal W serves the long waves. For the short ones, A D⁻¹ Aᵀ + C stands in for S.
    """

    _iterations = ITERATIONS

    def __init__(self, leading: Leading) -> None:
        super().__init__(leading, _Weights())

    def applies(self, system: System, needs: Needs) -> str | None:
        if (reason := super().applies(system, needs)) is None:
            return None
        share = system.properties.constrained_share
        return f"{reason}, and the constraints touch {share:.0%} of the unknowns"

    def build(self, system: System, needs: Needs, resources: Resources) -> BlockForm:
        found, form = system.properties, Form.UPPER if needs.form is Form.UPPER else Form.DIAG
        is_mild = form is Form.UPPER and system.A.nonzeros > 2 * system.m
        strength = AUGMENTATION if is_mild else STRONG_AUGMENTATION
        diagonal = (found.s - found.c) / strength + _compliance(system) * found.c
        weights = 1 / np.where(diagonal > 0, diagonal, found.s)
        added = resources.product(system.At.mat, found.a_rows, weights)
        solve_h, text = self._leading.build(system, resources, added, form)
        lines = f"form: {form.value}", f"H + A' inv(W) A: {text}"
        if form is Form.DIAG:
            return BlockForm(system, form, solve_h, lambda g, _: weights * g, *lines, "S: W")
        rows = formed(system, resources, SOFTER / found.d, REDUNDANT * (found.s - found.c))
        symmetric = system.symmetric_constraints
        solve_s = resources.solver(SCHUR, rows, incomplete(symmetric), symmetric)
        text = "S: the diagonal W, and an incomplete factor of A inv(D) A' + C"
        built = _AugmentedForm(system, form, solve_h, solve_s, *lines, text)
        built.weights = weights
        if found.of_pattern(components_of_h).labels is not None:
            built.least_shortfall = TURNING
        return built


def _compliance(system: System) -> float:
    """The share of C's diagonal that acts on the range of A. It is 1 for a diagonal C, and 0 if C
    only ties two multipliers of one constraint together."""
    found = system.properties
    y = system.A.mult(system.noise(primal=True) / found.d**0.5) / found.s
    energy, by_diagonal = system.comm.sum([y @ system.C.mult(y), y @ (found.c * y)])
    return max(energy / by_diagonal, 0.0) if by_diagonal else 1.0
