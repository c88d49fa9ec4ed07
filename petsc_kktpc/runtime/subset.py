"""Take some entries out of a large matrix, in one pass and with no copy of the others."""

import numpy as np

from . import kernels
from .matrix import Rows
from .parallel import Communicator, Halo

_OUTSIDE, _UNWANTED = -1, -2  # in place of the label of a column, and of a row


class Subsets:
    """Blocks of these rows, which have so many local columns. Collective."""

    def __init__(self, comm: Communicator, rows: Rows, local_columns: int) -> None:
        self._comm, self._rows, self._size = comm, rows, local_columns
        self._halo = Halo(comm, local_columns, rows.columns)

    def __enter__(self) -> "Subsets":
        return self

    def __exit__(self, *_: object) -> None:
        self._halo.destroy()

    def block(
        self,
        rows: np.ndarray,
        columns: np.ndarray,
        labels: np.ndarray | int = 0,
        floors: np.ndarray | float = -1.0,
        wanted: np.ndarray | bool = True,
    ) -> Rows:
        """Of the local rows and columns with these increasing numbers, which are numbered anew.

        An entry stays if its magnitude is over its column's floor, and its row is `wanted`. If the
        rows are the columns, they may have labels, and an entry's two must then agree.
        """
        kind, places = self._rows.columns.dtype, self._halo.places
        numbers = self._comm.offset(columns.size) + np.arange(columns.size)
        by_column = []
        for other, given in ((kind.type(_OUTSIDE), labels), (kind.type(0), numbers), (0.0, floors)):
            whole = np.full(self._size, other)
            whole[columns] = given
            by_column.append(self._halo.extended(whole))
        by_row = np.full(rows.size, np.where(wanted, labels, _UNWANTED), kind)
        is_narrow = kind == places.dtype == self._rows.indptr.dtype == np.int32
        take = _compiled if is_narrow and not kernels.why_not_compiled() else _by_masks
        return take(self._rows._replace(columns=places), rows.astype(kind), by_row, *by_column)


def _compiled(rows: Rows, chosen: np.ndarray, by_row: np.ndarray, *by_column: np.ndarray) -> Rows:
    room = rows.values.size  # pages that stay untouched take no memory
    out = Rows(np.empty(chosen.size + 1, np.int32), np.empty(room, np.int32), np.empty(room))
    kernels.call("take_subset", chosen.size, chosen, by_row, *rows, *by_column, *out)
    for array in out[1:]:
        array.resize(out.indptr[-1], refcheck=False)
    return out


def _by_masks(rows: Rows, chosen: np.ndarray, by_row: np.ndarray, *by_column: np.ndarray) -> Rows:
    (labels, numbers, floors), own = by_column, np.full(rows.count, _UNWANTED, by_row.dtype)
    own[chosen] = by_row
    keep = rows.spread(own) == labels[rows.columns]
    keep &= np.abs(rows.values) > floors[rows.columns]
    indptr, places, values = rows.where(keep)
    return Rows(indptr[np.r_[chosen, -1]], numbers[places], values)
