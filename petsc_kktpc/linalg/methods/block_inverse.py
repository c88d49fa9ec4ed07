"""Block diagonal and block triangular preconditioners, [F Aᵀ; 0 ±T] with F and T definite."""

import math
from abc import abstractmethod

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError
from ...runtime.context import PRIMAL, SCHUR, Context
from ...runtime.options import Option
from ..solvers.inner_solver import InnerSolver
from ..system.blocks import Change
from ..system.condensation import Condensation
from ..system.elimination import Elimination
from ..system.hessian import HessianChoice
from ..system.regularization import Regularization
from ..system.system import System
from .base import Form
from .exact.inverse import ExactInverse, Inverse
from .forms import BlockForm

# Where C is zero, AᵀW⁻¹A is made this many times H. More clusters the eigenvalues more tightly,
# and costs digits in the factorisation.
AUGMENTATION = 1e3


def _weight(text: str) -> float | None:
    if text != "auto" and not 0 < float(text) < math.inf:
        raise ValueError("expected auto or a positive number")
    return None if text == "auto" else float(text)


WEIGHT = Option(
    "pc_kkt_block_weight", "auto", "W is this multiple of I, in H + A'inv(W)A", parse=_weight
)


class _PrimalSolver:
    """The inner solver for what some of K's entries leave when the dual unknowns go."""

    def __init__(self, blocks: System, context: Context, entries: np.ndarray, failure: str) -> None:
        self._blocks, self._entries, self._failure = blocks, entries, failure
        self._condensation = Condensation(
            blocks.comm, ~blocks.is_primal, blocks.row[entries], blocks.column[entries]
        )
        self.factorization = InnerSolver(
            blocks.comm, context, PRIMAL, definite=True, hints=blocks.primal_hints
        )
        self.regularization = Regularization()

    def factor(self, primal_diagonal: np.ndarray, dual_diagonal: np.ndarray | float) -> None:
        blocks, diagonal = self._blocks, np.empty(self._blocks.size)
        diagonal[blocks.primal], diagonal[blocks.dual] = primal_diagonal, dual_diagonal
        if not blocks.h_is_symmetric:
            self.factorization.expect_unsymmetric()

        def attempt(shift: float) -> None:
            mat = self._condensation.form(blocks.values[self._entries], diagonal)
            shifted = mat.getDiagonal()
            shifted.scale(1 + shift)
            mat.setDiagonal(shifted)
            least = shifted.min()[1]
            shifted.destroy()
            if not least > 0:
                raise FactorizationError(f"a diagonal entry is {least:g}")
            self.factorization.factor(mat)

        self.regularization.factor(attempt, self._failure)

    def destroy(self) -> None:
        self.factorization.destroy()
        self._condensation.destroy()


class BlockInverse(Inverse):
    """The diagonal form ignores K's signs, so that it is positive definite, as MINRES needs."""

    def __init__(self, blocks: System, context: Context, triangular: bool = False) -> None:
        super().__init__(blocks, context)
        self._form = Form.UPPER if triangular else Form.DIAG

    @abstractmethod
    def _solve_first(self, f: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def _solve_second(self, g: np.ndarray) -> np.ndarray: ...

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        solvers = lambda f, _: self._solve_first(f), lambda g, _: self._solve_second(g)
        return BlockForm(self.blocks, self._form, *solvers).apply(rhs, self.context.transposed)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return super().apply(rhs) if self._form is Form.UPPER else self.solve(rhs)

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        if self._form is Form.UPPER:
            return super().apply_transpose(rhs)
        with self.context.transposing():
            return self.solve(rhs)


class SchurBlockInverse(BlockInverse):
    """diag(G, S) or [G Aᵀ; 0 −S], with the S of the constraint preconditioner."""

    def __init__(self, blocks: System, context: Context, triangular: bool = False) -> None:
        super().__init__(blocks, context, triangular)
        settings, self._first = context.settings, None
        asks_for_h = (
            context.names_type(PRIMAL, inherits=False) and settings["hessian"] == "diagonal"
        )
        self._hessian = HessianChoice(blocks, "full" if asks_for_h else settings["hessian"])
        # For a general G, only a factor of the indefinite [G Aᵀ; A −C] gives S. Any other inner
        # solver gets the definite S of G's diagonal.
        by_diagonal = asks_for_h or context.names_type(SCHUR, False) or not context.factors(SCHUR)
        by_diagonal = by_diagonal and not self._hessian.is_diagonal
        self._exact = ExactInverse(blocks, context, "diagonal" if by_diagonal else None)
        if not self._hessian.is_diagonal:
            failure = (
                "G is not positive definite: use another "
                f"-{context.prefix}pc_kkt_hessian, or one of the augmented block types"
            )
            self._first = _PrimalSolver(blocks, context, self._hessian.kept, failure)

    def update(self, change: Change) -> None:
        if self._first is not None:
            self._first.factor(self._hessian.diagonal(), 1.0)
        self._exact.update(change)

    def _solve_first(self, f: np.ndarray) -> np.ndarray:
        if self._first is not None:
            return self._first.factorization.solve(f)
        return self._exact.elimination.weights[self.blocks.primal] * f

    def _solve_second(self, g: np.ndarray) -> np.ndarray:
        return self._exact.route.solve_schur(g)

    def expect_singular(self) -> None:
        self._exact.expect_singular()

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._first is not None:
            self._first.factorization.view(viewer)
        self._exact.view(viewer)

    def destroy(self) -> None:
        if self._first is not None:
            self._first.destroy()
        self._exact.destroy()


class AugmentedBlockInverse(BlockInverse):
    """diag(H + AᵀW⁻¹A, W) or [H + AᵀW⁻¹A, Aᵀ; 0, W], for a diagonal W. H may be singular."""

    def __init__(self, blocks: System, context: Context, triangular: bool = False) -> None:
        super().__init__(blocks, context, triangular)
        self._elimination = Elimination(blocks)
        failure = (
            "H + AᵀW⁻¹A is not positive definite: check the split into blocks, and that H is "
            f"positive definite on the null space of A; a smaller -{context.prefix}"
            "pc_kkt_block_weight may help"
        )
        entries = np.concatenate([blocks.h_entries, blocks.a_entries, blocks.at_entries])
        self._first = _PrimalSolver(blocks, context, entries, failure)
        context.stats.route = "primal"

    def update(self, change: Change) -> None:
        self._w = self._weights()
        self._first.factor(self.blocks.diagonal[self.blocks.primal], -self._w)
        self.context.stats.factorizations += 1

    def _weights(self) -> np.ndarray:
        """W's diagonal: C's where that is positive, and elsewhere to suit the row of A."""
        blocks, given = self.blocks, self.context.settings["block_weight"]
        if given is not None or not blocks.m:
            return np.full(blocks.local_m, given or 1.0)
        h = np.abs(blocks.diagonal) * blocks.is_primal
        row_squares = self._elimination.schur_diagonal(blocks.is_primal.astype(float))
        filled = row_squares > 0
        mean_h = self._elimination.schur_diagonal(h) / np.where(filled, row_squares, 1.0)
        # A row whose variables have next to no curvature must not get a huge weight.
        logs, count = blocks.comm.sum([np.log(h[h > 0]).sum(), np.count_nonzero(h)])
        w = row_squares / (AUGMENTATION * np.maximum(mean_h, np.exp(logs / max(count, 1))))
        c = -blocks.diagonal[blocks.dual]
        return np.where(c > 0, c, np.where(filled, w, 1.0))

    def _solve_first(self, f: np.ndarray) -> np.ndarray:
        return self._first.factorization.solve(f)

    def _solve_second(self, g: np.ndarray) -> np.ndarray:
        return g / (-self._w if self._form is Form.UPPER else self._w)

    def expect_singular(self) -> None:
        self._first.regularization.expect_singular()

    def view(self, viewer: PETSc.Viewer) -> None:
        self._first.factorization.view(viewer)

    def destroy(self) -> None:
        self._first.destroy()
