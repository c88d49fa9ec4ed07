"""Solve with S₀ + U D Uᵀ by changing a copy of the LDLᵀ factors of S₀.

PETSc cannot update a factor, so this calls CHOLMOD through scikit-sparse, an optional extra.
"""

from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ....errors import FactorizationError, InputError
from ....runtime.context import Context
from ....runtime.parallel import Communicator
from ....runtime.threads import without_openmp
from ...solvers.inner_solver import InnerSolver
from ...system.elimination import Elimination
from ..exact.base import Route

# The least fraction of a pivot that a downdate may leave, and some digits with it.
SAFE_FRACTION = 1e-10


def make_updatable(route: Route, context: Context) -> None:
    """Have a new route factor with scikit-sparse, so that a seed is factored only once."""
    option = f"-{context.prefix}pc_kkt_update_method"
    if (size := route.blocks.comm.size) > 1:
        raise InputError(f"{option} factor runs on one rank, not {size}: use {option} woodbury")
    if route.name != "schur":
        raise InputError(
            f"{option} factor updates the factor of the Schur complement, but the {route.name} "
            f"route is in use: pass -{context.prefix}pc_kkt_factorization schur with a diagonal "
            f"G, or use {option} woodbury"
        )
    try:
        from sksparse.cholmod import analyze  # noqa: F401
    except ImportError as error:
        raise InputError(
            f"{option} factor needs scikit-sparse 0.4 ({error}). Install SuiteSparse's headers "
            "(libsuitesparse-dev on Debian), then run pip install 'petsc-kktpc[factor]'; "
            f"or use {option} woodbury"
        ) from None
    route.factorization = UpdatableFactor(route.blocks.comm, context)


def _with_long_indices(matrix: sp.csc_matrix) -> sp.csc_matrix:
    """CHOLMOD counts the factor's entries in the index type of the matrix."""
    matrix.indptr, matrix.indices = matrix.indptr.astype(np.int64), matrix.indices.astype(np.int64)
    return matrix


class UpdatableFactor(InnerSolver):
    """Stands in for the inner KSP. `cholmod` is scikit-sparse's factor."""

    def __init__(self, comm: Communicator, context: Context) -> None:
        super().__init__(comm, context, definite=True)
        self.cholmod: Any = None

    def factor(self, mat: PETSc.Mat) -> None:
        from sksparse.cholmod import CholmodNotPositiveDefiniteError, analyze

        stats = self._context.stats
        with stats.timing("factor"), without_openmp():
            matrix = _with_long_indices(sp.csc_matrix(mat.getValuesCSR()[::-1], mat.getSize()))
            if self.cholmod is None:
                self.cholmod = analyze(matrix, use_long=True)
            try:
                self.cholmod.cholesky_inplace(matrix)
                definite = (self.cholmod.D() > 0).all()  # LDLᵀ lets a negative pivot pass
            except CholmodNotPositiveDefiniteError:
                definite = False
            if not definite:
                self.cholmod = None
                raise FactorizationError("a pivot is not positive")
            if not self.nonzeros:
                counts = np.diff(self.cholmod.copy().LD().indptr).astype(float)
                self.nonzeros, self.flops = counts.sum(), counts @ counts
        stats.backend = "CHOLMOD (scikit-sparse)"

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self.cholmod(rhs)

    def solve_block(self, rhs: np.ndarray) -> np.ndarray:
        return self.cholmod(rhs)

    def destroy(self) -> None:
        self.cholmod = None


class FactorUpdate:
    """Corrections of one seed, on a route that `make_updatable` has prepared."""

    solved_columns = 0  # unlike Woodbury's, this correction solves with nothing

    def __init__(self, elimination: Elimination, route: Route) -> None:
        assert isinstance(route.factorization, UpdatableFactor)
        self._seed = self._factor = route.factorization.cholmod
        self._columns = elimination.columns.as_csr(elimination.blocks.m)
        self.rank = 0

    def correct(self, chosen: np.ndarray, changes: np.ndarray) -> None:
        """Add `changes` to the seed's weights of the columns `chosen`.

        Raises FactorizationError if the result would be indefinite or lose too many digits.
        """
        self._factor, self.rank = self._seed, 0
        if not chosen.size:
            return
        factor = self._seed.copy()
        # Updates come first, so that every matrix on the way is definite.
        for subtract, part in ((False, changes > 0), (True, changes < 0)):
            if part.any():
                before = factor.D().copy()
                roots = sp.diags(np.sqrt(np.abs(changes[part])))
                columns = sp.csc_matrix((roots @ self._columns[chosen[part]]).T)
                factor.update_inplace(_with_long_indices(columns), subtract=subtract)
                after = factor.D()
                if not ((after > SAFE_FRACTION * before) & np.isfinite(after)).all():
                    raise FactorizationError("the corrected factor is not safely definite")
        self._factor, self.rank = factor, chosen.size

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        return self._factor(rhs)
