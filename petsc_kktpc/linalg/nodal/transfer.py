"""Between a level and the next coarser one, whose matrix is Pᵀ K P."""

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Matrix, Operator, Rows, read_rows
from ...runtime.native import clear_product
from ..solvers.resources import Resources
from ..system.system import Solve
from .smoother import Smoother


class _Local:
    """A matrix on one rank, whose rows need not be sorted."""

    def __init__(self, matrix: sp.csr_matrix) -> None:
        self.mult, self.mult_transpose = matrix.dot, matrix.T.dot


class Transfer:
    """It keeps K P, which is a fraction of K, and so no longer needs K. Collective."""

    def __init__(self, resources: Resources, K: Matrix, P: Rows, local_columns: int) -> None:
        self._P: _Local | Operator
        self._KP: _Local | Operator
        if (comm := K.comm).size == 1:  # SciPy multiplies twice as fast
            KP = K.rows.as_csr(K.shape[1]) @ (interpolation := P.as_csr(local_columns))
            self._P, self._KP = _Local(interpolation), _Local(KP)
            self._coarse = (interpolation.T.tocsr() @ KP).tocsc().tocsr()  # which sorts it
            return
        self._P = resources.matrix(P, local_columns)
        self._KP = resources.own(Operator(comm, K.mat.matMult(self._P.mat)))
        clear_product(self._KP.mat)
        coarse = self._P.mat.transposeMatMult(self._KP.mat)
        self._coarse = read_rows(coarse, comm=comm).as_csr(coarse.getSize()[1])
        coarse.destroy()

    def take_coarse(self) -> sp.csr_matrix:
        """This rank's rows of Pᵀ K P, once."""
        return vars(self).pop("_coarse")

    def restrict(self, values: np.ndarray) -> np.ndarray:
        return self._P.mult_transpose(values)

    def cycle(self, solve_coarse: Solve, smoother: Smoother) -> Solve:
        """The coarse correction, and then one step of the smoother."""
        P, KP = self._P, self._KP

        def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
            if transposed:
                x = smoother.solve(rhs, True)
                y = solve_coarse(P.mult_transpose(rhs) - KP.mult_transpose(x), True)
            else:
                y = solve_coarse(P.mult_transpose(rhs), False)
                x = smoother.solve(rhs - KP.mult(y))
            x += P.mult(y)
            return x

        return solve
