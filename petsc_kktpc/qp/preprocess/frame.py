"""Change a distributed problem's coordinates on the first rank, and deal the result out."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Rows
from ...runtime.parallel import Communicator
from ..data.distributed import FIELDS, DistributedProblem
from ..data.problem import Problem
from . import accurate, coordinates


class Frame(NamedTuple):
    """This rank's part of the `Coordinates`, and the objective at their origin."""

    comm: Communicator
    origin: np.ndarray
    T: Rows
    columns: np.ndarray
    rows: np.ndarray
    weight: float
    objective: float

    def restore(
        self, x: np.ndarray, y: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """T changes only free variables, and so leaves z as it is. Collective."""
        point = accurate.spread_product(self.comm, self.T, self.columns * x, self.origin)
        return point, self.rows * y / self.weight, z / self.columns / self.weight

    def restore_certificate(self, status: str, proof: np.ndarray) -> np.ndarray:
        if status == "unbounded":
            return accurate.spread_product(self.comm, self.T, self.columns * proof)
        return proof * np.r_[self.rows, 1 / self.columns]


def framed(
    problem: DistributedProblem, origin: np.ndarray, relaxes: bool, least_size: float
) -> tuple[dict[str, Any], Frame] | None:
    """This rank's parts of the moved problem, if there is one. Collective."""
    comm, shares = problem.comm, None
    P, A = (matrix.rows.as_csr(problem.n) for matrix in (problem.P, problem.A))
    local = origin, P, problem.q, A, problem.l, problem.u, problem.lb, problem.ub
    gathered = comm.gather_on_first(local)
    places = comm.gather_on_first((problem.variables, problem.rows))
    with comm.together():
        if gathered and places:
            start, *data = map(_joined, zip(*gathered, strict=True))
            shares = _shares(coordinates.about(Problem(*data), start, relaxes, least_size), places)
    share = comm.deal(shares)
    return share and (share[0], Frame(comm, origin, *share[1]))


def _joined(parts: tuple[Any, ...]) -> Any:
    return sp.vstack(parts) if sp.issparse(parts[0]) else np.concatenate(parts)


def _shares(
    moved: tuple[dict[str, Any], coordinates.Coordinates] | None, places: list[tuple[slice, slice]]
) -> Iterator[Any]:
    for x, y in places:
        if moved is None:
            yield None
            continue
        data, (T, columns, rows, weight, objective) = moved
        parts = {name: data[name][y if name in ("A", "l", "u") else x] for name in FIELDS}
        yield parts, (Rows.of(T[x]), columns[x], rows[y], weight, objective)
