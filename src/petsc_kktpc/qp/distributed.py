"""The user's problem, unscaled, with its rows and variables spread over the ranks."""

import zlib
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.matrix import Matrix, Rows, read_rows
from ..linalg.parallel import Ranks
from . import checks
from .problem import Problem

FIELDS = ("P", "q", "A", "l", "u", "lb", "ub")
_ABSENT = {"l": -np.inf, "u": np.inf, "lb": -np.inf, "ub": np.inf}


def is_petsc(value: Any) -> bool:
    return isinstance(value, PETSc.Mat | PETSc.Vec)


class DistributedProblem:
    """P and A as `Matrix` objects, and the local parts of q, l, u, lb and ub.

    Every argument may be a PETSc object, or whole and the same on every rank. A vector may also
    be this rank's part. Results go back whole if q came whole.
    """

    P: Matrix
    A: Matrix
    q: np.ndarray
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def __init__(self, ranks: Ranks, data: dict[str, Any], source: Problem | None = None) -> None:
        self.ranks, self.source = ranks, source
        self.variables, self.n = self._layout(data, "q", ("P", 1), ("A", 1), ("q", 0))
        self.rows, self.m = self._layout(data, "A", ("A", 0))
        with ranks.together():
            if data["A"] is None and any(np.size(data[k]) for k in "lu" if data[k] is not None):
                raise InputError("l or u is given without A; bounds on variables are lb and ub")
        self.whole = not ranks.any(is_petsc(data["q"]) or np.size(data["q"]) != self.n)
        self.update(data, tidy=source is not None)

    def _layout(self, data: dict[str, Any], name: str, *places: tuple[str, int]) -> tuple[slice, int]:
        """The layout of the first PETSc object among those places, or else an even one."""
        for key, axis in places:
            if is_petsc(value := data[key]):
                sizes = value.getSizes()
                local, total = sizes[axis] if isinstance(value, PETSc.Mat) else sizes
                first = self.ranks.offset(local)
                return slice(first, first + local), total
        with self.ranks.together():
            if name == "q":
                total = checks.tidy_finite(data["q"], "q").size
            elif sp.issparse(data["A"]):
                total = data["A"].shape[0]
            else:
                total = checks.tidy_matrix(data["A"], "A", None, self.n).shape[0]
        return self.ranks.share(total), total

    def update(self, data: dict[str, Any], tidy: bool = False) -> None:
        """Replace some of the data. If any of it is refused, nothing changes."""
        self._check_same_everywhere(data)
        new: dict[str, Any] = {}
        with self.ranks.together():
            for name in (name for name in data if name not in ("P", "A")):
                new[name] = self.local_vector(data[name], name, name in ("l", "u"))
        rows = {name: self._local_rows(data[name], name, tidy) for name in "PA" if name in data}
        if "P" in rows and not tidy:
            rows["P"] = self._symmetric(rows["P"])
        for name, local in rows.items():
            if hasattr(self, name):
                getattr(self, name).destroy()
            new[name] = Matrix(self.ranks, Rows.of(local), _length(self.variables))
        vars(self).update(new)

    def _check_same_everywhere(self, data: dict[str, Any]) -> None:
        if self.ranks.size == 1 or not self.whole:
            return
        with self.ranks.together():
            sums = {name: _checksum(data[name]) for name in ("P", "q", "A") if name in data}
        everywhere = self.ranks.gather(sums)
        for name in ("P", "q", "A"):
            if any(other.get(name) != everywhere[0].get(name) for other in everywhere):
                raise InputError(
                    f"{name} differs between ranks. Pass the same problem on all of them, or "
                    "comm=PETSc.COMM_SELF to solve a problem on each"
                )

    def local_vector(self, value: Any, name: str, on_rows: bool) -> np.ndarray:
        """This rank's part of a vector, checked. Not collective."""
        part, total = (self.rows, self.m) if on_rows else (self.variables, self.n)
        if isinstance(value, PETSc.Vec):
            value, total = value.getArray(readonly=True), _length(part)
        elif self.ranks.size > 1 and np.ndim(value) and np.size(value) == _length(part):
            total = _length(part)
        if name in _ABSENT:
            vector = checks.tidy_bound(value, name, total, _ABSENT[name])
        else:
            vector = checks.tidy_finite(value, name, total)
        return vector if total == _length(part) else vector[part].copy()

    def _local_rows(self, value: Any, name: str, tidy: bool) -> sp.csr_matrix:
        part, total = (self.rows, self.m) if name == "A" else (self.variables, self.n)
        if isinstance(value, PETSc.Mat):
            expected = (_length(part), total), self.n
            if self.ranks.any((value.getSizes()[0], value.getSize()[1]) != expected):
                raise InputError(
                    f"{name} has shape {value.getSize()}, but needs {(total, self.n)}, with its "
                    "rows spread over the ranks like the other arguments'"
                )
            value, total = read_rows(value, name).as_csr(self.n), _length(part)
        with self.ranks.together():
            matrix = value if tidy else checks.tidy_matrix(value, name, total, self.n)
        return matrix if total == _length(part) else matrix[part]

    def _symmetric(self, P: sp.csr_matrix) -> sp.csr_matrix:
        first = self.variables.start
        both = all(self.ranks.max(checks.triangles_filled(P, first)))
        as_given = Matrix(self.ranks, Rows.of(P), P.shape[0])
        Pt = as_given.transposed_rows().as_csr(self.n)
        as_given.destroy()
        with self.ranks.together():
            P = checks.symmetric_rows(P, Pt, both, first)
        P.sort_indices()
        return P

    def for_user(self, local: np.ndarray) -> np.ndarray:
        return np.concatenate(self.ranks.gather(local)) if self.whole else local

    def objective_for_user(self, value: float) -> float:
        if self.source is None:
            return value
        return (-1 if self.source.maximize else 1) * (value + self.source.constant)

    def describe(self, index: int, on_rows: bool) -> str:
        """A row or variable by its local index, in words."""
        number = index + (self.rows if on_rows else self.variables).start
        names = self.source and (self.source.row_names if on_rows else self.source.column_names)
        label = f" ({names[number]})" if names is not None and len(names) > number else ""
        return f"row {number}{label}" if on_rows else f"variable x[{number}]{label}"

    def destroy(self) -> None:
        self.P.destroy()
        self.A.destroy()


def _length(part: slice) -> int:
    return part.stop - part.start


def _checksum(value: Any) -> Any:
    if value is None or is_petsc(value):
        return None
    return zlib.crc32(np.array(value.tocoo().data if sp.issparse(value) else value, float).tobytes())
