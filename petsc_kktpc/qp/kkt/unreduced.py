"""The Newton equations with the bound multipliers kept as unknowns."""

from typing import Any

import numpy as np

from ...linalg.methods.unreduced.partition import MULTIPLIERS_KEY
from ...linalg.system.partition import PRIMAL_KEY
from ...pc.unreduced import UnreducedPC
from ...runtime.matrix import Matrix, sort_entries
from ...runtime.parallel import fetch
from ..preprocess.scaled_problem import Residuals, ScaledProblem
from .linear_solver import LinearSolver, pc_settings
from .reduced import NewtonSystem
from .selection import Choice


def unreduced_pc(choice: Choice) -> Any:
    kind = "updated" if choice.preconditioner == "updated" else "exact"
    return UnreducedPC(unreduced_type=kind, **pc_settings(choice))


class UnreducedSystem(NewtonSystem):
    """The Krylov method runs on

        K3 = [ P + ρ   Aᵀ  −Eᵀ]     or on     K3sym = [ P + ρ    Aᵀ  −EᵀZ^½]
             [   A    −δ    0 ]                       [   A     −δ     0   ]
             [ −Z E    0   −T ]                       [−Z^½ E    0    −T   ]

    E has a row for each bound, with 1 for a lower and −1 for an upper one. An inequality row
    gets a primal unknown s, with Ax − s = 0, to carry its bounds. Each rank holds its x, s, y and
    multipliers, in that order. A solution's error is judged and refined in the 2×2 equations,
    so that the formulations can be compared.
    """

    def __init__(self, qp: ScaledProblem, solver: LinearSolver, symmetric: bool) -> None:
        super().__init__(qp, solver)
        self._rows = np.arange(qp.size)[qp.inequalities]
        self._power = 0.5 if symmetric else 0.0  # the multipliers' unknowns are Δz / z^power
        self.t = self.z = np.ones(qp.bounds.index.size)
        n, slacks = qp.n, self._rows.size
        self._primal_size = n + slacks
        self._size = qp.size + slacks + qp.bounds.index.size
        # The local places of w, of the rows' slacks, of the multipliers and of what those bound.
        self._w = np.r_[:n, n + slacks : qp.size + slacks]
        self._slacks = np.arange(n, n + slacks)
        self._multipliers = np.arange(qp.size + slacks, self._size)
        self._carrier = self._w.copy()
        self._carrier[self._rows] = self._slacks
        self._assemble()

    def _assemble(self) -> None:
        qp, reduced = self.qp, self.qp.blocks.K.rows
        first = qp.comm.offset(self._size)
        y, bounded = self._w[self._rows], self._carrier[qp.bounds.index]
        # The entries after those of the 2×2 matrix, in the order of `_values`.
        row = np.r_[self._slacks, y, self._slacks, bounded, self._multipliers, self._multipliers]
        column = np.r_[y, self._slacks, self._slacks, self._multipliers, bounded, self._multipliers]
        row = np.r_[self._w[reduced.row_numbers()], row]
        column = np.r_[fetch(qp.comm, first + self._w, reduced.columns), first + column]
        rows, self._order = sort_entries(row, column, np.ones(row.size), self._size)
        self._k3 = Matrix(qp.comm, rows, self._size)
        self._k3_factored = self._k3.with_values(rows.values.copy())
        self._index_sets = {
            PRIMAL_KEY: first + np.arange(self._primal_size),
            MULTIPLIERS_KEY: first + self._multipliers,
        }

    def _set_up_solver(self) -> None:
        qp, rows = self.qp, self._rows
        # z is self.z after `linearize`. A starting point sets the barrier with no pairs at hand.
        from_pairs = qp.bounds.total(self.z / self.t)
        z = self.z * (self._barrier[qp.bounds.index] / from_pairs[qp.bounds.index])
        self._column_scale = z**self._power
        unbounded = np.where(from_pairs == 0, self._barrier, 0.0)[: qp.n]
        for matrix, (rho, delta) in (
            (self._k3_factored, self.regularization.in_factors(self.solver.choice)),
            (self._k3, self.regularization.in_operator()),
        ):
            matrix.set_values(self._values(z, rho + unbounded, delta)[self._order])
        # Each residual is weighed by what elimination would make of it in the 2×2 equations.
        weights = np.empty(self._size)
        weights[self._w] = self._weights
        weights[self._slacks] = weights[self._w[rows]] / self._barrier[rows]
        weights[self._multipliers] = (
            weights[self._carrier[qp.bounds.index]] * self._column_scale / self.t
        )
        self.solver.set_matrices(self._k3, self._k3_factored, self._index_sets, weights)

    def _values(self, z: np.ndarray, rho: np.ndarray, delta: float) -> np.ndarray:
        qp, n, slacks = self.qp, self.qp.n, self._slacks.size
        values, diagonal = qp.blocks.K.rows.values.copy(), qp.diagonal + qp.removed
        values[qp.blocks.K.diagonal_entries] = np.r_[diagonal[:n] + rho, -diagonal[n:] - delta]
        upper, lower = (
            -qp.bounds.sign * self._column_scale,
            -qp.bounds.sign * z ** (1 - self._power),
        )
        return np.r_[values, np.full(2 * slacks, -1.0), np.zeros(slacks), upper, lower, -self.t]

    def _solve_newton(
        self, rhs: np.ndarray, target: float, residuals: Residuals, complementarity_rhs: np.ndarray
    ) -> np.ndarray:
        for_pairs = (self.z * residuals.slacks - complementarity_rhs) / self._column_scale
        return self._solve(-residuals.equations, for_pairs, target)

    def _solve_to(self, rhs: np.ndarray, target: float) -> np.ndarray:
        return self._solve(rhs, 0.0, target)

    def _solve(self, for_w: np.ndarray, for_pairs: np.ndarray | float, target: float) -> np.ndarray:
        rhs = np.zeros(self._size)
        rhs[self._w], rhs[self._multipliers] = for_w, for_pairs
        if self.observer is not None:
            self.observer(self._k3.mat, self._primal_size, rhs)
        return self.solver.solve(rhs, target)[self._w]

    def destroy(self) -> None:
        self._k3.destroy()
        self._k3_factored.destroy()
