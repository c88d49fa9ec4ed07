"""The preconditioners that AutoPC chooses from. Each acts on K in the form [H Aᵀ; A −C]."""

from abc import ABC, abstractmethod
from dataclasses import replace
from enum import Enum

import numpy as np

from ...runtime.capabilities import has_factor_package
from ...runtime.context import FACTOR
from ...runtime.matrix import read_rows
from ...runtime.parallel import fetch
from ..factor.inner_solver import InnerSolver
from ..saddle.regularization import UNPIVOTED_SHIFT
from .measure import Measurements
from .primal import primal_solver
from .solvers import Parts, Solve

AUGMENTATION = 10.0  # AᵀW⁻¹A is this many times H; more would trouble multigrid
DISSECTION_PAYS = 5e9  # flops, from which nested dissection earns back the time that it takes
UNBALANCED = 14  # binary orders between the sizes of A and H, well within what MUMPS copes with


class Form(Enum):
    """The values are in words, for -ksp_view."""

    TRIANGULAR = "block triangular"
    SYMMETRIC = "symmetric block factorisation"
    DEFINITE = "block diagonal"


class Strategy(ABC):
    def __init__(self, parts: Parts, measured: Measurements) -> None:
        self.parts, self._measured, self._system = parts, measured, measured.system
        self.description: list[str] = []
        # For a later matrix: what scales the old solvers to the diagonals of its H and S.
        self.scale: np.ndarray | None = None

    def follow(self) -> bool:
        """Take the system's new matrix, if this strategy has its own way to."""
        return False

    def _rescaled(self, solve: Solve, part: np.ndarray | slice) -> Solve:
        if self.scale is None:
            return solve
        scale = self.scale[part]
        return lambda rhs, transposed: scale * solve(scale * rhs, transposed)

    @abstractmethod
    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray: ...

    def _joined(self, x: np.ndarray, y: np.ndarray) -> np.ndarray:
        whole = np.empty(self._system.size)
        whole[self._system.primal], whole[self._system.dual] = x, y
        return whole


class BlockFactorization(Strategy):
    """With the diagonal of H and in the symmetric form, it is the constraint preconditioner."""

    def __init__(
        self,
        parts: Parts,
        measured: Measurements,
        form: Form,
        solve_h: Solve,
        solve_s: Solve | None,
    ) -> None:
        super().__init__(parts, measured)
        self._form, self._solve_h, self._solve_s = form, solve_h, solve_s

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        system = self._system
        solve_h = self._rescaled(self._solve_h, system.primal)
        if self._solve_s is None:
            return solve_h(rhs, transposed)
        solve_s = self._rescaled(self._solve_s, system.dual)
        f, g = rhs[system.primal], rhs[system.dual]
        if self._form is Form.DEFINITE:
            return self._joined(solve_h(f, transposed), solve_s(g, transposed))
        if self._form is Form.TRIANGULAR and not transposed:
            y = solve_s(g, False)
            return self._joined(solve_h(f + system.At.mult(y), False), -y)
        x = solve_h(f, transposed)
        y = solve_s((system.At.mult_transpose if transposed else system.A.mult)(x) - g, transposed)
        if self._form is Form.SYMMETRIC:
            x -= solve_h((system.A.mult_transpose if transposed else system.At.mult)(y), transposed)
        return self._joined(x, y)


class AugmentedLagrangian(Strategy):
    """For constraints on few of the unknowns, such as ties between bodies.

    Adding AᵀW⁻¹A to H makes S nearly the diagonal W, and holds a body that H leaves floating.
    """

    def __init__(self, parts: Parts, measured: Measurements, form: Form, kind: str) -> None:
        super().__init__(parts, measured)
        system, self._form = self._system, form
        weights = 1 / ((measured.s - measured.c) / AUGMENTATION + measured.c)
        added = parts.product(system.At.mat, read_rows(system.A.mat, comm=parts.comm), weights)
        self._solve_h, text = primal_solver(parts, measured, kind, added)
        self._weights, self._lift = weights, weights * (2 - weights * measured.c)
        self.description = [f"H + A' inv(W) A: {text}", "S: the diagonal W"]

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        system = self._system
        solve_h = self._rescaled(self._solve_h, system.primal)
        scale = 1.0 if self.scale is None else self.scale[system.dual] ** 2
        f, g = rhs[system.primal], scale * rhs[system.dual]
        if self._form is not Form.TRIANGULAR:
            return self._joined(solve_h(f, transposed), self._weights * g)
        if transposed:
            x = solve_h(f, True)
            y = scale * self._lift * system.At.mult_transpose(x)
            return self._joined(x, y - self._weights * g)
        x = solve_h(f + system.At.mult(self._lift * g), False)
        return self._joined(x, -self._weights * g)


class Direct(Strategy):
    """A factorisation of all of K. Without MUMPS's pivoting, K is regularised first."""

    def __init__(self, parts: Parts, measured: Measurements, flops: float) -> None:
        super().__init__(parts, measured)
        system, context, matrix = self._system, parts.context, self._system.K
        if not context.factors(FACTOR):  # those options are meant for a definite block
            context = replace(context, inner_options={})
        # PORD, the nested dissection that every MUMPS has, ends the process on a dense graph.
        dissects = flops > DISSECTION_PAYS and measured.graph.depth > 5 and not measured.dense_count
        ordering = 4 if dissects else 6 if measured.dense_count else 2
        # Ordering pairs of unknowns takes time, and pays only where H has zeros on its diagonal.
        settings = {7: ordering, 12: 0 if measured.zeros_in_h else 1, 24: 1}
        defaults = {f"mat_mumps_icntl_{k}": str(v) for k, v in settings.items()}
        solver = InnerSolver(
            parts.comm,
            context,
            definite=False,
            pivoting=True,
            defaults=defaults if has_factor_package("mumps") else {},
            symmetric=system.symmetric,
            extra_workspace=100,
        )
        if not solver.pivots:
            stand_ins = np.where(system.h_diagonal == 0, UNPIVOTED_SHIFT * measured.d, 0.0)
            shift = self._joined(stand_ins, -UNPIVOTED_SHIFT * measured.s if system.m else 0.0)
            matrix = parts.matrix(parts.plus_diagonal(system.K.rows, shift))
        self._balance = _balance(measured)
        if self._balance is not None:
            rows, balance = matrix.rows, self._balance
            factors = rows.spread(balance) * fetch(parts.comm, balance, rows.columns)
            matrix = parts.matrix(rows._replace(values=rows.values * factors))
        self._solver = parts.set_up(FACTOR, solver, matrix, borrow=matrix is system.K)
        self._symmetric = system.symmetric
        self.description = [f"K: {context.stats.backend}"]

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        return self._rescaled(self._solve, slice(None))(rhs, transposed)

    def _solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        needs_transpose = transposed and not self._symmetric
        solve = self._solver.solve_transpose if needs_transpose else self._solver.solve
        return solve(rhs) if self._balance is None else self._balance * solve(self._balance * rhs)


def _balance(measured: Measurements) -> np.ndarray | None:
    """Powers of two that bring the diagonals of H and S to 1 on average, if they are far from it.

    MUMPS's own scaling cannot see past the zero block, and then takes H's pivots for zeros.
    """
    system = measured.system
    if not (system.m and system.symmetric_constraints):  # or S's diagonal says nothing of units
        return None
    orders, free = np.log2(measured.scales), ~system.fixed
    masks = free & system.is_primal, free & ~system.is_primal
    totals = system.comm.sum([(orders[mask].sum(), mask.sum()) for mask in masks])
    primal, dual = (round(total / max(count, 1)) for total, count in totals)
    if abs(primal - dual) < UNBALANCED:
        return None
    return np.exp2(np.select(masks, (primal, dual), orders.round()))
