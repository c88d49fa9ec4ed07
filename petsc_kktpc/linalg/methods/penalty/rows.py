"""The rows of [H Aᵀ; A −D], from the parts of a penalty operator."""

import numpy as np
from petsc4py import PETSc

from ....errors import InputError
from ....runtime.matrix import Matrix, Rows, read_rows, sort_entries
from ....runtime.parallel import Communicator
from .operator import Parts


class PenaltyRows:
    """Each rank has its own primal unknowns and then its own dual ones, so no vector moves."""

    def __init__(self, comm: Communicator, parts: Parts) -> None:
        H, A = _finite_rows(comm, parts.H, "H"), _finite_rows(comm, parts.A, "A")
        n, m = H.count, A.count
        matrix = Matrix(comm, A, n)
        At = matrix.transposed_rows()
        matrix.destroy()
        primal_starts, dual_starts = np.cumsum([(0, 0), *comm.gather((n, m))], axis=0).T

        def primal(j: np.ndarray) -> np.ndarray:
            return j + dual_starts[np.searchsorted(primal_starts, j, "right") - 1]

        def dual(i: np.ndarray) -> np.ndarray:
            return i + primal_starts[np.searchsorted(dual_starts, i, "right")]

        own = np.arange(m)
        blocks = [
            (H.row_numbers(), primal(H.columns), H.values),
            (At.row_numbers(), dual(At.columns), At.values),
            (n + A.row_numbers(), primal(A.columns), A.values),
            (n + own, dual(dual_starts[comm.rank] + own), np.zeros(m)),
        ]
        row, column, value = map(np.concatenate, zip(*blocks, strict=True))
        self._rows, order = sort_entries(row, column, value, n + m)
        self._d_entries = np.flatnonzero(order >= order.size - m)
        self.is_primal = np.arange(n + m) < n
        self._version, self._d = _version(parts), np.full(m, np.nan)

    def has_matrices(self, parts: Parts) -> bool:
        """Whether H and A are as they were read, on this rank."""
        return self._version == _version(parts)

    def is_current(self, parts: Parts) -> bool:
        # d is compared by value: PETSc does not see a write through a NumPy view.
        return self.has_matrices(parts) and np.array_equal(self._d, parts.d.array_r)

    def with_penalties(self, d: PETSc.Vec) -> Rows:
        self._d = d.array_r.copy()
        values = self._rows.values.copy()
        values[self._d_entries] = -self._d
        return self._rows._replace(values=values)


def _version(parts: Parts) -> list[tuple[PETSc.Mat, int]]:
    # Holding the matrices keeps a new one from taking the address of an old one.
    return [(mat, mat.stateGet()) for mat in (parts.H, parts.A)]


def _finite_rows(comm: Communicator, mat: PETSc.Mat, name: str) -> Rows:
    rows = read_rows(mat, name, comm)
    if comm.any(not np.isfinite(rows.values).all()):
        raise InputError(f"{name} holds a NaN or an infinite entry")
    return rows
