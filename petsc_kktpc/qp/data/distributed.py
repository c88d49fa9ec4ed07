"""The user's problem, unscaled, with its rows and variables spread over the ranks."""

import zlib
from collections.abc import Callable
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from ...errors import InputError
from ...limits import check_dimension
from ...runtime.matrix import Matrix, Rows, read_rows
from ...runtime.parallel import Communicator, fetch, norm_max
from ...runtime.redistribution import Redistribution
from . import validation
from .noise import hessian_without_noise, without_noise
from .part import LocalRows, ProblemPart
from .partition import better_owners
from .problem import Problem

FIELDS = ("P", "q", "A", "l", "u", "lb", "ub")
_ON_ROWS = ("A", "l", "u", "y")
_ABSENT = {"l": -np.inf, "u": np.inf, "lb": -np.inf, "ub": np.inf}


def is_petsc(value: Any) -> bool:
    return isinstance(value, PETSc.Mat | PETSc.Vec)


class DistributedProblem:
    """P and A as `Matrix` objects, and the local parts of q, l, u, lb and ub.

    Every argument may be a PETSc object, or whole and the same on every rank. If q is whole, so
    are the results. Otherwise they are this rank's parts, and so may the other arrays be.

    Unless PETSc objects set the layout, the unknowns may be moved to be near their neighbours.
    `variables` and `rows` are this rank's after that move, and `for_user` undoes it.
    """

    P: Matrix
    A: Matrix  # without rounding noise
    stated_A: Matrix  # with it, if there is any
    q: np.ndarray
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray
    # x, y, P x + Aᵀy and A x at the point that was judged last, which the next step needs too.
    last_products: tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray] | None = None

    def __init__(
        self, comm: Communicator, data: dict[str, Any], source: Problem | ProblemPart | None = None
    ) -> None:
        self.comm, self.source = comm, source
        self._moves: tuple[Redistribution, Redistribution] | None = None  # of variables and rows
        if isinstance(source, ProblemPart):
            self.source, self.whole = replace(source, data={}), False
            self.variables, self.rows, self.n, self.m = (
                source.variables,
                source.rows,
                source.n,
                source.m,
            )
        else:
            self._find_layout(data)
        self._given = self.variables, self.rows
        try:
            new = self._checked(data)
        except InputError as error:
            if isinstance(source, ProblemPart):
                raise type(error)(f"{source.path}: {error}") from None
            raise
        if not any(map(is_petsc, data.values())):
            self._partition(new["P"], new["A"])
        self._take(new, None)

    @classmethod
    def of_parts(cls, comm: Communicator, parts: dict[str, Any]) -> "DistributedProblem":
        """For the solver's own problems, which need no checks and stay where they are."""
        problem, (n, m) = cls.__new__(cls), (parts["q"].size, parts["l"].size)
        problem.comm, problem.source, problem.whole, problem._moves = comm, None, False, None
        problem.variables, problem.n = problem._spread((n, comm.count(n)), 0)
        problem.rows, problem.m = problem._spread((m, comm.count(m)), 0)
        problem._given = problem.variables, problem.rows
        P, A = (Matrix(comm, Rows.of(parts[name]), n, lean=True) for name in "PA")
        vars(problem).update(parts, P=P, A=A, stated_A=A)
        return problem

    def _partition(self, P: sp.csr_matrix, A: sp.csr_matrix) -> None:
        if (owners := better_owners(self.comm, P, A)) is not None:
            x, y = (Redistribution(self.comm, part) for part in np.split(owners, [P.shape[0]]))
            self._moves, self.variables, self.rows = (x, y), x.share, y.share

    def _find_layout(self, data: dict[str, Any]) -> None:
        comm = self.comm
        self._check_kinds(data)
        with comm.together():
            q = data["q"] if is_petsc(data["q"]) else validation.tidy_finite(data["q"], "q")
            sizes = {"q": 0 if is_petsc(q) else q.size}
            check_dimension(sizes["q"], "the number of variables")
            validation.check_rows_exist(
                data["A"], *(1 if is_petsc(data[k]) else data[k] for k in "lu")
            )
        layout = _petsc_sizes((data["P"], 1), (data["A"], 1), (q, 0))
        if layout is None:
            require_same(comm, sizes)
        self.variables, self.n = self._spread(layout, sizes["q"])
        layout, m = _petsc_sizes((data["A"], 0)), 0
        if layout is None:
            with comm.together():
                data = data | {"A": validation.tidy_matrix(data["A"], "A", None, self.n)}
            require_same(comm, {"A": (m := data["A"].shape[0])})
            layout = _petsc_sizes((data["l"], 0), (data["u"], 0), total=m)
        self.rows, self.m = self._spread(layout, m)
        self.whole = not comm.any(is_petsc(q) or sizes["q"] != self.n)

    def _spread(self, layout: tuple[int, int] | None, total: int) -> tuple[slice, int]:
        """This rank's part and the total: as in a PETSc object's layout, or else even."""
        if layout is None:
            return self.comm.share(total), total
        first = self.comm.offset(layout[0])
        return slice(first, first + layout[0]), layout[1]

    def update(self, data: dict[str, Any], vet: Callable[[Matrix], None] | None = None) -> None:
        """Replace some of the data. If any of it is refused, nothing changes.

        `vet` may refuse a new P by raising.
        """
        self._take(self._checked(data), vet)

    def _checked(self, data: dict[str, Any]) -> dict[str, Any]:
        """This rank's parts, in the user's layout."""
        self._check_kinds(data)
        new = self._given_vectors({name: data[name] for name in data if name not in ("P", "A")})
        new |= {name: self._local_rows(data[name], name) for name in "PA" if name in data}
        if "P" in new:
            new["P"] = self._symmetric(new["P"])
        return new

    def _moved(self, name: str, part: Any) -> Any:
        if self._moves is None:
            return part
        move = self._moves[name in _ON_ROWS]
        if not sp.issparse(part):
            return move.forward(part)
        columns = fetch(self.comm, self._moves[0].new_numbers(), part.indices)
        part = move.forward_rows(Rows.of(part)._replace(columns=columns).as_csr(self.n))
        part.sort_indices()
        return part

    def _take(self, new: dict[str, Any], vet: Callable[[Matrix], None] | None) -> None:
        rows = [name for name in "PA" if name in new]
        for name in sorted(new):
            new[name] = self._moved(name, new[name])
        with ExitStack() as undo:
            for name in rows:
                new[name] = Matrix(
                    self.comm, Rows.of(new[name]), _length(self.variables), lean=True
                )
                undo.callback(new[name].destroy)
            if vet and "P" in new:
                vet(new["P"])
            undo.pop_all()
        before = self._matrices()
        if "A" in new:
            new["stated_A"] = new.pop("A")
        vars(self).update(new, last_products=None)
        if new.keys() & {"stated_A", "l", "u"}:
            self.A = without_noise(self.stated_A, self.l, self.u)
        for matrix in before:
            if matrix not in self._matrices():
                matrix.destroy()

    def _matrices(self) -> list[Matrix]:
        """Each one once, and in the same order on all ranks."""
        names = (name for name in ("P", "A", "stated_A") if hasattr(self, name))
        return list(dict.fromkeys(getattr(self, name) for name in names))

    def _check_kinds(self, data: dict[str, Any]) -> None:
        """Ranks that took different paths through the data would wait for each other."""
        with self.comm.together():
            for name, value in data.items():
                if not is_petsc(value):
                    continue
                kind = PETSc.Mat if name in ("P", "A") else PETSc.Vec
                if not (isinstance(value, kind) and value and value.getType()):
                    raise InputError(f"{name} must be a PETSc {kind.__name__} that is set up")
                if value.getComm().getSize() != self.comm.size:
                    raise InputError(f"{name} lives on another communicator than the solver")
        require_same(self.comm, {name: is_petsc(value) for name, value in data.items()})

    def local_vectors(self, given: dict[str, Any]) -> dict[str, np.ndarray]:
        """This rank's parts, checked. Those named l, u and y belong to the rows."""
        return {name: self._moved(name, part) for name, part in self._given_vectors(given).items()}

    def _given_vectors(self, given: dict[str, Any]) -> dict[str, Any]:
        parts, checksums = {}, {}
        with self.comm.together():
            for name, value in given.items():
                part, total = self._given_part(name)
                if isinstance(value, PETSc.Vec):
                    value, local = value.getArray(readonly=True), True
                else:
                    local = not self.whole and validation.count(value, name) == _length(part)
                label, size = (self._local(name), _length(part)) if local else (name, total)
                if name in _ABSENT:
                    vector = validation.tidy_bound(value, label, size, _ABSENT[name])
                else:
                    vector = validation.tidy_finite(value, label, size)
                parts[name] = vector if local else vector[part].copy()
                if self.whole and not local and self.comm.size > 1:
                    checksums[name] = zlib.crc32(vector)
        require_same(self.comm, checksums)
        return parts

    def _given_part(self, name: str) -> tuple[slice, int]:
        return self._given[name in _ON_ROWS], self.m if name in _ON_ROWS else self.n

    def _local(self, name: str) -> str:
        return name if self.comm.size == 1 else f"rank {self.comm.rank}'s part of {name}"

    def _local_rows(self, value: Any, name: str) -> sp.csr_matrix:
        part, total = self._given_part(name)
        if isinstance(value, PETSc.Mat):
            expected = (_length(part), total), self.n
            if self.comm.any((value.getSizes()[0], value.getSize()[1]) != expected):
                raise InputError(
                    f"{name} has shape {value.getSize()}, but needs {(total, self.n)}, with its "
                    "rows spread over the ranks like the other arguments'"
                )
            value = LocalRows(read_rows(value, name).as_csr(self.n))
        if isinstance(value, LocalRows):
            with self.comm.together():
                return validation.tidy_matrix(value.csr, self._local(name), _length(part), self.n)
        with self.comm.together():
            matrix = validation.tidy_matrix(value, name, total, self.n)
        if self.comm.size == 1:
            return matrix
        arrays = matrix.indptr.astype(int), matrix.indices.astype(int), matrix.data
        require_same(self.comm, {name: [zlib.crc32(array) for array in arrays]})
        return matrix[part]

    def _symmetric(self, P: sp.csr_matrix) -> sp.csr_matrix:
        if not self.comm.any(P.nnz):
            return P
        first = self._given[0].start
        both = all(self.comm.max(validation.triangles_filled(P, first)))
        as_given = Matrix(self.comm, Rows.of(P), P.shape[0])
        Pt = as_given.transposed_rows().as_csr(self.n)
        as_given.destroy()
        comm, diagonal, known = self.comm, Rows.of(P).diagonal(first), None
        if both and comm.any(not validation.are_equal(P, Pt)):
            columns = np.union1d(np.r_[P.indices, Pt.indices], first + np.arange(diagonal.size))
            known = columns, fetch(comm, diagonal, columns)
        with comm.together():
            P = validation.symmetric_rows(P, Pt, both, first, known)
        P.sort_indices()
        share, most = validation.NEGATIVE_DIAGONAL
        is_noise = (diagonal < 0) & (diagonal >= -min(share * comm.max(norm_max(diagonal)), most))
        if is_noise.any():
            P = P - sp.diags(diagonal * is_noise, first, P.shape, "csr")
        return hessian_without_noise(comm, P, first)

    def as_given(self, local: np.ndarray, on_rows: bool) -> np.ndarray:
        """This rank's part in the user's layout. Collective."""
        return local if self._moves is None else self._moves[on_rows].back(local)

    def given_numbers(self) -> np.ndarray:
        """The user's number for each of this rank's variables. Collective."""
        return self._moved("x", np.arange(self._given[0].start, self._given[0].stop))

    def for_user(self, local: np.ndarray, on_rows: bool) -> np.ndarray:
        local = self.as_given(local, on_rows)
        return np.concatenate(self.comm.gather(local)) if self.whole else local

    def objective_for_user(self, value: float) -> float:
        if self.source is None:
            return value
        return (-1 if self.source.maximize else 1) * (value + self.source.constant)

    def describe(self, index: int, on_rows: bool) -> str:
        """A row or variable by its local index in the user's layout, in words."""
        number = index + self._given[on_rows].start
        place = index if isinstance(self.source, ProblemPart) else number
        names = getattr(self.source, "row_names" if on_rows else "column_names", None)
        label = f" ({names[place]})" if names is not None and len(names) > place else ""
        return f"row {number}{label}" if on_rows else f"variable x[{number}]{label}"

    def destroy(self) -> None:
        for matrix in self._matrices():
            matrix.destroy()


def _length(part: slice) -> int:
    return part.stop - part.start


def _petsc_sizes(*places: tuple[Any, int], total: int | None = None) -> tuple[int, int] | None:
    """The local and global size, along the given axis, of the first PETSc object that fits."""
    for value, axis in places:
        if is_petsc(value):
            sizes = value.getSizes()[axis] if isinstance(value, PETSc.Mat) else value.getSizes()
            if total in (None, sizes[1]):
                return sizes
    return None


def require_same(comm: Communicator, facts: dict[str, Any]) -> None:
    """Raise on all ranks unless each has the same facts, which are keyed by argument name."""
    everywhere = comm.gather(facts)
    for name in sorted(set().union(*everywhere)):
        if any(other.get(name) != everywhere[0].get(name) for other in everywhere):
            raise InputError(
                f"{name} differs between ranks. Pass the same on all of them, or "
                "comm=PETSc.COMM_SELF to solve a problem on each"
            )
