"""The entries of a sparse matrix, gathered from a text file."""

from array import array

import numpy as np
import scipy.sparse as sp

from ..notes import Notes


class Entries:
    """Entries of a sparse matrix, each with the line that gave it."""

    def __init__(self) -> None:
        self.rows, self.columns, self.lines = array("q"), array("q"), array("q")
        self.values = array("d")

    def add(self, row: int, column: int, value: float, line: int) -> None:
        self.rows.append(row)
        self.columns.append(column)
        self.values.append(value)
        self.lines.append(line)

    def summed(self, shape: tuple[int, int], notes: Notes) -> sp.csr_matrix:
        rows, columns = np.asarray(self.rows), np.asarray(self.columns)
        matrix = sp.csr_matrix((np.asarray(self.values), (rows, columns)), shape)
        if matrix.nnz < rows.size:
            repeated = np.ones(rows.size, bool)
            repeated[np.unique(rows * shape[1] + columns, return_index=True)[1]] = False
            line = self.lines[repeated.argmax()]
            notes.add("repeat", line, "an entry is given again; repeated entries add up")
        return matrix

    def line_of(self, i: int, j: int) -> int:
        """The last line that gives the entry (i, j) or (j, i)."""
        rows, columns = np.asarray(self.rows), np.asarray(self.columns)
        found = ((rows == i) & (columns == j)) | ((rows == j) & (columns == i))
        return self.lines[np.flatnonzero(found)[-1]]
