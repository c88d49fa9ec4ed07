"""The interface between a PETSc preconditioner and its mathematics, and the exact inverse."""

from abc import ABC, abstractmethod

import numpy as np
from petsc4py import PETSc

from ....errors import InputError
from ....runtime.context import SCHUR, Context
from ....runtime.options import Option, boolean
from ...solvers.refinement import refine
from ...system.blocks import Change
from ...system.elimination import Elimination
from ...system.hessian import HessianChoice
from ...system.system import System
from .augmented import AugmentedRoute
from .base import Route
from .schur import SchurRoute

FACTORIZATION = Option(
    "pc_kkt_factorization",
    "auto",
    "Factor the Schur complement, the augmented matrix or the primal complement",
    ("auto", "schur", "augmented", "primal"),
)
PIVOTING = Option(
    "pc_kkt_pivoting", "true", "Pivot in the augmented matrix, which takes MUMPS", parse=boolean
)


class Inverse(ABC):
    """A preconditioner for one pattern. It acts on local parts, in K's numbering."""

    def __init__(self, blocks: System, context: Context) -> None:
        self.blocks, self.context = blocks, context

    @abstractmethod
    def update(self, change: Change) -> None:
        """Follow the values now in the blocks. The first call has Change.PATTERN."""

    @abstractmethod
    def solve(self, rhs: np.ndarray) -> np.ndarray:
        """Apply the inverse for the standard signs, [H Aᵀ; A −C]. `rhs` is read-only."""

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self.blocks.solve_with(lambda b, _: self.solve(b), rhs, False)

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        with self.context.transposing():
            return self.blocks.solve_with(lambda b, _: self.solve(b), rhs, True)

    @abstractmethod
    def expect_singular(self) -> None:
        """Hear that the matrix has a null space."""

    @abstractmethod
    def view(self, viewer: PETSc.Viewer) -> None:
        """Show the inner solver."""

    @abstractmethod
    def destroy(self) -> None: ...


class ExactInverse(Inverse):
    """[G Aᵀ; A −C]⁻¹, refactorised for each matrix."""

    def __init__(self, blocks: System, context: Context, hessian: str | None = None) -> None:
        super().__init__(blocks, context)
        self.hessian = HessianChoice(blocks, hessian or context.settings["hessian"])
        name = context.settings["factorization"]
        if name == "primal":
            raise InputError(
                f"-{context.prefix}pc_kkt_factorization primal is only for ConstraintPC and "
                "UpdatedConstraintPC"
            )
        if name == "schur" and not self.hessian.is_diagonal:
            raise InputError(
                f"-{context.prefix}pc_kkt_factorization schur needs a diagonal G, which "
                f"-{context.prefix}pc_kkt_hessian {self.hessian.kind} is not: use augmented"
            )
        factors = context.factors(SCHUR)
        if name == "auto" and self.hessian.is_diagonal:
            # Multigrid and the like need a definite matrix.
            free_choice = factors and not context.names_type(SCHUR, inherits=False)
            name = "augmented" if free_choice and blocks.has_long_columns() else "schur"
        self.elimination = Elimination(blocks)
        self.route: Route = (
            SchurRoute(self.elimination, context)
            if name == "schur"
            else AugmentedRoute(self.elimination, self.hessian, context)
        )
        context.stats.route = self.route.name
        # An unsymmetric H means GMRES, which never recovers from the digits that elimination loses.
        self._refines = name == "schur" and factors and not blocks.h_is_symmetric

    def update(self, change: Change) -> None:
        self._load(change)
        self._factor()

    def _load(self, change: Change) -> None:
        if change == Change.CONSTRAINTS:
            self.route.forget_pins()
        self._g = g = self.hessian.diagonal()
        self.elimination.set_diagonal(g, self.hessian.is_diagonal)

    def _factor(self) -> None:
        self.route.factor(self._g)
        self.context.stats.factorizations += 1

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        x = self.route.solve(rhs)
        if self._refines and self.blocks.c_is_diagonal:
            x = refine(x, lambda x: rhs - self.elimination.mult(x), self.route.solve, 1)[0]
        return x

    def expect_singular(self) -> None:
        self.blocks.regularization.expect_singular()

    def view(self, viewer: PETSc.Viewer) -> None:
        self.route.factorization.view(viewer)

    def destroy(self) -> None:
        self.route.destroy()
