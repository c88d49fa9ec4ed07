"""The methods that ConstraintPC and UpdatedConstraintPC build too, from a `Recipe`."""

from dataclasses import replace
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...runtime import options
from ...runtime.context import Context
from ...runtime.stats import Stats
from ..solvers.resources import Resources
from ..system.blocks import Change
from ..system.system import System
from .base import Method, Needs, Preconditioner, Recipe
from .complement.inverse import ComplementInverse
from .exact.inverse import ExactInverse, Inverse
from .updated.inverse import UPDATE_OPTIONS, UpdatedInverse

# Krylov iterations in an interior-point iteration, if G is not H. Each has two products with A.
BARRIER_ITERATIONS = 25


def make_inverse(system: System, context: Context, updates: bool) -> Inverse:
    settings = context.settings
    if (primal := settings["factorization"] == "primal") or settings.get("factor_last"):
        return ComplementInverse(system, context, primal, settings["hessian"], updates)
    return (UpdatedInverse if updates else ExactInverse)(system, context)


class Refreshing(Preconditioner):
    """An `Inverse`, which decides for itself what to keep for a later matrix."""

    def __init__(self, system: System, outer: Context, recipe: Recipe, text: str) -> None:
        settings: dict[str, Any] = options.defaults(UPDATE_OPTIONS) | outer.settings
        self._context = replace(outer, settings=settings | recipe._asdict(), stats=Stats())
        self._outer, self.description = outer, (text,)
        self.inverse = make_inverse(system, self._context, recipe.updates)
        self.has_outliers = bool(system.properties.dense_count)

    def refresh(self, system: System, change: Change) -> bool:
        try:
            if change <= Change.CONSTRAINTS:
                self.inverse.update(change)
        except InputError:  # C has changed so much that this complement does not exist
            return False
        return change <= Change.CONSTRAINTS

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        self._context.tolerance = self._outer.tolerance
        x = self.inverse.solve(rhs)  # it is symmetric
        self._outer.stats.backend = self._context.stats.backend
        return x

    def view(self, viewer: PETSc.Viewer) -> None:
        self.inverse.view(viewer)


class ExactConstraint(Method):
    """[G Aᵀ; A −C], with no approximation of S but that of an iteration or of an old factor."""

    strategy, suits_barrier = "constraint", True
    recipe: Recipe
    _text: str  # for -ksp_view

    def _is_wanted(self, needs: Needs) -> bool:
        """Where the user has not chosen, the QP solver tries each in one way."""
        return needs.barrier and needs.updates in (None, self.recipe.updates)

    def build(self, system: System, needs: Needs, resources: Resources) -> Preconditioner:
        built = Refreshing(system, resources.context, self.recipe, self._text)
        resources.own(built.inverse).update(Change.PATTERN)
        return built
