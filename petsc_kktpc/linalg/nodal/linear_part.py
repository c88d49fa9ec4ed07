"""The coarse level of a system with quadratic elements: the linear ones, and all multipliers."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ...runtime.graphs import node_graph
from ...runtime.matrix import Rows
from ...runtime.parallel import fetch, noise, sample_of
from ...runtime.redistribution import assembled, fetch_rows
from ..system.properties import ROUNDING
from ..system.system import System
from .embedding import find_embedding
from .nodes import ALIKE, Nodes, joined, left_over, single_nodes, vector_nodes
from .smoother import Layout
from .subdomain import Subdomain

SAMPLE, TRIED = 60, 12  # rows that are tested, and the longest neighbours of each
LONGER = 1.3  # a parent's row is at least so many times as long
# It has this share of a child's columns. Zeros may not be stored, which matters less if the
# components of a node are coupled, since they then fill each other's gaps.
COVERED = {False: 0.98, True: 0.84}
# The share of the unknowns that lie under others is 3/4 in two dimensions and 7/8 in three, and
# less beside a field of another kind. Past the second figure, no other guess at nodes is tried.
NESTED, PLAINLY_NESTED = 0.45, 0.7

Families = list[np.ndarray]  # tables of nodes, within each of which the interpolation stays


def _smoothed(system: System) -> np.ndarray:
    return system.is_primal & ~system.fixed & ~system.properties.dense & (system.diagonal > 0)


def nested_share(system: System) -> float:
    """Of a sample of H's rows, those whose columns are nearly all in a neighbour's longer row."""
    comm, K, is_used = system.comm, system.K, _smoothed(system)
    sample = sample_of(comm, is_used, SAMPLE)
    lengths, (owner, entries) = np.diff(K.rows.indptr) * is_used, K.rows.take(sample)
    columns = K.rows.columns[entries]
    theirs = fetch(comm, lengths, columns)
    is_kept = theirs > 0
    own = sp.csr_matrix((is_kept, (owner, columns)), (sample.size, K.shape[1]))
    ranking = np.lexsort((-theirs - noise(columns) / 2, owner))
    is_tried = np.arange(owner.size) - np.searchsorted(owner, owner) < TRIED
    tried = ranking[is_tried & (theirs[ranking] > LONGER * lengths[sample][owner])]
    numbers, places = np.unique(columns[tried], return_inverse=True)
    others = fetch_rows(K, numbers)
    others.data[:] = 1
    common = np.asarray(own[owner[tried]].multiply(others[places]).sum(axis=1)).ravel()
    following = K.rows.part((sample + 1) % max(system.size, 1)).as_csr(K.shape[1])
    following.data[:] = 1
    shared = np.asarray(own.multiply(following).sum(axis=1)).ravel()
    alike = np.count_nonzero(shared > ALIKE * np.bincount(owner, is_kept, sample.size))
    covered = COVERED[comm.count(3 * alike - sample.size) > 0]
    is_under = common >= covered * np.bincount(owner, is_kept, sample.size)[owner[tried]]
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
        child, parent, weight = map(np.concatenate, zip(*links, strict=True))
        # Away from the walls a constant must be interpolated, or else the nodes were wrong.
        self.is_fine = self.is_fine[:-1] & (is_held | (np.bincount(child, weight, rows.count) == 1))
        self.links = tuple(array[self.is_fine[child]] for array in (child, parent, weight))


class LinearPart:
    """`labels` gives each unknown's component, and is asked only if the components of a node do not
    follow each other. Collective."""

    order: np.ndarray | None = None  # of the coarse level's factor, once that has been made

    def __init__(self, system: System, labels: Callable[[], np.ndarray | None]) -> None:
        comm, K, is_smoothed = system.comm, system.K, _smoothed(system)
        self._domain = domain = Subdomain(K, ~system.properties.dense)
        rows, is_used, diagonal = domain.rows(K), *map(domain.take, (is_smoothed, system.diagonal))
        is_held = domain.take(np.abs(K.mult(1.0 * is_smoothed)) > ROUNDING * system.diagonal)
        is_own, total = domain.layers == 0, max(comm.count(is_smoothed.sum()), 1)
        most = -1
        for families in _guesses(system, domain, is_used, labels):
            with comm.together():
                other = _Guess(rows, [f for f in families if f.size], diagonal, is_held)
            if (count := comm.count(other.is_fine[is_own].sum())) > most:
                guess, most = other, count
            if most > PLAINLY_NESTED * total:
                break
        self._families = guess.families
        self._layout: Layout | None = None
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
        self.coarse_size, numbers = comm.count(coarse.size), self.numbers(system)
        is_kept = (domain.layers[child] == 0) & ~is_orphan[child]
        entries = (
            np.r_[domain.numbers[child[is_kept]], comm.offset(system.size) + coarse],
            np.r_[domain.take(numbers)[parent[is_kept]], numbers[coarse]],
            np.r_[weight[is_kept], np.ones(coarse.size)],
        )
        self.P = assembled(comm, entries, system.size, self.coarse_size)

    def coarse_nodes(self, system: System) -> Nodes | None:
        """Those of the coarse level, if most multipliers are at vertices. Collective."""
        comm, domain, members = system.comm, self._domain, self.layout(system).members
        rows, numbers = domain.rows(system.K), domain.take(self.numbers(system))
        is_dual, size = domain.take(~system.is_primal), int(comm.max(members.shape[1])) + 1
        with comm.together():
            table = joined(rows, members, single_nodes(is_dual & (numbers >= 0)))
        if comm.any(table.shape[1] < size and (members.size > 0)):
            return None
        place, slot = np.nonzero(table >= 0)
        node, field = numbers.copy(), np.zeros(rows.count, int)
        node[table[place, slot]] = np.r_[numbers, -1][table].max(axis=1)[place]
        field[table[place, slot]], field[is_dual] = slot, size - 1
        return Nodes(
            domain.give_back(node)[self.coarse], domain.give_back(field)[self.coarse], size
        )

    def numbers(self, system: System) -> np.ndarray:
        """Each local unknown's on the coarse level, or -1. Collective."""
        numbers = np.full(system.size, -1)
        numbers[self.coarse] = system.comm.offset(self.coarse.size) + np.arange(self.coarse.size)
        return numbers

    def layout(self, system: System) -> Layout:
        """Of all the families together, for the smoother."""
        if self._layout is None:
            rows = self._domain.rows(system.K)
            with system.comm.together():
                members, *others = self._families or [np.zeros((0, 1), int)]
                for family in others:
                    members = joined(rows, members, family)
                self._layout = Layout(self._domain, rows, members, self._graph)
            self._families, self._graph = [], None
        return self._layout


def _guesses(
    system: System, domain: Subdomain, is_used: np.ndarray, labels: Callable[[], np.ndarray | None]
) -> Iterator[Families]:
    has_vectors = False
    for nodes in vector_nodes(system.K, system.is_primal, _smoothed(system)):
        members, has_vectors = nodes.table(domain, is_used), True
        yield [members, single_nodes(left_over(members, is_used))]
    yield [single_nodes(is_used)]
    if not has_vectors and (found := labels()) is not None:
        found = domain.take(found)
        yield [single_nodes(is_used & (found == label)) for label in np.unique(found[found >= 0])]
