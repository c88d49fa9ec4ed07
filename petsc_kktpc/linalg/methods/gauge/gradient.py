"""Recover the discrete gradient G, which has −1 and 1 at each edge's ends, and confirm it.

The columns of a guess that fail H G = 0 are found again, each as a null vector of H near its node.
Until the last step, `Ends` cover every local unknown and are in K's numbering.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ....runtime.matrix import Rows
from ....runtime.parallel import Halo, fetch, noise
from ...system.system import System
from .guess import guessed_ends
from .offered import offered_ends
from .patches import SMALL_MASS, patch_gradients
from .sample import looks_like_curl_curl
from .spaces import WALL, Ends, Spaces

PROBES = 3  # random gradients. Two wrong entries can cancel in one of them
REPAIRS = 4  # rounds. A later one settles the neighbours of a corner, which see all its edges
NO_MASS = 1e-12  # of the diagonal: what rounding leaves of a gradient
MOST_MASS = 5 * SMALL_MASS  # the same for a random gradient, to which several nodes add
OUTWEIGHING = 4  # times the mass matrix's diagonal, which bounds that matrix
ASYMMETRY = 1e-9  # of A G, that is no more than rounding


class Gradient(NamedTuple):
    """`ends` numbers only the edges and the nodes that no wall holds. A G is positive."""

    ends: Ends
    has_mass: bool  # H G is small, but not zero
    shift: np.ndarray | None  # a diagonal that outweighs a negative mass term, as of a wave


def confirmed_gradient(system: System) -> Gradient | None:
    """The pattern's G, if it holds for the present values. Collective."""
    if (ends := system.properties.of_pattern(recovered_ends)) is None:
        return None
    comm, (is_edge, is_node) = system.comm, Spaces.of(system)
    probes, fields = np.array([_probe(system, k) for k in range(2)]), np.zeros((2, system.size))
    fields[:, is_edge] = [ends.gradient(comm, probe[is_node]) for probe in probes]
    images = np.array([system.K.mult(field) for field in fields])
    masses = np.abs(images[:, is_edge]).mean(axis=0)
    share = comm.max((masses / np.abs(system.diagonal[is_edge])).max(initial=0))
    (energy, upper), (lower, _) = comm.sum(probes[:, is_node] @ images[:, is_node].T)
    if not (share < MOST_MASS and abs(upper - lower) < ASYMMETRY * abs(energy)):
        return None
    has_mass = bool(share > NO_MASS)
    is_indefinite = has_mass and comm.sum(fields[0] @ images[0]) < 0
    signed = ends if energy > 0 else Ends(ends.head, ends.tail)
    return Gradient(signed, has_mass, OUTWEIGHING * masses if is_indefinite else None)


def recovered_ends(system: System) -> Ends | None:
    """None unless H G is zero or small, and every node has an edge. Collective."""
    ends = offered_ends(system)
    if ends is None or system.comm.any(_wrong_nodes(system, ends).any()):
        ends = _from_the_matrix(system) if looks_like_curl_curl(system) else None
    if ends is None:
        return None
    is_edge, is_node = Spaces.of(system)
    numbers = system.comm.offset(int(is_node.sum())) + np.cumsum(is_node) - 1
    return Ends(ends.tail[is_edge], ends.head[is_edge]).looked_up(system.comm, numbers)


def _from_the_matrix(system: System) -> Ends | None:
    ends = guessed_ends(system)
    if not system.comm.any((is_wrong := _wrong_nodes(system, ends)).any()):
        return ends
    repaired = _repaired(system, ends, is_wrong)
    fails = repaired is None or system.comm.any(_wrong_nodes(system, repaired).any())
    return None if fails else repaired


def _probe(system: System, number: int) -> np.ndarray:
    """Random, with no entry near zero."""
    values = noise(number * system.K.shape[0] + system.first + np.arange(system.size))
    return (values + np.sign(values)) / 2


def _wrong_nodes(system: System, ends: Ends) -> np.ndarray:
    """A mask of the nodes whose column of G is empty, or is not nearly in H's null space."""
    comm, rows, (is_edge, is_node) = system.comm, system.rows, Spaces.of(system)
    limits = SMALL_MASS * np.abs(system.diagonal)
    left = [system.K.mult(ends.gradient(comm, _probe(system, k))) for k in range(PROBES)]
    doubtful = np.flatnonzero(is_edge & (np.abs(left) > limits / 2).any(axis=0))
    owner, entries = rows.take(doubtful)
    near = np.concatenate([fetch(comm, end, rows.columns[entries]) for end in ends])
    terms = np.r_[-rows.values[entries], rows.values[entries]] * (near != WALL)
    shape = doubtful.size, system.K.shape[0]
    HG = sp.csr_matrix((terms, (np.tile(owner, 2), np.maximum(near, 0))), shape).tocoo()
    failing, used = HG.col[np.abs(HG.data) > limits[doubtful[HG.row]]], np.concatenate(ends)
    return _named(system, failing) | (is_node & ~_named(system, used[used != WALL]))


def _named(system: System, numbers: np.ndarray) -> np.ndarray:
    """A mask of the local unknowns whose numbers any rank gives."""
    distinct = np.flatnonzero(np.bincount(numbers))
    halo = Halo(system.comm, system.size, distinct)
    is_named = halo.send_max(np.ones(distinct.size)) > 0
    halo.destroy()
    return is_named


def _repaired(system: System, ends: Ends, is_wrong: np.ndarray) -> Ends | None:
    """None if some column cannot be found."""
    ends = Ends(*np.where(ends.looked_up(system.comm, is_wrong, False), WALL, ends))
    is_wrong = is_wrong.copy()
    for _ in range(REPAIRS):
        nodes = np.flatnonzero(is_wrong)
        ends, is_found = _with_columns(system, ends, nodes)
        is_wrong[nodes[is_found]] = False
        if not system.comm.any(is_wrong.any()):
            return ends
    return None


def _with_columns(system: System, ends: Ends, nodes: np.ndarray) -> tuple[Ends, np.ndarray]:
    """Add the columns of those local nodes that can be found, and say which they are."""
    rows, (owner, entries) = system.rows, system.rows.take(nodes)
    columns, values = rows.columns[entries], rows.values[entries]
    halo = Halo(system.comm, system.size, columns)
    # An edge whose two ends are known belongs to no other node, and one end settles its sign.
    is_open = np.array([halo.fetch(end) == WALL for end in ends])
    is_kept = is_open.any(axis=0) & halo.fetch(Spaces.of(system).is_edge)
    guess = np.where(is_open.all(axis=0), values, np.where(is_open[1], 1, -1) * np.abs(values))
    patches = Rows(np.searchsorted(owner, np.arange(nodes.size + 1)), columns, guess)
    signs = np.zeros(entries.size)
    signs[is_kept], is_found = patch_gradients(system.K.mat, patches.where(is_kept))
    signs *= np.sign(np.bincount(owner, signs * values, nodes.size))[owner]
    claims = np.array([signs < 0, signs > 0])
    is_found[owner[(claims & ~is_open).any(axis=0)]] = False
    # A patch that holds all of a smaller one's edges may have taken that gradient in too.
    rank = np.where(claims & is_found[owner], -np.diff(patches.indptr)[owner], -np.inf)
    best = np.array([halo.fetch(halo.send_max(ranks)) for ranks in rank])
    is_found[owner[(claims & (rank < best)).any(axis=0)]] = False
    claimed = np.where(claims & is_found[owner], system.first + nodes[owner], WALL)
    more = np.maximum(ends, [halo.send_max(numbers) for numbers in claimed]).astype(int)
    halo.destroy()
    return Ends(*more), is_found
