"""Work out which linear systems the matrices and vectors in a PETSc file stand for.

After each solve, PETSc's -ksp_view options write the matrix, the preconditioner's matrix, the
right-hand side and the solution, in that order. Nothing in the file says which of them were on.
"""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError, InputError
from ..notes import Notes
from .triangle import is_upper_half, mirrored

_CHOOSE = "--index N (index=N in Python)"


def split_systems(
    objects: list[Any], blocks: bool | None, rhs_sizes: list[int], notes: Notes
) -> list[list[Any]]:
    """Each system's objects. `rhs_sizes` are those of the vectors in a separate file."""
    layout = "".join("M" if sp.issparse(item) else "v" for item in objects)
    if layout == "MMMM" and blocks is None:
        blocks = _are_blocks(objects, rhs_sizes, notes)
    if re.fullmatch("(MMMMvv)+", layout) or (blocks and re.fullmatch("(MMMM)+", layout)):
        one = "MMMMv*"
    elif blocks:
        raise _unknown(layout, "four blocks, and perhaps two vectors after them")
    elif "v" not in layout:
        one = "M"
    elif re.fullmatch("(MM?vv?)+M?", layout):
        one = "M+v*"
    else:
        raise _unknown(layout, "each matrix before its vectors, or four blocks and two vectors")
    return [objects[found.start() : found.end()] for found in re.finditer(one, layout)]


def choose(count: int, index: int | None, what: str, notes: Notes) -> int:
    """The position that `index` asks for among `count` things."""
    if index is None and count > 1:
        notes.add("several", None, f"the first of {count} {what} is read; {_CHOOSE} picks another")
    if not -count <= (index or 0) < count:
        held = "one system" if count == 1 else f"{count} {what}"
        raise InputError(f"there is no index {index}: the file holds {held}, counted from 0")
    return (index or 0) % count


def name_objects(system: list[Any], notes: Notes) -> dict[str, Any]:
    """One system's matrix, right-hand side and first block's size, as K, rhs and nH."""
    matrices = [item for item in system if sp.issparse(item)]
    vectors = system[len(matrices) :]
    if len(matrices) == 4:
        return _join_blocks(system, notes)
    K = matrices[0]
    if is_upper_half(K):
        K = mirrored(K)
        remark = "only the upper triangle is stored, as for PETSc's SBAIJ, so it was mirrored"
        notes.add("mirrored", None, remark)
    return {"K": K, "rhs": vectors[0]} if vectors else {"K": K}


def right_hand_sides(objects: list[Any], systems: int, size: int, first_block: int | None) -> list:
    """The right-hand sides in a file of their own: one for all the systems, or one for each."""
    if any(map(sp.issparse, objects)):
        found = []
        for system in split_systems(objects, False, [], Notes()):
            vectors = [item for item in system if not sp.issparse(item)]
            if vectors:
                found.append(np.concatenate(vectors) if len(system) == 6 else vectors[0])
        found = found or objects  # a dense matrix of one column
    elif first_block and [v.size for v in objects[:2]] == [first_block, size - first_block]:
        found = [np.concatenate(objects[k : k + 2]) for k in range(0, len(objects), 2)]
    else:
        found = objects[::2] if len(objects) == 2 * systems > 2 else objects  # with the solutions
    if systems > 1 and len(found) not in (1, systems):
        raise InputError(f"its {len(found)} vectors cannot be matched with {systems} matrices")
    return found


def _unknown(layout: str, expected: str) -> FileFormatError:
    return FileFormatError(
        f"the PETSc file has {layout.count('M')} matrices and {layout.count('v')} vectors; "
        f"expected {expected}"
    )


def _join_blocks(objects: list[Any], notes: Notes) -> dict[str, Any]:
    shapes = [item.shape for item in objects]
    n, m = shapes[0][0], shapes[3][0]
    if shapes != [(n, n), (n, m), (m, n), (m, m), (n,), (m,)][: len(shapes)]:
        raise FileFormatError(f"the blocks' shapes do not fit together: {shapes}")
    if _equal(objects[2], objects[1].T) and any(map(is_upper_half, objects[::3][:2])):
        remark = "a diagonal block is triangular, and is read so; convert an SBAIJ block to AIJ"
        notes.add("triangular", None, remark)
    variables = {"K": sp.bmat([objects[:2], objects[2:4]]), "nH": np.array(n)}
    if objects[4:]:
        variables["rhs"] = np.concatenate(objects[4:])
    return variables


def _are_blocks(four: list[sp.csr_matrix], rhs_sizes: list[int], notes: Notes) -> bool:
    """Whether four matrices are the blocks of one system, and not those of four solves."""
    if any(matrix.shape[0] != matrix.shape[1] for matrix in four):
        return True
    if len({matrix.shape for matrix in four}) > 1:
        return False
    n = four[0].shape[0]
    if rhs_sizes and rhs_sizes != [n, n]:
        return rhs_sizes[0] != n
    first, upper, lower, last = four
    signs = np.sign(first.diagonal()), np.sign(last.diagonal())
    opposite = signs[0].any() and (signs[0] * signs[1] <= 0).all()
    if opposite or any(map(_has_empty_line, four)):
        return True
    transposed = _equal(lower, upper.T) or _equal(lower, -upper.T)
    if all(_same_pattern(first, matrix) for matrix in four[1:]):
        blocks = transposed and not (_equal(first, upper) or _equal(lower, last))
    elif transposed and not _equal(lower, upper):
        return True
    else:
        blocks = transposed or not all(map(_could_be_symmetric, four))
    if blocks:
        remark = f"four matrices of one shape are read as blocks; {_CHOOSE} reads one alone"
    else:
        remark = (
            f"four matrices of one shape are read as four systems, and the first is taken; "
            f"{_CHOOSE} picks another, and --blocks (blocks=True) joins them"
        )
    notes.add("several", None, remark)
    return blocks


def _equal(a: sp.spmatrix, b: sp.spmatrix) -> bool:
    return not (a != b).nnz


def _same_pattern(a: sp.csr_matrix, b: sp.csr_matrix) -> bool:
    return np.array_equal(a.indptr, b.indptr) and np.array_equal(a.indices, b.indices)


def _has_empty_line(matrix: sp.csr_matrix) -> bool:
    """Nobody solves with such a matrix. Either triangle may be all that is stored."""
    return np.union1d(*matrix.nonzero()).size < matrix.shape[0]


def _could_be_symmetric(matrix: sp.csr_matrix) -> bool:
    return is_upper_half(matrix) or _equal(matrix != 0, matrix.T != 0)
