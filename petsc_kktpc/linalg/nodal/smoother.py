"""Gauss–Seidel and incomplete LU on the blocks of nodes. On several ranks each works on its
subdomain and keeps its own part of the result (restricted additive Schwarz)."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ...errors import FactorizationError
from ...runtime.blocks import BlockFactors, BlockPattern
from ...runtime.graphs import filled, node_graph
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Halo, noise
from ..solvers.resources import Resources
from .nodes import left_over
from .subdomain import LAYERS, Subdomain

MOST_FILL = 4  # times the blocks of the matrix. On a mesh one level of fill doubles them
SHIFTS = 0.015, 0.05, 0.15, 0.5  # of the diagonal. Less is unstable on flat cells, and more is weak
STEPS, UNSTABLE = 3, 1.5  # in the last of so many steps, an error grows by more than that


class Layout:
    """The nodes of a subdomain in reverse Cuthill–McKee order, which follows thin layers."""

    def __init__(
        self, domain: Subdomain, rows: Rows, members: np.ndarray, graph: sp.csr_matrix | None = None
    ) -> None:
        self.domain, self._size = domain, rows.count
        # The last layer's rows are cut off, so its nodes are in doubt.
        is_used = (np.r_[domain.layers, LAYERS][members] < LAYERS).any(axis=1)
        if graph is None or not is_used.all():
            graph = node_graph(rows, members := members[is_used])
        order = reverse_cuthill_mckee(graph, True) if members.size else np.zeros(0, int)
        self.members, ordered = members[order], Rows.of(graph[order])
        self.is_member = ~left_over(members, np.ones(rows.count, bool))
        places = np.empty(order.size, np.int32)
        places[order] = np.arange(order.size)
        ordered = ordered._replace(columns=places[ordered.columns])
        is_lower = ordered.columns < ordered.spread(np.arange(order.size, dtype=np.int32))
        self._lower = ordered.where(is_lower).as_csr(order.size)
        self._pattern: tuple[bool, BlockPattern] | None = None

    def pattern(self, fills: bool) -> BlockPattern:
        """With one level of fill, or none. The last one is kept."""
        if self._pattern is None or self._pattern[0] != fills:
            self._pattern = None
            lower = filled(self._lower, MOST_FILL * self._lower.nnz) if fills else None
            lower = self._lower if lower is None else lower
            self._pattern = fills, BlockPattern(self.members, lower, self._size)
        return self._pattern[1]


class Smoother:
    """It also solves the `fixed` rows. `scales` bring K's entries near to 1. Collective."""

    def __init__(
        self,
        resources: Resources,
        layout: Layout,
        K: Matrix,
        scales: np.ndarray,
        fixed: np.ndarray,
        is_symmetric: bool = False,
    ) -> None:
        domain, self._layout, self._K, self._scales = layout.domain, layout, K, scales
        self._fixed, self._is_symmetric = np.flatnonzero(fixed), is_symmetric
        self._inverse = 1 / K.diagonal_or_zero()[self._fixed]
        self._is_smoothed = domain.give_back(layout.is_member)
        self._halo = None
        if K.comm.size > 1:
            self._halo = resources.own(Halo(K.comm, scales.size, domain.numbers))
            self._is_own = domain.layers == 0

    def relax(self) -> None:
        """Become symmetric Gauss–Seidel."""
        self._factor(None, fills=False)
        self.description = "block Gauss-Seidel"

    def factor(
        self, fills: bool, shifts: tuple[float, ...], weights: np.ndarray | None = None
    ) -> None:
        """Become incomplete LU, with the first of those shifts that makes it stable. Each unknown's
        is multiplied by its weight. Raises FactorizationError."""
        for shift in shifts:
            self._factor(
                shift * (np.ones(self._scales.size) if weights is None else weights), fills
            )
            self.description = f"block ILU({fills:d}) with a shift of {shift:g}"
            if self.contraction(self._is_smoothed) < UNSTABLE:
                return
        raise FactorizationError("the incomplete factors are unstable")

    def _factor(self, shifts: np.ndarray | None, fills: bool) -> None:
        layout, domain = self._layout, self._layout.domain
        vars(self).pop("_factors", None)
        rows, scales = domain.rows(self._K), domain.take(self._scales)
        shifts = None if shifts is None else domain.take(shifts)
        with self._K.comm.together():
            pattern = layout.pattern(fills)
            self._factors = BlockFactors(pattern, rows, scales, shifts, self._is_symmetric)

    def contraction(self, mask: np.ndarray) -> float:
        """What a step leaves of an error in those unknowns, once the quickest part has gone."""
        K, weights = self._K, mask / self._scales
        error = mask * self._scales * noise(np.arange(*K.mat.getOwnershipRange()))
        squares = []
        with np.errstate(all="ignore"):
            for _ in range(STEPS):
                error = mask * (error - self.solve(mask * K.mult(error)))
                squares.append(np.square(weights * error).sum())
        before, after = K.comm.sum(squares[-2:])
        return float(after / before) ** 0.5 if before else 0.0

    def solve(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        halo, solve = self._halo, self._factors.solve
        if halo is None:
            x = solve(rhs, transposed)
        elif transposed:
            x = halo.send_sum(solve(self._is_own * halo.fetch(rhs), True))
        else:
            x = halo.send_sum(self._is_own * solve(halo.fetch(rhs)))
        x[self._fixed] = self._inverse * rhs[self._fixed]
        return x
