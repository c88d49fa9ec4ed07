"""Find the three blocks of an unreduced system: primal unknowns, dual ones and multipliers."""

import numpy as np
from petsc4py import PETSc

from ....errors import InputError
from ....runtime.context import Context
from ....runtime.matrix import Matrix, Rows
from ....runtime.parallel import Communicator, fetch
from ...system.partition import PRIMAL_KEY, mask_of, split_by_signs
from .inverse import Reduction

MULTIPLIERS_KEY = "kktpc_multipliers"  # the name under which an index set is attached


def find_three_blocks(
    comm: Communicator, pc: PETSc.PC, rows: Rows, context: Context
) -> tuple[np.ndarray, np.ndarray, str]:
    """Masks of the local primal unknowns and bound multipliers, and where they came from."""
    primal, primal_source = _named(comm, pc, context, PRIMAL_KEY, "primal_size")
    multipliers, source = _named(comm, pc, context, MULTIPLIERS_KEY, "multiplier_size")
    fields = _nest_fields(comm, pc)
    if multipliers is None:
        multipliers, source = _leaves(comm, rows, primal), "the pattern"
        if fields:
            multipliers, source = _multiplier_fields(comm, fields, multipliers), "the MatNest"
    if primal is None and len(fields) == 3:
        primal, primal_source = fields[0], "the MatNest"
    if primal is None:
        primal = _primal_by_signs(comm, rows, multipliers, context.prefix)
        primal_source = "the diagonal's signs"
    if comm.any((primal & multipliers).any()):
        raise InputError(
            f"the primal unknowns (from {primal_source}) and the bound multipliers "
            f"(from {source}) overlap"
        )
    return primal, multipliers, " and ".join(dict.fromkeys([primal_source, source]))


def _named(
    comm: Communicator, pc: PETSc.PC, context: Context, key: str, keyword: str
) -> tuple[np.ndarray | None, str]:
    """The block that an index set or a size names. Primal ones come first, multipliers last."""
    amat, pmat = pc.getOperators()
    unknowns, total = np.arange(*pmat.getOwnershipRange()), pmat.getSize()[0]
    for owner in (pc, pmat, amat):
        if (attached := owner.query(key)) is not None:
            return mask_of(comm, attached, unknowns.size, total), "an index set"
    size, option = context.settings[keyword], f"-{context.prefix}pc_kkt_{keyword}"
    if size is None:
        return None, ""
    if size > total:
        raise InputError(f"{option} is {size}, but the matrix has {total} rows")
    return (unknowns < size if key == PRIMAL_KEY else unknowns >= total - size), option


def _nest_fields(comm: Communicator, pc: PETSc.PC) -> list[np.ndarray]:
    for mat in reversed(pc.getOperators()):
        if mat.getType() == "nest" and mat.getNestSize()[0] > 2:
            return [mask_of(comm, s, *mat.getSizes()[0]) for s in mat.getNestISs()[0]]
    return []


def _multiplier_fields(
    comm: Communicator, fields: list[np.ndarray], leaves: np.ndarray
) -> np.ndarray:
    """The fields from the third on that look like multipliers; else the second, or the last."""
    fit = [i for i, field in enumerate(fields) if not comm.any((field & ~leaves).any())]
    chosen = [i for i in fit if i >= 2] or [i for i in fit if i == 1] or [-1]
    return np.any([fields[i] for i in chosen], axis=0)


def _leaves(comm: Communicator, rows: Rows, primal: np.ndarray | None) -> np.ndarray:
    """Unknowns coupled to just one other, whose diagonal entry grows when they are eliminated.

    Every bound multiplier is one, whatever the signs. Any other, such as a regularised
    constraint on a single variable, may be eliminated as well: that is exact.
    """
    first = comm.offset(rows.count)
    unknowns, row = np.arange(rows.count) + first, rows.row_numbers()
    diagonal = np.bincount(row, rows.values * (rows.columns == row + first), rows.count)
    matrix = Matrix(comm, rows, rows.count)
    neighbour, in_row = _sole_neighbours(rows, first)
    column_neighbour, in_column = _sole_neighbours(matrix.transposed_rows(), first)
    matrix.destroy()
    leaf = (neighbour != unknowns) & (neighbour == column_neighbour) & (diagonal != 0)
    signs = np.sign([in_row, in_column, diagonal, fetch(comm, diagonal, neighbour)])
    leaf &= signs.prod(axis=0) <= 0
    if primal is not None:
        leaf &= ~primal
    # Of two that are coupled only to each other, one has to stay.
    return leaf & ~(fetch(comm, leaf, neighbour) & (unknowns < neighbour))


def _sole_neighbours(rows: Rows, first: int) -> tuple[np.ndarray, np.ndarray]:
    """Column and value of each row's only off-diagonal entry; its own number if there is none."""
    row = rows.row_numbers()
    link = rows.columns != row + first
    link &= (rows.values != 0) | (np.bincount(row[link], minlength=rows.count) == 1)[row]
    link &= (np.bincount(row[link], minlength=rows.count) == 1)[row]
    neighbour, value = np.arange(rows.count) + first, np.zeros(rows.count)
    neighbour[row[link]], value[row[link]] = rows.columns[link], rows.values[link]
    return neighbour, value


def _primal_by_signs(
    comm: Communicator, rows: Rows, multipliers: np.ndarray, prefix: str
) -> np.ndarray:
    """Look at K2: in K3 a multiplier's diagonal entry may have either sign."""
    primal = ~multipliers
    if not comm.any(primal.any()):
        return primal
    reduction = Reduction(comm, multipliers, rows.row_numbers(), rows.columns)
    try:
        reduced = reduction.reduce(rows.values)
    finally:
        reduction.destroy()
    diagonal = reduced.as_csr(comm.count(reduced.count)).diagonal(comm.offset(reduced.count))
    one_sign = not comm.any((diagonal <= 0).any()) or not comm.any((diagonal >= 0).any())
    if not one_sign:  # else there are bounds but no constraints
        primal[~multipliers] = split_by_signs(comm, reduced, prefix)
    return primal
