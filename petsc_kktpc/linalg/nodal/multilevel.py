"""Multigrid for fields that share one graph, with incomplete LU on the blocks of its nodes."""

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Matrix, Rows
from ..solvers.indefinite import factor_with_pivoting, solving_with
from ..solvers.mumps_solver import QAMD
from ..solvers.resources import Resources
from ..system.system import Solve
from .aggregation import Level
from .nodes import Nodes
from .smoother import SHIFTS, Smoother
from .transfer import Transfer

COARSEST = 8  # the last level's rows, squared, are at most so many times the first's entries
SHRINKING = 0.6  # a level that keeps more of the unknowns is not worth having


class Hierarchy:
    """The levels of one pattern. They are found at the first `build`, and serve later matrices."""

    def __init__(self, nodes: Nodes) -> None:
        self.nodes, self._levels = nodes, list[Level]()

    def build(
        self,
        resources: Resources,
        K: Matrix,
        scales: np.ndarray,
        is_apart: np.ndarray,
        is_symmetric: bool,
    ) -> tuple[Solve, str]:
        """A V-cycle and its description. The rows that are `is_apart` get only their diagonal.
        Raises FactorizationError. Collective."""
        comm, nodes, most = K.comm, self.nodes, (COARSEST * K.nonzeros) ** 0.5
        steps, sizes = list[tuple[Transfer, Smoother]](), [K.shape[0]]
        while not steps or most < sizes[-1] < SHRINKING * sizes[-2]:
            if len(self._levels) == len(steps):
                self._levels.append(Level(K, nodes, ~is_apart))
            level = self._levels[len(steps)]
            smoother = Smoother(resources, level.layout, K, scales, is_apart, is_symmetric)
            smoother.factor(False, (0.0, *SHIFTS))
            transfer = Transfer(resources, K, level.P, level.local_columns)
            steps.append((transfer, smoother))
            squares = transfer.restrict(scales**-2 * ~is_apart)
            coarse, is_apart = transfer.take_coarse(), squares == 0  # a field may be absent
            scales = np.where(is_apart, 1.0, np.abs(squares)) ** -0.5
            numbers = comm.offset(scales.size) + np.arange(scales.size)
            K = resources.matrix(_with_ones(coarse, numbers, is_apart))
            nodes = Nodes(numbers - numbers % nodes.size, numbers % nodes.size, nodes.size)
            sizes.append(K.shape[0])
        scales = np.exp2(np.log2(scales).round())
        factor = factor_with_pivoting(resources, K, {"icntl_7": QAMD}, is_symmetric, False, scales)
        solve = solving_with(resources, factor, is_symmetric, scales)
        for transfer, smoother in reversed(steps):
            solve = transfer.cycle(solve, smoother)
        text = ", ".join(map(str, sizes))
        return solve, f"aggregation with levels of {text} unknowns, under {smoother.description}"


def _with_ones(rows: sp.csr_matrix, numbers: np.ndarray, mask: np.ndarray) -> Rows:
    ones = Rows(np.r_[0, mask.cumsum()], numbers[mask], np.ones(mask.sum()))
    return Rows.of(rows + ones.as_csr(rows.shape[1]) if mask.any() else rows)
