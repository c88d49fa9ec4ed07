"""Solve with S₀ + U D Uᵀ through the factors of S₀, by the Woodbury identity."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from ....errors import FactorizationError
from ...system.elimination import Elimination
from ..exact.base import Route

# The least eigenvalue of the scaled small matrix that still leaves some digits.
SAFE_PIVOT = 1e-10


class Woodbury:
    """Corrections of one seed. Columns of Z = S₀⁻¹U are reused while they stay chosen."""

    def __init__(self, elimination: Elimination, route: Route) -> None:
        self._elimination, self._route = elimination, route
        self._comm = elimination.blocks.comm
        self._own = self._all_columns()
        self._columns = np.zeros(0, dtype=np.int64)  # global, in the order of Z's
        self._Z = np.zeros((self._own.shape[0], 0), order="F")
        self.solved_columns = 0  # by the last `correct`

    @property
    def rank(self) -> int:
        return self._columns.size

    def _all_columns(self) -> sp.csr_matrix:
        """This rank's rows of the matrix that U's columns are taken from."""
        blocks = self._elimination.blocks
        return self._elimination.matrix.rows.as_csr(blocks.n + blocks.m)

    def _solve_seed(self, rhs: np.ndarray) -> np.ndarray:
        return self._route.solve_schur(rhs)

    def correct(self, chosen: np.ndarray, changes: np.ndarray) -> None:
        """Add `changes` to the seed's weights of the local columns `chosen`.

        Raises FactorizationError if the result would be indefinite or lose too many digits.
        """
        parts = self._comm.gather((chosen + self._elimination.blocks.first, changes))
        columns, changes = (np.concatenate(arrays) for arrays in zip(*parts, strict=True))
        kept, new = np.isin(self._columns, columns), ~np.isin(columns, self._columns)
        self._columns = np.r_[self._columns[kept], columns[new]]
        self.solved_columns = int(new.sum())
        U = sp.csc_matrix(self._own[:, self._columns])
        Z = np.empty(U.shape, order="F")
        Z[:, : kept.sum()] = self._Z[:, kept]
        if self.solved_columns:
            Z[:, kept.sum() :] = self._solve_seed(U[:, kept.sum() :].toarray(order="F"))
        self._Z, self._Ut = Z, U.T
        if self.rank:
            order = np.argsort(columns)
            self._invert(changes[order[np.searchsorted(columns[order], self._columns)]])

    def _invert(self, changes: np.ndarray) -> None:
        """Invert D⁻¹ + UᵀZ, scaled so that its eigenvalues tell how many digits cancel."""
        gram = self._comm.sum(self._Ut @ self._Z)
        scale = 1 / np.sqrt(1 / np.abs(changes) + np.abs(gram.diagonal()))
        small = scale[:, None] * ((gram + gram.T) / 2 + np.diag(1 / changes)) * scale
        safe = bool(np.isfinite(small).all())
        if safe:
            values, vectors = scipy.linalg.eigh(small, check_finite=False)
            # The corrected matrix is definite just when this one has the signs of D.
            safe = np.abs(values).min() > SAFE_PIVOT and (values < 0).sum() == (changes < 0).sum()
        if self._comm.any(not safe):
            raise FactorizationError("the low-rank correction is not safe")
        vectors *= scale[:, None]
        self._inverse = (vectors / values) @ vectors.T

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        s = self._solve_seed(rhs)
        if self.rank:
            s -= self._Z @ (self._inverse @ self._comm.sum(self._Ut @ s))
        return s
