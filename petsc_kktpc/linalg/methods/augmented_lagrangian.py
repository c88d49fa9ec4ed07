"""For constraints on few of the unknowns, such as ties between bodies."""

import numpy as np

from ..solvers.resources import Resources
from ..system.system import System
from .base import Form, Needs
from .block import Block
from .forms import BlockForm
from .leading.solver import Leading
from .schur.part import SchurPart, has_ties

AUGMENTATION = 10.0  # AᵀW⁻¹A is this many times H; more would trouble multigrid
ITERATIONS = 20


class _Weights(SchurPart):
    name, schur_types = "augmented", ("augmented",)

    def applies(self, system: System, needs: Needs) -> bool:
        return bool(system.m) and (needs.schur_type != "auto" or has_ties(system, needs))


class _AugmentedForm(BlockForm):
    lift: np.ndarray

    def _lifted(self, y: np.ndarray) -> np.ndarray:
        return self.lift * y


class AugmentedLagrangian(Block):
    """[H + AᵀW⁻¹A, Aᵀ (2 − W⁻¹C); 0, −W] (Benzi and Olshanskii, 2006).

    The added term makes S nearly the diagonal W, and holds a body that H leaves floating.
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
        found = system.properties
        weights = 1 / ((found.s - found.c) / AUGMENTATION + found.c)
        added = resources.product(system.At.mat, found.a_rows, weights)
        solve_h, text = self._leading.build(system, resources, added)
        form = Form.UPPER if needs.form is Form.UPPER else Form.DIAG
        lines = f"form: {form.value}", f"H + A' inv(W) A: {text}", "S: the diagonal W"
        built = _AugmentedForm(system, form, solve_h, lambda g, _: weights * g, *lines)
        built.lift = 2 - weights * found.c
        return built
