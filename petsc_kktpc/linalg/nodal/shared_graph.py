"""Find whether all fields have their unknowns at the same nodes, as with equal-order elements."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from ...runtime.blocks import LARGEST_BLOCK
from ...runtime.matrix import Rows
from ...runtime.parallel import Halo, fetch, noise, sample_of
from ...runtime.redistribution import Redistribution, fetch_rows
from ..system.system import System
from .nodes import Nodes

SAMPLE = 60  # rows of each block, on which a guess is tested
MOST, COUPLED = 0.85, 0.5  # of them must bear it out, and must reach into two fields
LIKE_STATE = 0.5  # a column whose sum is below this share of its magnitudes is a Laplacian's

Numbering = Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]  # global numbers to those two


def _in_turn(
    starts: np.ndarray, size: int, vector: int, is_last: bool, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """In each stretch, so many components of a `vector` alternate, and the other fields follow."""
    stretch = np.searchsorted(starts, numbers, "right") - 1
    first, length = starts[stretch], np.diff(starts)[stretch]
    count, place = length // size, numbers - first
    place = length - 1 - place if is_last else place
    in_vector = place < vector * count
    node = np.where(in_vector, place // vector, place % count)
    return first + node, np.where(in_vector, place % vector, place // count)


def _numberings(system: System) -> Iterator[tuple[int, Numbering]]:
    """Hosts number the fields of the whole mesh in turn, or those of each rank's part."""
    by_rank = np.cumsum([0, *system.comm.gather(system.size)])
    for size in range(LARGEST_BLOCK, 1, -1):
        for starts in (by_rank[[0, -1]], by_rank)[: system.comm.size]:
            if not (np.diff(starts) % size).any():
                for vector in sorted({1, 2, 3, size} & {*range(size + 1)}):
                    for is_last in (False, True)[: 1 + (1 < vector < size)]:
                        yield size, partial(_in_turn, starts, size, vector, is_last)


class _Sample:
    def __init__(self, system: System) -> None:
        self._system, comm, rows = system, system.comm, system.K.rows
        is_used = ~system.fixed & ~system.properties.dense
        blocks = is_used & system.is_primal, is_used & ~system.is_primal
        self.rows = np.concatenate([sample_of(comm, block, SAMPLE) for block in blocks])
        owner, entries = rows.take(self.rows)
        is_kept = fetch(comm, is_used, rows.columns[entries])
        self.owner, self.columns = owner[is_kept], rows.columns[entries][is_kept]
        self.numbers = self.rows + system.K.mat.getOwnershipRange()[0]

    def is_most(self, holds: np.ndarray, share: float = MOST) -> bool:
        """In each block."""
        is_dual = (~self._system.is_primal[self.rows]).astype(int)
        counts = self._system.comm.sum(np.bincount(2 * is_dual + holds, minlength=4)).reshape(2, 2)
        return bool(counts.any() and (counts[:, 1] >= share * counts.sum(axis=1)).all())

    def bears_out(self, size: int, numbering: Numbering) -> bool:
        """A row reaches its own node, and no more nodes than it does in one of the fields."""
        count, (node, field) = self.rows.size, numbering(self.columns)
        per_field = np.bincount(self.owner * size + field, minlength=count * size).reshape(-1, size)
        width = self._system.K.shape[0]
        nodes = np.bincount(np.unique(self.owner * width + node) // width, minlength=count)
        has_own = np.bincount(self.owner, node == numbering(self.numbers)[0][self.owner], count) > 0
        is_coupled = np.count_nonzero(per_field, axis=1) > 1
        is_shared = has_own & (nodes <= per_field.max(axis=1, initial=0))
        return self.is_most(is_shared) and self.is_most(is_coupled, COUPLED)

    def has_equal_rows(self) -> bool:
        """Whether a row has a neighbour with just its columns."""
        K, count = self._system.K, self.rows.size
        lengths = np.diff(K.rows.indptr)
        is_tried = fetch(K.comm, lengths, self.columns) == lengths[self.rows][self.owner]
        is_tried &= self.columns != self.numbers[self.owner]
        owner = self.owner[is_tried]
        if not self.is_most(np.bincount(owner, minlength=count) > 0):
            return False
        numbers, places = np.unique(self.columns[is_tried], return_inverse=True)
        theirs = _signatures(Rows.of(fetch_rows(K, numbers)))[places]
        is_equal = theirs == _signatures(K.rows.part(self.rows))[owner]
        return self.is_most(np.bincount(owner, is_equal, count) > 0)


def _signatures(rows: Rows) -> np.ndarray:
    """Equal for rows with the same columns, and exact since the terms are whole."""
    sums = np.r_[0, np.cumsum((2**31 * noise(rows.columns)).astype(np.int64))]
    return np.diff(sums[rows.indptr])


def _by_equal_rows(system: System, sample: _Sample) -> np.ndarray | None:
    """For a host that stores its zeros, in any order. The greatest neighbour names the node."""
    if not sample.has_equal_rows():
        return None
    rows = system.K.rows
    signatures = _signatures(rows).astype(float)
    is_equal = fetch(system.comm, signatures, rows.columns) == rows.spread(signatures)
    return rows._replace(values=rows.columns * is_equal).maxima().astype(int)


def _by_constraints(system: System, sample: _Sample) -> np.ndarray | None:
    """In optimal control, a state or a control weighs most in the equation at its own node."""
    comm, first = system.comm, system.K.mat.getOwnershipRange()[0]
    if not system.m <= system.n <= (LARGEST_BLOCK - 1) * system.m or not _has_states(system):
        return None
    A, node = system.properties.a_rows, first + np.arange(system.size)
    halo, sizes = Halo(comm, system.local_n, A.columns), np.abs(A.values)
    is_largest = sizes == halo.fetch(halo.send_max(sizes))
    equation = halo.send_max(np.where(is_largest, A.spread(node[system.dual]), -1))
    halo.destroy()
    node[system.primal] = np.where(equation >= 0, equation, node[system.primal])
    return node


def _is_state(system: System) -> np.ndarray:
    """A mask of the primal unknowns whose column of A is like a Laplacian's."""
    A, ones = system.properties.a_rows, np.ones(system.local_m)
    halo = Halo(system.comm, system.local_n, A.columns)
    magnitudes = halo.send_sum(np.abs(A.values))
    halo.destroy()
    return np.abs(system.A.mult_transpose(ones)) < LIKE_STATE * magnitudes


def _has_states(system: System) -> bool:
    """A gradient's columns sum to zero too, but it has more of them than rows."""
    return abs(system.comm.count(_is_state(system).sum()) / system.m - 1) < 1 - COUPLED


def _with_fields(system: System, node: np.ndarray) -> Nodes:
    """Within a node the multipliers come first and then the states. The rest keep their order."""
    comm, numbers = system.comm, np.arange(*system.K.mat.getOwnershipRange())
    kind = system.joined(2 - _is_state(system), 0) if system.m else np.zeros(node.size)
    node = np.where(system.fixed, numbers, node)
    ends = np.cumsum(comm.gather(system.size))
    move = Redistribution(comm, np.searchsorted(ends, node, "right"))
    nodes, kinds = move.forward(node), move.forward(kind + 3 * system.fixed)
    order = np.lexsort((kinds, nodes))
    ranks = np.empty(order.size, int)
    ranks[order] = np.arange(order.size) - np.searchsorted(nodes[order], nodes[order])
    field = move.back(ranks)
    counts = np.bincount(field[~system.fixed].clip(max=LARGEST_BLOCK), minlength=LARGEST_BLOCK + 1)
    counts = comm.sum(counts)
    size = int(np.count_nonzero(counts[:LARGEST_BLOCK] > COUPLED * counts[1]))
    # Unlike a pressure at the vertices alone, or the unknowns inside a cell.
    is_uneven = counts[size - 1] < COUPLED * counts[0] or counts[size:].sum() > COUPLED * counts[1]
    if is_uneven or 0 < system.m < COUPLED * counts[0]:
        size = 1
    is_extra = field >= size  # as a control on a wall, which is then a node of its own
    return Nodes(np.where(is_extra, numbers, node), np.minimum(field, size - 1), size)


def shared_nodes(system: System) -> Nodes | None:
    """Collective."""
    sample, numbers = _Sample(system), np.arange(*system.K.mat.getOwnershipRange())
    for size, numbering in _numberings(system):
        if sample.bears_out(size, numbering):
            return Nodes(*numbering(numbers), size, "the unknowns' numbers")
    for guess, source in (_by_equal_rows, "equal rows"), (_by_constraints, "the constraints"):
        if (node := guess(system, sample)) is not None:
            nodes = _with_fields(system, node)

            def look_up(wanted: np.ndarray, nodes: Nodes = nodes) -> tuple[np.ndarray, np.ndarray]:
                return fetch(system.comm, nodes.node, wanted), fetch(
                    system.comm, nodes.field, wanted
                )

            if nodes.size > 1 and sample.bears_out(nodes.size, look_up):
                return nodes._replace(source=source)
    return None
