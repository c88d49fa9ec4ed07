"""How large a problem's numbers are, for judging errors whatever the units."""

from functools import cached_property

import numpy as np

from ...runtime.parallel import Halo
from ..data.distributed import DistributedProblem
from ..data.noise import row_maxima
from ..data.parameters import PARAMETERS


class Magnitudes:
    """`P` and `A` hold the magnitudes of the entries. Everything is collective."""

    def __init__(self, problem: DistributedProblem) -> None:
        self._problem = problem
        self.P, self.A = (M.with_values(np.abs(M.rows.values)) for M in (problem.P, problem.A))
        self.curvatures = self.P.diagonal_or_zero()
        rows = self.A.rows
        self.rows = row_maxima(rows)
        halo = Halo(problem.comm, problem.q.size, rows.columns)
        # Each column's greatest entry, once the rows are divided by theirs.
        self.columns = np.maximum(halo.send_max(rows.values / rows.spread(self.rows)), 0.0)
        # For each variable, the least size that a bound on it or on one of its rows suggests.
        by_rows = -halo.send_max(-rows.spread(_nearest(problem.l, problem.u)) / rows.values)
        halo.destroy()
        self._reach = np.minimum(by_rows, _nearest(problem.lb, problem.ub))
        self.length = self._typical(self._reach)

    @cached_property
    def cost(self) -> float:
        """What a typical variable costs on its way to the nearest bound, but at most 1."""
        reach = np.where(self._reach < np.inf, self._reach, self.length)
        return self._typical(reach * (np.abs(self._problem.q) + reach * self.curvatures))

    def _typical(self, sizes: np.ndarray) -> float:
        """The geometric mean. It is capped at 1, because a huge bound shows no unit."""
        logs = np.log(sizes[(sizes > 0) & (sizes < np.inf)])
        total, count = self._problem.comm.sum([logs.sum(), logs.size])
        return float(np.exp(min(total / max(count, 1), 0.0)))

    def destroy(self) -> None:
        self.P.destroy()
        self.A.destroy()


def _nearest(lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    sizes = np.abs([lower, upper])
    return np.where(sizes > PARAMETERS.noise_level, sizes, np.inf).min(axis=0)
