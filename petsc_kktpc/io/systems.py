"""Read a linear system from the files that other programs save."""

import os
from dataclasses import dataclass
from math import prod
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse as sp

from ..errors import FileFormatError, InputError
from ..qp.data.validation import tidy_matrix, tidy_vector
from .arrays.matrix_market import load_text
from .arrays.numpy_files import is_numpy, load_arrays
from .common.streams import FilePath, Source, blamed_on, check_declared_shape, open_source
from .matlab.variables import is_matlab, load_variables
from .notes import Notes
from .petsc import binary as petsc_binary
from .petsc import dumps as petsc_dumps

_MATRIX_KEYS = ("", "K", "A")
_RHS_KEYS = ("rhs", "b")


@dataclass(frozen=True, eq=False)
class LinearSystem:
    """A square matrix, with the right-hand side and the first block's size if known.

    Attributes
    ----------
    matrix : scipy.sparse.csr_matrix
        The whole matrix.
    rhs : ndarray or None
        The right-hand side.
    primal_size : int or None
        The size of the first block.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from petsc_kktpc.io import LinearSystem
    >>> LinearSystem(sp.identity(3, format="csr"), primal_size=2).matrix.shape
    (3, 3)
    """

    matrix: sp.csr_matrix
    rhs: np.ndarray | None = None
    primal_size: int | None = None


def read_system(
    matrix_path: FilePath,
    rhs_path: FilePath | None = None,
    *,
    index: int | None = None,
    blocks: bool = False,
) -> LinearSystem:
    """Read Matrix Market, PETSc binary, NumPy or MATLAB files, which may be compressed.

    Parameters
    ----------
    matrix_path : str or path-like
        The matrix's file. Its content decides the format.
    rhs_path : str or path-like, optional
        A right-hand side, which takes the place of one in the matrix's file. It may also be text,
        one number a line.
    index : int, optional
        Which system to read, if PETSc files hold those of several solves. The first is 0 and the
        default, and the last is -1. With it, four matrices of one shape are four systems.
    blocks : bool
        Take four PETSc matrices for the blocks of one system, even if they look like a sequence.

    Returns
    -------
    LinearSystem
        With None for what the files do not hold.

    Raises
    ------
    InputError
        If a file cannot be read. A broken one gives the subclass FileFormatError, and one that is
        too large LimitError.

    Warns
    -----
    FileFormatWarning
        If a PETSc matrix was mirrored from its upper triangle, or if the file holds several systems
        and none was chosen.

    Examples
    --------
    >>> import scipy.sparse as sp
    >>> from petsc_kktpc.io import read_system
    >>> sp.save_npz("K.npz", sp.identity(3, format="csr"))
    >>> read_system("K.npz").matrix.shape
    (3, 3)
    """
    if index is not None and not isinstance(index, Integral):
        raise InputError(f"index must be a whole number, not {index!r}")
    notes, rhs_notes = Notes(), Notes()
    with open_source(matrix_path) as source:
        content = _load(source)
    given = None
    if rhs_path is not None:
        with open_source(rhs_path) as source:
            given = _load(source)
    with blamed_on(matrix_path):
        count, position = 1, 0
        if isinstance(content, dict):
            variables = content
        else:
            systems = _petsc_systems(content, given, index, blocks, notes)
            count = len(systems)
            position = petsc_dumps.choose(count, index, "systems", notes) if count > 1 else 0
            variables = petsc_dumps.name_objects(systems[position], notes)
        if count == 1 and not isinstance(given, list):
            petsc_dumps.choose(1, index, "systems", notes)
        matrix = _matrix(variables)
        size = matrix.shape[0]
        primal_size = _primal_size(variables, size)
        key = next((key for key in _RHS_KEYS if key in variables), None)
        rhs = _rhs(variables[key], size) if key and given is None else None
    if rhs_path is not None and given is not None:
        with blamed_on(rhs_path):
            if isinstance(given, dict):
                vectors = [key for key, value in given.items() if _is_vector(value)]
                rhs = _rhs(_choose(given, ("", *_RHS_KEYS), vectors, "vector"), size)
            else:
                vectors = petsc_dumps.right_hand_sides(given, count, size, primal_size)
                if count == 1:  # one matrix may serve many solves
                    position = petsc_dumps.choose(len(vectors), index, "vectors", rhs_notes)
                rhs = _rhs(vectors[position % len(vectors)], size)
        rhs_notes.warn(os.fspath(rhs_path))
    notes.warn(os.fspath(matrix_path))
    return LinearSystem(matrix, rhs, primal_size)


def _petsc_systems(
    objects: list[Any], given: Any, index: int | None, blocks: bool, notes: Notes
) -> list[list[Any]]:
    """`given` is the content of the right-hand side's file, whose size may settle a doubt."""
    values = given.values() if isinstance(given, dict) else given or ()
    sizes = [prod(value.shape) for value in values if _is_vector(value)]
    alone = index is not None and all(map(_is_square, objects))
    return petsc_dumps.split_systems(objects, blocks or (False if alone else None), sizes, notes)


def _load(source: Source) -> dict[str, Any] | list[Any]:
    """PETSc's objects in order, or else the content by name, with "" if the format has no names."""
    head = source.head()
    if petsc_binary.index_type(head):
        return petsc_binary.load_objects(source.read())
    if is_matlab(head):
        return load_variables(source.read())
    if is_numpy(head):
        return load_arrays(source.read())
    return {"": load_text(source)}


def _is_vector(value: Any) -> bool:
    return value is not None and 1 < prod(value.shape) == max(value.shape)


def _is_square(value: Any) -> bool:
    return value is not None and value.ndim == 2 and value.shape[0] == value.shape[1]


def _choose(variables: dict[str, Any], keys: tuple[str, ...], fitting: list[str], what: str) -> Any:
    """The variable with one of the usual names, else the only one of the right shape."""
    names = [key for key in keys if key in variables][:1] or fitting
    if len(names) != 1:
        raise FileFormatError(
            f"expected a variable called {' or '.join(filter(None, keys))}, or just one {what}; "
            f"found {', '.join(variables) or 'no variable'}"
        )
    return variables[names[0]]


def _matrix(variables: dict[str, Any]) -> sp.csr_matrix:
    squares = [key for key, value in variables.items() if _is_square(value) and value.shape[0] > 1]
    value = _choose(variables, _MATRIX_KEYS, squares, "square matrix")
    if value is None:
        raise FileFormatError("the matrix must hold real numbers")
    if not _is_square(value) or value.shape[0] == 0:
        raise InputError(f"expected a square matrix, but found the shape {value.shape}")
    check_declared_shape(value.shape, value.size, "the matrix")
    return tidy_matrix(value, "matrix", *value.shape)


def _rhs(value: Any, size: int) -> np.ndarray:
    if value is None:
        raise FileFormatError("the right-hand side must hold real numbers")
    if prod(value.shape) != size:
        raise InputError(
            f"the right-hand side has shape {value.shape}, but the matrix has {size} rows"
        )
    rhs = tidy_vector(value, "rhs", size)
    if np.isinf(rhs).any():
        raise InputError(f"rhs[{np.isinf(rhs).argmax()}] is infinite")
    return rhs


def _primal_size(variables: dict[str, Any], size: int) -> int | None:
    if "nH" not in variables:
        return None
    value = variables["nH"]
    if value is not None and prod(value.shape) == 1:
        number = float(tidy_vector(value, "nH")[0])
        if number.is_integer() and 0 <= number <= size:
            return int(number)
    raise FileFormatError(f"nH must be a whole number from 0 to {size}")
