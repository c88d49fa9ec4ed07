"""Solves with L = A G, which is the Laplacian on the nodes."""

import numpy as np

from ....runtime.context import SCHUR
from ....runtime.matrix import Matrix, Operator
from ...solvers.multigrid import multigrid
from ...solvers.resources import FACTORIZATION, Resources
from .iteration import conjugate_gradients

NULL_SPACE_SHIFT = 1e-10  # of the diagonal, where no wall holds the constants


class NodalSolver:
    """By CG with multigrid if it `iterates`, and otherwise by a factor. Collective."""

    def __init__(self, resources: Resources, Gt: Matrix, At: Operator, iterates: bool) -> None:
        comm, product = resources.comm, Gt.mat.matMult(At.mat)
        self.L = L = resources.matrix(product)
        product.destroy()
        self._floats = not comm.any(Gt.mult_transpose(np.ones(L.local_rows)).any())
        if self._floats:
            L.set_diagonal((1 + NULL_SPACE_SHIFT) * L.diagonal())
        options = multigrid(light=True, short_lived=True) if iterates else FACTORIZATION
        self._inner, self._iterates = resources.solver(SCHUR, L, options), iterates

    def solve(self, rhs: np.ndarray, tolerance: float) -> np.ndarray:
        rhs = self._without_level(rhs)
        if not self._iterates:
            return self._without_level(self._inner(rhs, False))
        x = conjugate_gradients(self.L, lambda r: self._inner(r, False), rhs, tolerance)
        return self._without_level(x)

    def _without_level(self, x: np.ndarray) -> np.ndarray:
        return x - self.L.comm.sum(x.sum()) / self.L.shape[0] if self._floats else x
