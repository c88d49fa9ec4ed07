"""Find which unknowns of a saddle-point matrix are the primal ones."""

from collections.abc import Iterator
from contextlib import contextmanager, suppress

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc
from scipy.sparse.csgraph import connected_components

from ...errors import InputError
from ...runtime.matrix import Matrix, Rows
from ...runtime.parallel import Communicator, Halo, fetch, noise, sample_of
from ...runtime.redistribution import fetch_rows

PRIMAL_KEY = "kktpc_primal"  # the name under which an index set is attached
BOTH_BLOCKS = "an unknown with a zero diagonal entry is coupled to both blocks"
OPPOSITE = 1e-10  # the share of a coupling that its sum with its mirror image may leave
ROUNDS = 4  # of products, which colour far faster than a pass over the entries, if chains are short
SEEDS = 8  # separate bodies that are coloured, each from a seed of its own


def find_split(
    comm: Communicator, pc: PETSc.PC, rows: Rows, primal_size: int | None, prefix: str
) -> tuple[np.ndarray, str]:
    """A mask of the local primal unknowns, and the first of the sources that gave one."""
    diagonal = rows.diagonal(comm.offset(rows.count))
    stated = stated_split(comm, pc, rows, diagonal, primal_size, prefix)
    return stated or (split_by_signs(comm, rows, prefix), "the diagonal's signs")


def stated_split(
    comm: Communicator,
    pc: PETSc.PC,
    rows: Rows,
    diagonal: np.ndarray,
    primal_size: int | None,
    prefix: str,
) -> tuple[np.ndarray, str] | None:
    """The same, if the host or an option has said where the blocks are."""
    amat, pmat = pc.getOperators()
    first, total, size = pmat.getOwnershipRange()[0], pmat.getSize()[0], diagonal.size
    for owner in (pc, pmat, amat):
        attached = owner.query(PRIMAL_KEY)
        if attached is not None:
            return mask_of(comm, attached, size, total), "an index set"
    if primal_size is not None:
        if not 0 < primal_size <= total:
            raise InputError(
                f"-{prefix}pc_kkt_primal_size is {primal_size}, but the matrix has {total} rows"
            )
        return np.arange(first, first + size) < primal_size, f"-{prefix}pc_kkt_primal_size"
    for mat in (pmat, amat):
        if mat.getType() == "nest" and mat.getNestSize()[0] > 1:
            fields = [mask_of(comm, s, size, total) for s in mat.getNestISs()[0]]
            if (mask := _from_fields(comm, fields, rows, diagonal)) is not None:
                return mask, "the MatNest"
    with dm_fields(pc) as index_sets:
        fields = [mask_of(comm, s, size, total) for s in index_sets]
    if len(fields) > 1 and (mask := _from_fields(comm, fields, rows, diagonal)) is not None:
        return mask, "the DM's fields"
    return None


def split_by_signs(comm: Communicator, rows: Rows, prefix: str) -> np.ndarray:
    """A mask of the local primal unknowns, from the matrix alone."""
    diagonal = rows.diagonal(comm.offset(rows.count))
    try:
        flipped = _split_if_flipped(comm, rows, diagonal)
        return from_signs(comm, rows, diagonal) if flipped is None else flipped
    except Ambiguous as reason:
        raise InputError(
            f"cannot tell the primal unknowns from the dual ones: {reason}. If the first n are "
            f"primal, pass -{prefix}pc_kkt_primal_size n; otherwise attach their index set to "
            f'the matrix under the name "{PRIMAL_KEY}"'
        ) from None


def _split_if_flipped(comm: Communicator, rows: Rows, diagonal: np.ndarray) -> np.ndarray | None:
    """That of [H Aᵀ; −A C], whose diagonal has one sign except in rows that hold nothing else."""
    zeros, balance = comm.sum([np.count_nonzero(diagonal == 0), np.sign(diagonal).sum()])
    if zeros or not balance:
        return None
    odd = diagonal * balance < 0
    entries = rows.take(np.flatnonzero(odd))[1]
    if comm.any(np.count_nonzero(rows.values[entries]) > odd.sum()):
        return None
    K = Matrix(comm, rows, rows.count)
    try:
        return from_flipped_couplings(K) & ~odd
    except Ambiguous:
        return None
    finally:
        K.destroy()


def _has_opposite_couplings(K: Matrix) -> bool:
    """As far as a sample of the rows that differ from their columns tells."""
    first, last = K.mat.getOwnershipRange()
    x = noise(np.arange(first, last))
    forward, backward = K.mult(x), K.mult_transpose(x)
    sample = sample_of(K.comm, np.abs(forward - backward) > OPPOSITE * np.abs(forward))
    rows = K.rows.part(sample)
    numbers, places = np.unique(rows.columns, return_inverse=True)
    others = fetch_rows(K, numbers)
    mirror = np.asarray(others[places, first + rows.spread(sample)]).ravel() if places.size else 0
    return K.comm.any((OPPOSITE * np.abs(rows.values) > np.abs(rows.values + mirror)).any())


def from_flipped_couplings(K: Matrix) -> np.ndarray:
    """In [H Aᵀ; −A C] the diagonal has one sign, but the two blocks' couplings are opposite."""
    if not _has_opposite_couplings(K):
        raise Ambiguous("the whole diagonal has one sign")
    comm, own, transposed = K.comm, K.rows.as_csr(K.shape[1]), K.transposed_rows()
    mirror = transposed.as_csr(K.shape[1])
    links = (OPPOSITE * abs(own) > abs(own + mirror)).astype(float)
    links.eliminate_zeros()
    linked, side = np.diff(links.indptr) > 0, np.zeros(own.shape[0])
    primal = np.ones(side.size, bool)
    for _ in range(SEEDS):
        left = np.flatnonzero(linked & (side == 0))
        offers = comm.gather(left.size > 0)
        if not any(offers):
            return primal
        before = side != 0
        if offers.index(True) == comm.rank:
            side[left[0]] = 1
        side = colour_zeros(comm, Rows.of(links), side, whole=False)
        new = (side != 0) & ~before
        primal[new] = side[new] * (comm.sum(side[new].sum()) or 1) > 0  # the larger side
    raise Ambiguous("the whole diagonal has one sign")


def mask_of(comm: Communicator, index_set: PETSc.IS, local_size: int, total: int) -> np.ndarray:
    """The local unknowns that any rank lists in the index set."""
    with comm.together():
        if not isinstance(index_set, PETSc.IS):
            raise InputError(f"an index set must be a PETSc IS, not {type(index_set).__name__}")
        indices = index_set.getIndices()
        if indices.size and not 0 <= indices.min() <= indices.max() < total:
            raise InputError(f"an index set names unknowns outside the matrix's {total} rows")
    halo = Halo(comm, local_size, indices)
    mask = halo.send_max(np.ones(indices.size)) > 0
    halo.destroy()
    return mask


@contextmanager
def dm_fields(pc: PETSc.PC) -> Iterator[list[PETSc.IS]]:
    """The index sets of the DM's fields, if they cover the matrix."""
    index_sets: list[PETSc.IS] = []
    dms: list[PETSc.DM] = []
    if dm := pc.getDM():
        PETSc.Sys.pushErrorHandler("python")
        try:
            with suppress(PETSc.Error):  # a shell DM need not have fields
                index_sets, dms = (made or [] for made in dm.createFieldDecomposition()[1:])
        finally:
            PETSc.Sys.popErrorHandler()
    try:
        covered = sum(index_set.getSize() for index_set in index_sets)
        yield index_sets if covered == pc.getOperators()[1].getSize()[0] else []
    finally:
        for made in (*index_sets, *dms):
            if made:
                made.destroy()


def _from_fields(
    comm: Communicator, fields: list[np.ndarray], rows: Rows, diagonal: np.ndarray
) -> np.ndarray | None:
    """The first field with a diagonal is primal, and so is any other with its sign."""
    signs = np.sign(comm.sum([np.sign(diagonal[field]).sum() for field in fields]))
    if len(fields) == 2:
        sizes = comm.sum([field.sum() for field in fields])
        dual_first = signs[0] == 0 or (signs[0] < 0 and sizes[0] < sizes[1])
        return fields[1] if dual_first and signs[1] > 0 else fields[0]
    if not signs.any() or (signs == signs[0]).all():
        return None
    sides = signs * signs[signs != 0][0]
    if not sides.all():
        # A field with no diagonal goes opposite its neighbours, so a mean pressure's is primal.
        linked = _links(comm, fields, rows)
        for side in (1, -1) * len(fields):
            sides[(sides == 0) & linked[:, sides == side].any(axis=1)] = -side
    return np.any(np.array(fields)[sides > 0], axis=0)


def _links(comm: Communicator, fields: list[np.ndarray], rows: Rows) -> np.ndarray:
    """Which fields have entries in the columns of which."""
    field, nonzero = np.argmax(fields, axis=0), rows.values != 0
    linked = np.zeros((len(fields), len(fields)))
    linked[rows.spread(field)[nonzero], fetch(comm, field, rows.columns)[nonzero]] = 1
    return comm.max(linked) > 0


class Ambiguous(Exception):
    """The matrix alone does not tell the blocks apart."""


def from_signs(
    comm: Communicator, rows: Rows, diagonal: np.ndarray, ignored: np.ndarray | None = None
) -> np.ndarray:
    """`ignored` marks uncoupled unknowns, whose entries of `diagonal` are zero."""
    side, first = np.sign(diagonal), comm.offset(rows.count)
    positive, negative, zero = (comm.count((side == s).sum()) for s in (1, -1, 0))
    if not positive and not negative:
        raise Ambiguous("the whole diagonal is zero")
    if zero:
        side = _coloured(comm, rows, side, ignored)
    if not (positive and negative):
        if not zero:
            raise Ambiguous("the whole diagonal has one sign")
        return side == (1 if positive else -1)
    # Either side would serve. Prefer the larger, unless a positive block comes first.
    sizes = {s: comm.count((side == s).sum()) for s in (1, -1)}
    last_positive = comm.max(np.max(np.flatnonzero(side > 0) + first, initial=-1))
    positive_first = last_positive == sizes[1] - 1
    if sizes[1] == sizes[-1]:
        return side == (comm.sum(side[0] if first == 0 and side.size else 0) or 1)
    return side == (1 if positive_first or sizes[1] > sizes[-1] else -1)


def _coloured(
    comm: Communicator, rows: Rows, side: np.ndarray, ignored: np.ndarray | None
) -> np.ndarray:
    """As `colour_zeros`, which gets only what products leave."""
    K = Matrix(comm, rows, rows.count)
    is_zero = (side == 0) if ignored is None else (side == 0) & ~ignored
    x, diagonal = 2 + noise(comm.offset(side.size) + np.arange(side.size)), K.diagonal_or_zero()

    def neighbours(side: np.ndarray) -> list[np.ndarray]:
        return [K.mult(part) != diagonal * part for part in (x * (side > 0), x * (side < 0))]

    try:
        positive, negative = neighbours(side)
        for _ in range(ROUNDS):
            side = np.where(is_zero & (side == 0), 1.0 * negative - positive, side)
            positive, negative = neighbours(side)
            if not comm.any((is_zero & (side == 0) & (positive | negative)).any()):
                break
    finally:
        K.destroy()
    if comm.any((is_zero & np.where(side > 0, positive, negative & (side < 0))).any()):
        raise Ambiguous(BOTH_BLOCKS)
    return colour_zeros(comm, rows, side, ignored)


def colour_zeros(
    comm: Communicator,
    rows: Rows,
    side: np.ndarray,
    ignored: np.ndarray | None = None,
    whole: bool = True,
) -> np.ndarray:
    """Give a side to each unknown with a zero diagonal entry; 0 stays for empty rows.

    In a semidefinite block such an unknown's whole row is zero, so its neighbours are all on
    the other side. Unless the `whole` is asked for, some may be left without one.
    """
    size, unknown = rows.count, np.flatnonzero(side == 0)
    unknown = unknown if ignored is None else unknown[~ignored[unknown]]
    owner, entries = rows.take(unknown)
    is_own = rows.columns[entries] == comm.offset(size) + unknown[owner]  # it may hold rounding
    links = (rows.values[entries] != 0) & ~is_own
    row, column = unknown[owner[links]], rows.columns[entries[links]]
    # Node i stands for "i is positive" and node size + i for "i is negative". Those that imply
    # each other here form a group, so a long chain takes one round, not one for each link.
    local = column - comm.offset(size)
    inside = (local >= 0) & (local < size)
    inside[inside] = side[local[inside]] == 0
    i, j = row[inside], local[inside]
    groups, group = 2 * size + 1, np.arange(2 * size + 1)
    if i.size:
        edges = np.r_[i, i + size], np.r_[j + size, j]
        graph = sp.coo_matrix((np.ones(2 * i.size), edges), (groups, groups))
        groups, group = connected_components(graph, directed=False)
    halo, side, holds = Halo(comm, size, column), side.copy(), np.zeros(groups, dtype=bool)
    while True:
        neighbour = halo.fetch(side)
        holds[group[row[neighbour < 0]]] = holds[group[size + row[neighbour > 0]]] = True
        positive, negative = holds[group[:size]], holds[group[size:-1]]
        found = (side == 0) & (positive | negative)
        side[found] = np.where(positive[found], 1, -1)
        if not comm.any(found.any()):
            break
    halo.destroy()
    if comm.any((positive & negative).any()):
        raise Ambiguous(BOTH_BLOCKS)
    if whole and comm.any((side[row] == 0).any()):
        raise Ambiguous("some unknowns are coupled only to others with zero diagonal entries")
    return side
