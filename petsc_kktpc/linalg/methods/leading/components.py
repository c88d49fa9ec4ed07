"""Tell the components of a vector field apart, in any ordering of the unknowns.

A translation has no energy, so in each row of H the couplings to another component add up to zero.
Without those couplings H is a set of scalar operators, within Korn's constant of the whole. On them
multigrid is several times cheaper and needs to know nothing.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....runtime.matrix import Matrix, Rows
from ....runtime.parallel import Communicator, Halo, fetch, noise
from ...system.properties import LITTLE_ENERGY
from ...system.system import System

SAMPLE = 1000  # rows on which a guess is tested
CANCELLED = 0.1  # couplings cancel if their sum is less than this share of their magnitudes
COHERENT = 0.3  # two clusters may merge if their couplings' sum is more than this share
LEAKY = 0.1  # a guess that leaks more than this has to compete with the couplings' own answer
SOME, MOST = 0.2, 0.6  # of the sample are coupled to other labels, and of those must cancel
REAL_SHARE = 0.03  # of the sample, that a component has at least
FAINT, NO_TIE = 1e-6, 1e-8  # of the diagonal: a coupling that is noise, in a row and in a cluster
JITTER, MARGIN = 1e-3, 1.01  # the first breaks ties, which the second does not take for a lead
MENDINGS = 3  # passes over the unknowns whose labels are in doubt: for faces, edges and corners
MOST_LEVELS, JUMPS = 30, 7  # of merging; and of pointers, each of which doubles a chain's length


class Components(NamedTuple):
    number: int
    source: str
    labels: np.ndarray | None = None
    common: tuple[int, ...] = ()  # the labels of the components. Any other has only a few unknowns


def find_components(system: System, H: Rows | None, d: np.ndarray, free: np.ndarray) -> Components:
    """`d` is H's diagonal. There are no labels if nothing would be gained by them. With no `H`, it
    copies only the rows that it needs."""
    comm, numbers = system.comm, system.comm.offset(d.size) + np.arange(d.size)
    sampled = free & (np.abs(noise(numbers)) < SAMPLE / system.n)
    sample = _Sample(comm, system.h_rows(wanted=sampled) if H is None else H, d, sampled)
    if not sample.has_positive_couplings:
        return Components(1, "")
    found, least_leak = Components(1, ""), np.inf
    for source, labels in _guesses(system, free):
        coupled, cancelled = sample.test(labels)
        if coupled == 0:
            return found
        if cancelled > MOST * coupled and coupled > SOME:
            common = np.arange(int(comm.max(labels.max(initial=0))) + 1)
            if (leak := _leak(system, labels, common, d, free)) < least_leak:
                found, least_leak = Components(common.size, source, labels, tuple(common)), leak
            if least_leak < LEAKY:
                return found
    labels = _cluster(comm, system.h_rows() if H is None else H, d)
    coupled, cancelled = sample.test(labels)
    if cancelled > MOST * coupled and coupled > SOME:
        common = sample.common(labels)
        if found.labels is None or _leak(system, labels, common, d, free) < least_leak:
            return Components(common.size, "the couplings", labels, tuple(common))
    return found


def _leak(
    system: System, labels: np.ndarray, common: np.ndarray, d: np.ndarray, free: np.ndarray
) -> float:
    """The energy that constants gain when the labels are uncoupled, as a share of what they have.

    Labels that are wrong in a few rows pass a sample's test, but act as walls there. That happens
    where a host leaves one component of its boundary nodes out of the matrix, as for free slip.
    """
    whole, own = system.h_mult(free.astype(float)), d.copy()
    for label in common:
        members = free & (labels == label)
        own[members] = system.h_mult(members.astype(float))[members]
    shares = np.abs(whole / d)
    smooth = free & (shares < LITTLE_ENERGY)  # a bubble function is no part of a translation
    gained, had = system.comm.sum([((own - whole) / d)[smooth].sum(), shares[free].sum()])
    return float(gained / (had + 1))


def _guesses(system: System, free: np.ndarray) -> Iterator[tuple[str, np.ndarray]]:
    comm, n, hints = system.comm, system.local_n, system.primal_hints
    numbers = comm.offset(n) + np.arange(n)
    if 1 < hints.block_size <= np.iinfo(np.int8).max:
        yield "the block size", (numbers % hints.block_size).astype(np.int8)
    for count in (3, 2):
        if len(hints.near_null_space) >= count:  # rigid-body modes begin with the translations
            translations = np.abs(hints.near_null_space[:count])
            yield "the near-null space", translations.argmax(axis=0).astype(np.int8)
    for count in (3, 2):
        yield "their interleaving", (numbers % count).astype(np.int8)
    if comm.any((system.properties.free & ~free).any()):
        for count in (3, 2):
            for start in (0, n) * (comm.size > 1):  # each rank has its nodes first, or last
                yield "their interleaving", ((np.arange(n) - start) % count).astype(np.int8)
            yield "their interleaving", _between_others(system, count, free)
    for count in (3, 2):
        yield "their grouping", (numbers * count // system.n).astype(np.int8)


def _between_others(system: System, count: int, free: np.ndarray) -> np.ndarray:
    """Labels where a mixed space has put another field's unknowns between the nodes.

    Runs of whole nodes are labelled in order. The couplings tell the rest, for in a row they add up
    to minus the diagonal entry in its own component, and cancel in the others.
    """
    labels, numbers = np.full(free.size, -1), np.arange(free.size)
    for ends in (system.properties.free & ~free, ~free):  # a fixed row may belong to either field
        runs, places = np.cumsum(ends), numbers - np.maximum.accumulate(ends * (numbers + 1))
        is_whole = np.bincount(runs, ~ends)[runs] % count == 0
        labels = np.where(is_whole, places % count, labels)
    in_doubt = labels < 0
    for _ in range(MENDINGS):
        members = (1.0 * (free & (labels == label)) for label in range(count))
        sums = [system.h_mult(mask) - system.h_diagonal * mask for mask in members]
        labels = np.where(in_doubt, np.argmin(sums, axis=0), labels)
    return labels.astype(np.int8)


class _Sample:
    """Some rows of H in which constants have little energy."""

    def __init__(self, comm: Communicator, H: Rows, d: np.ndarray, sampled: np.ndarray) -> None:
        numbers, rows = comm.offset(H.count) + np.arange(H.count), np.flatnonzero(sampled)
        owner, entries = H.take(rows)
        sums = np.bincount(owner, H.values[entries], rows.size)
        rows = rows[np.abs(sums) < LITTLE_ENERGY * d[rows]]
        self._comm, self._rows, (self._owner, entries) = comm, rows, H.take(rows)
        self._columns, self._values = H.columns[entries], H.values[entries] / d[rows][self._owner]
        self._total = max(comm.count(rows.size), 1)
        positive = (self._values > FAINT) & (self._columns != numbers[rows][self._owner])
        self.has_positive_couplings = comm.count(positive.sum()) > SOME * self._total

    def test(self, labels: np.ndarray) -> tuple[float, float]:
        """The shares of the rows that are coupled to another label, and in which that cancels."""
        other = fetch(self._comm, labels, self._columns) != labels[self._rows][self._owner]
        sums, sizes = (
            np.bincount(self._owner, values * other, self._rows.size)
            for values in (self._values, np.abs(self._values))
        )
        coupled = sizes > FAINT
        counts = [coupled.sum(), (coupled & (np.abs(sums) < CANCELLED * sizes)).sum()]
        return tuple(self._comm.sum(np.array(counts)) / self._total)

    def common(self, labels: np.ndarray) -> np.ndarray:
        """The labels that have a real share of the rows."""
        seen = np.concatenate(self._comm.gather(labels[self._rows]))
        names, counts = np.unique(seen, return_counts=True)
        return names[counts > REAL_SHARE * seen.size]


def _cluster(comm: Communicator, H: Rows, d: np.ndarray) -> np.ndarray:
    """Borůvka's merging of each cluster with the one that it is most strongly tied to.

    Between clusters of different components the couplings cancel more and more, which ends it.
    """
    labels = comm.offset(H.count) + np.arange(H.count)
    # The real parts are the couplings' sums, and the imaginary parts the sums of their magnitudes.
    couplings = H._replace(values=np.empty(H.values.size, np.complex64))
    couplings.values.real = H.values / (unit := comm.max(d.max(initial=0.0)))
    couplings.values.imag, d = np.abs(couplings.values.real), d / unit
    for _ in range(MOST_LEVELS):
        cluster, count = _merged(comm, couplings, d)
        if comm.count(count) == comm.count(couplings.count):
            break
        labels = fetch(comm, cluster, labels)
        members = Matrix(comm, Rows(np.arange(d.size + 1), cluster, np.ones(d.size)), count)
        d = members.mult_transpose(d)
        members.destroy()
        couplings = _between_clusters(comm, couplings, cluster, count)
    return labels


def _merged(comm: Communicator, couplings: Rows, d: np.ndarray) -> tuple[np.ndarray, int]:
    """Each row's new cluster, and how many of the clusters this rank holds."""
    numbers, sums = comm.offset(d.size) + np.arange(d.size), couplings.values.real
    apart = couplings.columns != couplings.spread(numbers)
    coherent = (sums < -COHERENT * couplings.values.imag) & apart
    others = couplings._replace(values=np.where(apart, sums, 0))
    ties = _beyond_doubt(comm, others.where(coherent), others.maxima())
    # Noise breaks ties, which would make long chains on a regular mesh.
    scale = (1 + JITTER * noise(numbers)) / np.sqrt(d)
    strength = -ties.values * fetch(comm, scale, ties.columns)
    best = np.flatnonzero(strength == ties.spread(ties._replace(values=strength).maxima()))
    owner = np.searchsorted(ties.indptr, best, "right") - 1
    real, parent = strength[best] > NO_TIE * np.sqrt(d)[owner], numbers.copy()
    parent[owner[real]] = ties.columns[best[real]]
    least = np.minimum(numbers, parent)
    for _ in range(JUMPS):  # pointer jumping, which ends on a cycle, named by its least member
        least = np.minimum(least, fetch(comm, least, parent))
        parent = fetch(comm, parent, parent)
    root = fetch(comm, least, parent)
    halo = Halo(comm, d.size, root)
    is_root = halo.send_max(np.ones(root.size)) > 0
    count = int(is_root.sum())
    cluster = halo.fetch(comm.offset(count) + np.cumsum(is_root) - 1)
    halo.destroy()
    return cluster, count


def _beyond_doubt(comm: Communicator, ties: Rows, positive: np.ndarray) -> Rows:
    """The ties that outweigh the greatest `positive` coupling of their row, if most rows have one.

    A lesser tie may be half of a pair that cancels. At a jump in viscosity it can still be a row's
    strongest, and would join two components for good. Such a row waits until the pair has merged.
    """
    sure = ties.where(ties.values < ties.spread(-MARGIN * positive))
    kept, tied = comm.sum([np.count_nonzero(np.diff(rows.indptr)) for rows in (sure, ties)])
    return sure if 2 * kept > tied else ties


def _between_clusters(comm: Communicator, rows: Rows, cluster: np.ndarray, count: int) -> Rows:
    """Add up the rows and the columns of each cluster, on the rank that holds it."""
    starts = np.cumsum([0, *comm.gather(count)])
    columns = fetch(comm, cluster.astype(rows.columns.dtype), rows.columns)
    named, places = np.unique(cluster, return_inverse=True)
    sums = _summed(places, named.size, rows._replace(columns=columns).as_csr(starts[-1]))
    if comm.size == 1:
        return Rows.of(sums)
    parts = pairwise(np.searchsorted(named, starts))
    names, received = zip(*comm.exchange([(named[a:b], sums[a:b]) for a, b in parts]), strict=True)
    return Rows.of(_summed(np.concatenate(names) - starts[comm.rank], count, sp.vstack(received)))


def _summed(targets: np.ndarray, count: int, rows: sp.spmatrix) -> sp.csr_matrix:
    ones, sources = np.ones(targets.size, rows.dtype), np.arange(targets.size)
    return sp.csr_matrix((ones, (targets, sources)), (count, targets.size)) @ rows
