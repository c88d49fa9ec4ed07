"""Find the cheapest seed, and spend on that search only as much as is at stake."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import reverse_cuthill_mckee

from ....runtime.context import PRIMAL, SCHUR, Context
from ...cost.factoring import FactorSize, ordering_work
from ...cost.level_structure import find_level_structure
from ...cost.machine import memory_budget, seconds
from ...cost.ordering import gram_pattern, pattern_of, size_by_ordering
from ...cost.work import CG_ITERATION, product
from ...system.properties import is_like_laplacian
from .seeds import BandSeed, DenseSeed, MultigridSeed, Seed, SparseSeed, pair_count
from .sides import Complement

QUICK = 0.03  # seconds; an ordering that takes longer is preceded by a search of the graph
DOUBT = 10  # the factor by which that search may overestimate
WIDE = 5  # pairs for each entry of B, from which a band's fast forming is worth a reordering
FORMED_BYTES = 24  # for each entry of a triangle of M


def matrix_seconds(seed: Seed) -> float:
    return seed.setup_seconds + seed.usual_solves * seed.solve_seconds


class Prices:
    """`least_seconds` is a lower bound until the search is over."""

    def __init__(self, M: Complement, context: Context) -> None:
        self._M, self._context, comm = M, context, M.comm
        self._memory = memory_budget(comm)
        self._pairs, in_f = pair_count(M), M.size if M.F is None else M.F.nonzeros
        self.iteration_seconds = seconds(
            CG_ITERATION + product(M.size + M.B.shape[0] / 3, 2 * M.B.nonzeros + in_f)
        )
        self._entries = min(self._pairs + in_f / 2, M.size**2 / 2)  # of a triangle, at most
        self._steered = context.names_type(PRIMAL if M.name == "primal" else SCHUR)
        self._offers: list[Seed] = []
        longest = comm.max(np.diff(M.B.rows.indptr).max(initial=0))
        least = max(M.B.nonzeros / 2 + in_f / 2, longest**2 / 2)
        self._sparse = SparseSeed(M, context, FactorSize(M.size, least, longest**3 / 3))
        self.is_final = self._steered
        if self._steered:
            self._offers.append(self._sparse)
            return
        self._offer(DenseSeed(M, context))
        if comm.size == 1:
            self._offer(BandSeed(M, context))
        self._settle_if_unbeatable()

    def _offer(self, seed: Seed) -> None:
        if seed.bytes < self._memory:
            self._offers = sorted([*self._offers, seed], key=matrix_seconds)

    def _settle_if_unbeatable(self) -> None:
        """An ordering costs as much as a few sparse factorisations that do not fill in."""
        least = matrix_seconds(self._sparse) + seconds(ordering_work(0, self._entries))
        self.is_final = bool(self._offers) and matrix_seconds(self._offers[0]) < least

    @property
    def best(self) -> Seed | None:
        return self._offers[0] if self._offers else None

    @property
    def least_seconds(self) -> float:
        known = matrix_seconds(self.best) if self.best else np.inf
        return known if self.is_final else min(known, matrix_seconds(self._sparse))

    @property
    def search_seconds(self) -> float:
        return 0.0 if self.is_final else seconds(2 * ordering_work(self._M.size, self._entries))

    def withdraw(self, seed: Seed) -> None:
        self._offers.remove(seed)

    @property
    def factor_seconds(self) -> float:
        return min((matrix_seconds(s) for s in self._offers if s.is_exact), default=np.inf)

    def search(self) -> None:
        M = self._M
        if not self.is_final and M.comm.size == 1 and self._pairs > WIDE * M.B.nonzeros:
            self._offer(BandSeed(M, self._context, _band_order(M)))
            self._settle_if_unbeatable()
        if self.is_final:
            return None
        is_large, self.is_final, blocks = self.search_seconds > QUICK, True, M.blocks
        smooth = np.ones(M.local_size) if blocks.smooth is None else blocks.smooth[M.kept]
        if is_like_laplacian(M.comm, M.mult(smooth) / smooth, M.diagonal):
            self._offer(cycles := MultigridSeed(M, self._context, smooth))
            if is_large and (size := self._size_on_a_mesh()) is not None:
                rough = SparseSeed(M, self._context, size)
                if not 1 < matrix_seconds(rough) / matrix_seconds(cycles) < DOUBT:
                    return self._offer(rough)
        if FORMED_BYTES * self._entries < self._memory:
            self._offer(SparseSeed(M, self._context, _size_by_ordering(M)))
        return None

    def _size_on_a_mesh(self) -> FactorSize | None:
        """None if the graph is too shallow to be a mesh's."""
        M, rows = self._M, self._M.blocks.rows
        graph = find_level_structure(M.comm, rows, np.diff(rows.indptr) > 1, M.is_kept)
        if not graph.is_deep(M.size):
            return None
        return (graph.of_marked() if M.B.nonzeros else graph).factor_size(M.size, 2 * self._entries)


def _patterns(M: Complement) -> tuple[sp.csr_matrix, sp.csr_matrix | None]:
    return pattern_of(M.B.rows, M.size), M.F and pattern_of(M.F.rows, M.size)


def _band_order(M: Complement) -> np.ndarray:
    B, F = _patterns(M)
    graph = sp.bmat([[F, B.T], [B, None]], "csr") if B.shape[0] else F
    order = reverse_cuthill_mckee(graph, symmetric_mode=True)
    return np.argsort(order[order < M.size]).astype(np.int32)


def _size_by_ordering(M: Complement) -> FactorSize:
    B, F = _patterns(M)
    pattern = gram_pattern(M.comm, B, M.local_size)
    return size_by_ordering(M.comm, pattern if F is None else pattern + F)
