"""The constraint matrix, and what it tells of the Schur complement without forming it."""

import numpy as np

from ...runtime.matrix import Matrix, Rows, sort_entries
from ...runtime.parallel import Communicator

LONG = 10  # times the mean: a long column, and the fill that makes such columns matter


def has_long_columns(comm: Communicator, lengths: np.ndarray, n: int, m: int) -> bool:
    """Whether a few of the n columns of A would fill S far beyond the size of K."""
    entries = comm.sum(float(lengths.sum()))
    long = lengths[lengths > LONG * entries / n].astype(float)
    return bool(min(comm.sum(long @ long), m**2) > LONG * (entries + n + m))


class Constraints:
    """Ã = [A I], with its columns in K's numbering. Its parts are made when first used.

    With the weights w = (1/G, diag C), the Schur complement for a diagonal C is Ã diag(w) Ãᵀ.
    """

    def __init__(
        self, comm: Communicator, K: Rows, is_primal: np.ndarray, in_a: np.ndarray
    ) -> None:
        self._comm, self._width, self._values_of_k = comm, K.count, K.values
        dual, entries = np.flatnonzero(~is_primal), np.flatnonzero(in_a)
        own = np.arange(dual.size)
        lengths = np.diff(np.searchsorted(entries, K.indptr))[dual]
        # In place of values, the pattern holds each entry's place in K, or −1 for those of I.
        self._pattern = sort_entries(
            np.r_[np.repeat(own, lengths), own],
            np.r_[K.columns[entries], dual + comm.offset(K.count)].astype(K.columns.dtype),
            np.r_[entries, np.full(dual.size, -1)].astype(K.indptr.dtype),
            dual.size,
        )[0]
        self._matrix: Matrix | None = None
        self._squares: Matrix | None = None
        self._columns: Rows | None = None

    def _values(self) -> np.ndarray:
        places, values = self._pattern.values, np.ones(self._pattern.values.size)
        values[places >= 0] = self._values_of_k[places[places >= 0]]
        return values

    def _with_values(self, values: np.ndarray) -> Matrix:
        return Matrix(self._comm, self._pattern._replace(values=values), self._width)

    def load(self, values_of_k: np.ndarray) -> None:
        self._values_of_k, self._columns = values_of_k, None
        if self._matrix is not None:
            self._matrix.set_values(self._values())
        if self._squares is not None:
            self._squares.set_values(self._values() ** 2)

    @property
    def matrix(self) -> Matrix:
        if self._matrix is None:
            self._matrix = self._with_values(self._values())
        return self._matrix

    @property
    def columns(self) -> Rows:
        """The columns of Ã that belong to this rank's unknowns, as the rows of Ãᵀ."""
        if self._columns is None:
            self._columns = self.matrix.transposed_rows()
        return self._columns

    def schur_diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of Ã diag(weights) Ãᵀ."""
        if self._squares is None:
            self._squares = self._with_values(self._values() ** 2)
        return self._squares.mult(weights)

    def destroy(self) -> None:
        for matrix in (self._matrix, self._squares):
            if matrix is not None:
                matrix.destroy()
