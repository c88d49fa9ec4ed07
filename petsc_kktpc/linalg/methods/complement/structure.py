"""What the pattern says of the two Schur complements, before either is made."""

from typing import NamedTuple

import numpy as np

from ....runtime.parallel import Halo, fetch, noise
from ...cost.level_structure import find_level_structure
from ...system.constraints import has_long_columns
from ...system.system import System

MOST_BORDERS = 10  # equality rows without a slack, each of which costs a solve for each matrix
PRIMAL_SHARE = 0.7  # the primal complement is preferred below this share of the dual one's size
NARROW = 30  # unknowns in a separator
PARALLEL = 1e-12  # the relative difference up to which two rows are in proportion
DENSE_H = 0.1  # the share of its entries from which H is treated as dense


class Caps(NamedTuple):
    """Variables t that each appear in just two rows, whose other entries are in proportion.

    Modelling languages write |a·x| so: t − a·x ≥ 0 and t + a·x ≥ 0.
    """

    variables: np.ndarray  # a mask of the local unknowns
    entries: np.ndarray  # of each variable, its two in K
    ratios: np.ndarray  # of the second row to the first
    second_rows: np.ndarray  # a mask


class PrimalParts(NamedTuple):
    """Masks of the local unknowns. A variable is folded if it has no more than one coupling."""

    core: np.ndarray
    folded: np.ndarray
    borders: np.ndarray  # rows that would have a zero in W⁻¹
    caps: Caps | None


def _in_columns(blocks: System, mask: np.ndarray) -> np.ndarray:
    """A's entries in those columns."""
    return blocks.a_entries[fetch(blocks.comm, mask, blocks.column[blocks.a_entries])]


def primal_parts(blocks: System, g_entries: np.ndarray) -> PrimalParts:
    """`g_entries` are those off G's diagonal."""
    lengths = blocks.count_by_row(blocks.at_entries)
    is_loose = blocks.is_primal & (blocks.count_by_row(g_entries) == 0)
    folded = is_loose & (lengths <= 1)
    soft = blocks.diagonal != 0 if blocks.soft_rows is None else blocks.soft_rows
    borders = ~blocks.is_primal & ~soft & (blocks.count_by_row(_in_columns(blocks, folded)) == 0)
    core, caps = blocks.is_primal & ~folded, None
    if blocks.comm.count(int(borders.sum())) <= MOST_BORDERS:
        caps = _caps(blocks, is_loose & (lengths == 2), core, borders)
    return PrimalParts(core if caps is None else core & ~caps.variables, folded, borders, caps)


def _caps(blocks: System, chosen: np.ndarray, core: np.ndarray, borders: np.ndarray) -> Caps | None:
    comm = blocks.comm
    if not comm.any(chosen.any()):
        return None
    has_one = (blocks.count_by_row(_in_columns(blocks, chosen)) == 1) & ~borders
    if not comm.any(has_one.any()):
        return None
    # Two rows are in proportion if their products with two random vectors are.
    others = _in_columns(blocks, core & ~chosen)
    row = np.repeat(np.arange(blocks.size), blocks.count_by_row(others))
    terms = (blocks.values[others] * (2 + noise(blocks.column[others] + k)) for k in (0, 2**30))
    first_entries = np.searchsorted(blocks.at_entries, blocks.rows.indptr[:-1][chosen])
    entries = blocks.at_entries[first_entries[:, None] + np.arange(2)]
    halo = Halo(comm, blocks.size, blocks.column[entries].ravel())
    sums = (np.bincount(row, term, blocks.size).astype(float) for term in terms)  # even of nothing
    u, v = (halo.fetch(row_sums).reshape(-1, 2).T for row_sums in sums)
    is_cap = halo.fetch(has_one).reshape(-1, 2).all(axis=1) & (u[0] != 0)
    is_cap &= np.abs(u[0] * v[1] - u[1] * v[0]) <= PARALLEL * np.abs(u[0] * v[1])
    second_rows = halo.send_max(np.c_[np.zeros(is_cap.size), is_cap].ravel()) > 0
    halo.destroy()
    variables = chosen.copy()
    variables[chosen] = is_cap
    caps = Caps(variables, entries[is_cap], u[1][is_cap] / u[0][is_cap], second_rows)
    return caps if comm.any(is_cap.any()) else None


def _place_of_h(blocks: System) -> str:
    """The route for a sparse H that is not diagonal, if the primal complement is not small.

    On a mesh it belongs in that complement, and a narrow K is cheapest to factor whole. Where
    H's couplings are scattered, its diagonal
    stands in for it at far less cost, as in the constraint preconditioner.
    """
    comm = blocks.comm
    if not 0 < comm.count(blocks.h_entries.size) < DENSE_H * blocks.n**2:
        return "primal"

    if (graph := find_level_structure(comm, blocks.rows)).is_deep(blocks.n + blocks.m):
        return "primal" if graph.separator > NARROW else "augmented"
    active = blocks.count_by_row(blocks.h_entries) > 0
    is_narrow = find_level_structure(comm, blocks.rows, active).separator <= NARROW
    return "primal" if is_narrow else ""


def smaller_complement(blocks: System) -> str:
    """The route whose complement is smaller, of those that no long row or column fills in.

    It is `augmented` if K needs neither, and empty if neither will do.
    """
    comm, sizes = blocks.comm, {}

    def measure(order: int, lengths: np.ndarray) -> float:
        return float(order**2 * comm.sum(lengths @ (lengths + 1.0))) ** (1 / 3)

    if blocks.h_is_diagonal and not blocks.has_long_columns():
        sizes["schur"] = measure(blocks.m, blocks.count_by_row(blocks.at_entries))
    core, _, borders, caps = primal_parts(blocks, blocks.h_entries)
    if comm.count(int(borders.sum())) <= MOST_BORDERS:
        left_out = borders if caps is None else borders | caps.second_rows
        lengths = blocks.count_by_row(_in_columns(blocks, core))[~left_out]
        order = comm.count(int(core.sum()))
        fills_in = blocks.m and has_long_columns(comm, lengths, blocks.m, order)
        is_small = not order > PRIMAL_SHARE * blocks.m > 0
        if not fills_in:
            if not is_small and (route := _place_of_h(blocks)) != "primal":
                return route
            sizes["primal"] = measure(order, lengths) / PRIMAL_SHARE
    return min(sizes, key=sizes.__getitem__, default="")
