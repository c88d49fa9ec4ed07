"""What a host has said about its blocks, which multigrid needs to know."""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ...runtime.coordinates import coordinates_of
from ...runtime.parallel import Communicator, wrap
from .partition import PRIMAL_KEY, dm_fields, mask_of

NEGLIGIBLE = 1e-10  # of a unit vector


class BlockHints(NamedTuple):
    """For one diagonal block. Each space is a list of local parts, in the block's numbering."""

    block_size: int = 1
    near_null_space: tuple[np.ndarray, ...] = ()
    null_space: tuple[np.ndarray, ...] = ()

    def in_units(self, units: np.ndarray) -> "BlockHints":
        """For the block with its rows and columns multiplied by those."""
        near, null = (tuple(v / units for v in space) for space in self[1:])
        return BlockHints(self.block_size, near, null)

    def attach_to(self, mat: PETSc.Mat, comm: Communicator) -> None:
        if self.block_size > 1:
            mat.setBlockSize(self.block_size)
        spaces = (self.near_null_space, mat.setNearNullSpace), (self.null_space, mat.setNullSpace)
        for arrays, attach in spaces:
            if arrays and (basis := _orthonormal(comm, np.array(arrays))):
                vectors = [wrap(array, comm) for array in basis]
                space = PETSc.NullSpace().create(vectors=vectors, comm=comm.petsc)
                attach(space)
                for made in (space, *vectors):
                    made.destroy()


def _orthonormal(comm: Communicator, rows: np.ndarray) -> list[np.ndarray]:
    """A basis of their span, in their order, since multigrid wants the translations first."""
    basis: list[np.ndarray] = []
    for row in rows:
        length = comm.sum(row @ row) ** 0.5
        for earlier in basis * 2:
            row = row - comm.sum(earlier @ row) * earlier
        if (left := comm.sum(row @ row) ** 0.5) > NEGLIGIBLE * length:
            basis.append(row / left)
    return basis


class HostFields(NamedTuple):
    """`labels` has each local unknown's field. Primal and dual are one grouping of the fields."""

    labels: np.ndarray
    names: tuple[str, ...] = ("primal", "dual")
    hints: tuple[BlockHints, ...] = (BlockHints(), BlockHints())


def find_fields(comm: Communicator, pc: PETSc.PC, is_primal: np.ndarray) -> HostFields:
    """Those of a nest or of the DM, if they are more than the two blocks. Collective."""
    amat, pmat = pc.getOperators()
    nests = (mat.getNestISs()[0] for mat in (pmat, amat) if mat.getType() == "nest")
    with dm_fields(pc) as of_dm:
        index_sets = next((sets for sets in (*nests, of_dm) if len(sets) > 2), [])
        masks = [mask_of(comm, index_set, *pmat.getSizes()[0]) for index_set in index_sets]
    names = tuple(f"field {number}" for number in range(len(masks))) or ("primal", "dual")
    masks = masks or [is_primal, ~is_primal]
    labels = np.argmax(masks, axis=0).astype(np.int16)
    return HostFields(labels, names, tuple(find_hints(comm, pc, mask) for mask in masks))


def find_hints(comm: Communicator, pc: PETSc.PC, mask: np.ndarray) -> BlockHints:
    """For the block of the local unknowns in `mask`: from a field that has just those, or else
    from the whole matrix. Collective."""
    amat, pmat = pc.getOperators()
    numbers = np.flatnonzero(mask) + pmat.getOwnershipRange()[0]
    size = _interleaved_size(comm, pmat.getBlockSize(), mask)
    near: list[np.ndarray] = []
    for index_set, block in _fields(pc):
        if comm.any(not np.array_equal(index_set.getIndices(), numbers)):
            continue
        sizes = [index_set.getBlockSize(), block.getBlockSize() if block else 1]
        size = int(comm.max(max(size, *sizes)))
        space = (block and block.getNearNullSpace()) or index_set.query("nearnullspace")
        near = near or _arrays(space, numbers.size)
    whole = _arrays(pmat.getNearNullSpace() or amat.getNearNullSpace(), mask.size)
    null = _arrays(pmat.getNullSpace() or amat.getNullSpace(), mask.size)
    inside = [v for v in null if comm.sum(v[~mask] @ v[~mask]) < NEGLIGIBLE**2]
    near = near or [v[mask] for v in whole] or _rigid_body_modes(comm, coordinates_of(pc), mask)
    return BlockHints(size, tuple(near), tuple(v[mask] for v in inside))


def _rigid_body_modes(comm: Communicator, points: np.ndarray, mask: np.ndarray) -> list[np.ndarray]:
    """If the block holds a vector at each point, node by node. There may be a point for each of its
    own nodes, or for each node or each row of the whole matrix."""
    dimension, size = int(comm.max(points.shape[1])), int(mask.sum())
    if dimension not in (2, 3):
        return []
    points = points.reshape(-1, dimension)
    if len(points) == mask.size:
        points = points[mask]
    elif len(points) * dimension == size:
        points = points.repeat(dimension, axis=0)
    fits = len(points) == size and np.isfinite(points).all()
    if comm.any(not (fits and np.array_equal(points[::dimension].repeat(dimension, 0), points))):
        return []
    x = points - comm.sum(points.sum(axis=0)) / max(comm.count(size), 1)
    moves = [1.0 * (np.arange(size) % dimension == k) for k in range(dimension)]
    pairs = combinations(range(dimension), 2)
    return moves + [moves[i] * x[:, j] - moves[j] * x[:, i] for i, j in pairs]


def _interleaved_size(comm: Communicator, size: int, mask: np.ndarray) -> int:
    """How many of each node's unknowns lie in the block, if that is the same for all nodes."""
    counts = mask.reshape(-1, max(size, 1)).sum(axis=1)
    most = comm.max(counts.max(initial=1))
    return 1 if comm.any((counts != most).any()) else int(most)


def _fields(pc: PETSc.PC) -> Iterator[tuple[PETSc.IS, PETSc.Mat | None]]:
    """Each index set that the host has made, with its diagonal block if there is one."""
    amat, pmat = pc.getOperators()
    for owner in (pc, pmat, amat):
        if isinstance(attached := owner.query(PRIMAL_KEY), PETSc.IS):
            yield attached, None
    for mat in (pmat, amat):
        if mat.getType() == "nest":
            for k, index_set in enumerate(mat.getNestISs()[0]):
                yield index_set, mat.getNestSubMatrix(k, k)
    with dm_fields(pc) as index_sets:
        for index_set in index_sets:
            yield index_set, None


def _arrays(space: PETSc.NullSpace | None, local_size: int) -> list[np.ndarray]:
    if not space:
        return []
    constant = [np.ones(local_size)] if space.hasConstant() else []
    return constant + [vector.array_r.copy() for vector in space.getVecs()]
