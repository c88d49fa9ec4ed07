"""The coarse level of a system with quadratic elements: the linear ones, and all multipliers."""

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from ...runtime.graphs import node_graph
from ...runtime.matrix import Rows
from ...runtime.parallel import fetch, noise
from ...runtime.redistribution import assembled, fetch_rows
from ..system.properties import ROUNDING
from ..system.system import System
from .embedding import find_embedding
from .nodes import joined, left_over, single_nodes, vector_nodes
from .smoother import Layout
from .subdomain import Subdomain

SAMPLE, TRIED = 120, 8  # rows that are tested, and the longest neighbours of each
LONGER, COVERED = 1.2, 0.93  # a parent's row is longer by that factor, and has that share of columns
NESTED = 0.45  # of the unknowns must lie under others. It is 3/4 in two dimensions and 7/8 in three

Families = list[np.ndarray]  # tables of nodes, within each of which the interpolation stays


def _smoothed(system: System) -> np.ndarray:
    return system.is_primal & ~system.fixed & ~system.properties.dense & (system.diagonal > 0)


def nested_share(system: System) -> float:
    """Of a sample of H's rows, those whose columns are nearly all in a neighbour's longer row."""
    comm, K, is_used = system.comm, system.K, _smoothed(system)
    first, total = K.mat.getOwnershipRange()[0], max(comm.count(is_used.sum()), 1)
    sample = np.flatnonzero(is_used & (np.abs(system.noise()) < SAMPLE / total))
    lengths, (owner, entries) = np.diff(K.rows.indptr) * is_used, K.rows.take(sample)
    columns = K.rows.columns[entries]
    theirs = fetch(comm, lengths, columns)
    is_kept = theirs > 0
    own = sp.csr_matrix((is_kept, (owner, columns)), (sample.size, K.shape[1]))
    ranking = np.lexsort((-theirs - noise(columns + first) / 2, owner))
    is_tried = np.arange(owner.size) - np.searchsorted(owner, owner) < TRIED
    tried = ranking[is_tried & (theirs[ranking] > LONGER * lengths[sample][owner])]
    numbers, places = np.unique(columns[tried], return_inverse=True)
    others = fetch_rows(K, numbers)
    others.data[:] = 1
    common = np.asarray(own[owner[tried]].multiply(others[places]).sum(axis=1)).ravel()
    is_under = common >= COVERED * np.bincount(owner, is_kept, sample.size)[owner[tried]]
    under, count = comm.sum([np.unique(owner[tried][is_under]).size, sample.size])
    return under / max(count, 1)


class _Guess:
    """What interpolates the unknowns of a subdomain, if they form these families."""

    def __init__(
        self, rows: Rows, families: Families, diagonal: np.ndarray, is_held: np.ndarray
    ) -> None:
        self.families, self.is_fine = families, np.zeros(rows.count + 1, bool)
        links = [(np.zeros(0, int), np.zeros(0, int), np.zeros(0))]
        self.graph: sp.csr_matrix | None = None
        for members in families:
            self.graph = node_graph(rows, members)
            stiffness, is_by_wall = np.r_[diagonal, 0][members], np.r_[is_held, False][members]
            found = find_embedding(self.graph, stiffness.sum(axis=1), is_by_wall.any(axis=1))
            self.is_fine[members[~found.is_coarse]] = True
            child, parent = members[found.child], members[found.parent]
            link, slot = np.nonzero((child >= 0) & (parent >= 0))
            links.append((child[link, slot], parent[link, slot], found.weight[link]))
        self.is_fine = self.is_fine[:-1]
        self.links = tuple(map(np.concatenate, zip(*links, strict=True)))


class LinearPart:
    """`labels` gives each unknown's component, and is asked only if the components of a node do not
    follow each other. Collective."""

    def __init__(self, system: System, labels: Callable[[], np.ndarray | None]) -> None:
        comm, K, is_smoothed = system.comm, system.K, _smoothed(system)
        self._domain = domain = Subdomain(K, ~system.properties.dense)
        rows, is_used, diagonal = domain.rows(K), *map(domain.take, (is_smoothed, system.diagonal))
        is_held = domain.take(np.abs(K.mult(1.0 * is_smoothed)) > ROUNDING * system.diagonal)
        is_candidate = domain.take(system.is_primal)
        is_own, total = domain.layers == 0, max(comm.count(is_smoothed.sum()), 1)

        def first_good(guesses: Iterator[Families]) -> _Guess:
            for families in guesses:
                guess = _Guess(rows, [f for f in families if f.size], diagonal, is_held)
                if guess.is_fine[is_own].sum() > NESTED * is_used[is_own].sum():
                    break
            return guess

        with comm.together():
            guess = first_good(_by_runs(rows, is_candidate, is_used))
        if comm.count(guess.is_fine[is_own].sum()) < NESTED * total:
            if (by_component := _by_labels(domain, labels(), is_used)) is not None:
                guess = first_good(iter([by_component]))
        self._families, self._is_used = guess.families, is_used
        self._graph = guess.graph if len(guess.families) == 1 else None
        self._interpolate(system, guess)
        self.share = comm.count(self.is_fine.sum()) / total  # of the primal unknowns are fine

    def _interpolate(self, system: System, guess: _Guess) -> None:
        comm, domain, (child, parent, weight) = system.comm, self._domain, guess.links
        # Two ranks may disagree on a vertex. Its children then stay on the coarse level.
        is_orphan = np.zeros(domain.numbers.size, bool)
        is_orphan[child[domain.take(domain.give_back(guess.is_fine))[parent]]] = True
        self.is_fine = domain.give_back(guess.is_fine & ~is_orphan)
        self.coarse = coarse = np.flatnonzero(~self.is_fine & ~system.fixed)
        self.coarse_size, numbers = comm.count(coarse.size), np.zeros(system.size, int)
        numbers[coarse] = comm.offset(coarse.size) + np.arange(coarse.size)
        is_kept = (domain.layers[child] == 0) & ~is_orphan[child]
        entries = (
            np.r_[domain.numbers[child[is_kept]], comm.offset(system.size) + coarse],
            np.r_[domain.take(numbers)[parent[is_kept]], numbers[coarse]],
            np.r_[weight[is_kept], np.ones(coarse.size)],
        )
        self.P = assembled(comm, entries, system.size, self.coarse_size)

    @cached_property
    def _layouts(self) -> list[Layout]:
        return []

    def layout(self, system: System) -> Layout:
        """Of all the families together, for the smoother."""
        if not self._layouts:
            rows = self._domain.rows(system.K)
            with system.comm.together():
                members, *others = self._families or [np.zeros((0, 1), int)]
                for family in others:
                    members = joined(rows, members, ~left_over(family, np.ones(rows.count, bool)))
                self._layouts.append(Layout(self._domain, rows, members, self._graph))
            self._families, self._graph = [], None
        return self._layouts[0]


def _by_runs(rows: Rows, is_candidate: np.ndarray, is_used: np.ndarray) -> Iterator[Families]:
    for members in vector_nodes(rows, is_candidate, is_used):
        yield [members, single_nodes(left_over(members, is_used))]
    yield [single_nodes(is_used)]


def _by_labels(domain: Subdomain, labels: np.ndarray | None, is_used: np.ndarray) -> Families | None:
    if labels is None:
        return None
    labels = domain.take(labels)
    return [single_nodes(is_used & (labels == label)) for label in np.unique(labels) if label >= 0]
