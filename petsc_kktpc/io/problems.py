"""Read a problem in whichever format its file has, and write one in the format a name asks for."""

import bz2
import gzip
import io
import lzma
import os
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from typing import Any

from ..errors import FileFormatError, InputError
from ..qp.data.problem import Problem
from .common.atomic import atomic_output
from .common.streams import FilePath, open_source
from .lp import joined_names
from .lp import model as lp_model
from .lp.keywords import is_lp
from .lp.writer import lp_lines
from .matlab.problem import problem_from_variables, write_mat
from .matlab.variables import is_matlab, load_variables
from .mps.model import to_problem
from .mps.reader import read_model
from .mps.writer import mps_lines
from .notes import Notes
from .petsc.binary import index_type
from .petsc.problem import PetscProblemFile, write_petsc

# No name or time goes into a gzip header, so the same problem gives the same MPS bytes.
_COMPRESSORS: dict[str, Callable[[Any], Any]] = {
    ".gz": lambda file: gzip.GzipFile("", "wb", compresslevel=6, fileobj=file, mtime=0),
    ".bz2": partial(bz2.open, mode="wb"),
    ".xz": partial(lzma.open, mode="wb"),
}


def read_problem(path: FilePath, *, relax: bool = False) -> Problem:
    """Read a QP or LP from an MPS, QPS, CPLEX LP, MATLAB or PETSc file, which may be compressed.

    Parameters
    ----------
    path : str or path-like
        The file. Its content decides the format.
    relax : bool
        Take the continuous relaxation of integer variables, which are otherwise refused.

    Returns
    -------
    Problem
        A model that maximises is negated, and has `maximize` set.

    Raises
    ------
    InputError
        If a file cannot be read. A broken one gives the subclass FileFormatError, and one that is
        too large LimitError.

    Warns
    -----
    FileFormatWarning
        Where other programs may read the file differently.

    Examples
    --------
    >>> from petsc_kktpc import gallery, read_problem, write_problem
    >>> write_problem(gallery.qpband(10), "band.qps")
    >>> read_problem("band.qps")
    Problem(name='QPBAND', n=10, m=5)
    """
    return read_as(Problem, path, relax)


def read_as(kind: type[Problem], path: FilePath, relax: bool) -> Problem:
    """A binary file gives a problem of that kind, and text always a Problem."""
    stem, suffix, _ = name_parts(path)
    with open_source(path) as source:
        head, notes = source.head(), Notes()
        if is_matlab(head):
            problem = problem_from_variables(load_variables(source.read()), notes, kind)
        elif index_type(head):
            problem = PetscProblemFile(io.BytesIO(source.read())).whole(kind)
        elif suffix == ".mat" and b"\0" in head:
            raise FileFormatError("this is not a MATLAB file of version 5 to 7; save it with -v7")
        elif head.startswith(b"PK\3\4"):
            raise FileFormatError("this is a zip archive; unpack the problem's file first")
        elif is_lp(source):
            stated = joined_names.read_model(source)
            problem, notes = lp_model.to_problem(stated, relax), stated.notes
        else:
            model = read_model(source)
            problem, notes = to_problem(model, relax), model.notes
    problem.name = problem.name or stem
    notes.warn(os.fspath(path), stacklevel=4)
    return problem


def write_problem(problem: Problem, path: FilePath) -> None:
    """Write a problem, whole or not at all. `read_problem` gives back exactly the same numbers.

    Parameters
    ----------
    problem : Problem
        What to write.
    path : str or path-like
        It ends in .mat, .mps, .qps, .lp or .petsc; .gz, .bz2 or .xz may follow. /dev/stdout gets
        MPS.

    Raises
    ------
    InputError
        If the name has another ending, or the file cannot be written.

    Examples
    --------
    >>> from petsc_kktpc import gallery, write_problem
    >>> write_problem(gallery.qpband(10), "band.qps.gz")
    """
    _, suffix, compression = name_parts(path)
    if suffix not in (".mat", ".mps", ".qps", ".lp", ".petsc") and os.fspath(path) != "/dev/stdout":
        raise InputError(
            f"{os.fspath(path)}: the name must end in .mat, .mps, .qps, .lp or .petsc, "
            "perhaps followed by .gz, .bz2 or .xz"
        )
    compressed = _COMPRESSORS.get(compression, nullcontext)
    with atomic_output(path) as temporary, temporary.open("wb") as raw, compressed(raw) as file:
        if suffix == ".mat":
            content = io.BytesIO()  # SciPy seeks, which a compressor cannot
            write_mat(problem, content)
            file.write(content.getbuffer())
        elif suffix == ".petsc":
            write_petsc(problem, file)
        else:
            text = io.TextIOWrapper(file, "utf-8", errors="replace", newline="\n")
            lines = lp_lines(problem) if suffix == ".lp" else mps_lines(problem)
            text.writelines(line + "\n" for line in lines)
            text.detach()


def name_parts(path: FilePath) -> tuple[str, str, str]:
    """The stem, and in lower case the suffixes of the format and of the compression."""
    name = Path(path)
    compression = name.suffix.lower() if name.suffix.lower() in _COMPRESSORS else ""
    if compression:
        name = Path(name.stem)
    return name.stem, name.suffix.lower(), compression
