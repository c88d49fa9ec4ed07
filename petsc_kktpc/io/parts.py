"""Read a problem so that each rank ends up with its own part alone."""

import os
from collections.abc import Iterator
from contextlib import ExitStack
from importlib import import_module
from typing import TYPE_CHECKING, Any

from ..qp.data.part import LocalRows, ProblemPart
from ..qp.data.problem import Problem, StatedProblem
from .common.streams import FilePath, blamed_on, check_bytes
from .petsc.binary import index_type
from .petsc.problem import PetscProblemFile
from .problems import name_parts, read_as

if TYPE_CHECKING:
    from ..runtime.parallel import Communicator


def read_part(path: FilePath, comm: Any = None, *, relax: bool = False) -> ProblemPart:
    """Read a problem for `Solver`, with no copy of the whole on every rank. Collective.

    Each rank reads its own part of an uncompressed .petsc file. Any other file is read once, by
    the first rank, which sends each part away and then lets go of the whole.

    Parameters
    ----------
    path : str or path-like
        Any file that `read_problem` takes.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        By default COMM_WORLD.
    relax : bool
        As in `read_problem`.

    Returns
    -------
    ProblemPart
        Its numbers are checked when a `Solver` is made from it.

    Raises
    ------
    InputError
        On all ranks, if the file cannot be read.

    Examples
    --------
    >>> from petsc_kktpc import Solver, gallery, write_problem
    >>> from petsc_kktpc.io import read_part
    >>> write_problem(gallery.qpband(10), "band.petsc")
    >>> with Solver(read_part("band.petsc")) as solver:
    ...     solver.solve().status
    'optimal'
    """
    import_module("..runtime.startup", __package__)  # the other readers work without PETSc
    from ..runtime.parallel import communicator

    ranks = communicator(comm)
    if ranks.any(not _is_plain_petsc(path)):
        with ranks.together():
            whole = read_as(StatedProblem, path, relax) if ranks.rank == 0 else None
        part = ranks.deal(None if whole is None else _parts(whole, ranks))
    else:
        part = _read_own_part(path, ranks)
    part.path, part.comm = os.fspath(path), ranks.petsc
    return part


def _is_plain_petsc(path: FilePath) -> bool:
    if not (os.path.isfile(path) and os.access(path, os.R_OK)):
        return False
    with open(path, "rb") as file:
        return index_type(file.read(8)) is not None


def _parts(problem: Problem, comm: "Communicator") -> Iterator[ProblemPart]:
    for rank in range(comm.size):
        variables, rows = comm.share(problem.n, rank), comm.share(problem.m, rank)
        data: dict[str, Any] = {k: getattr(problem, k)[variables] for k in ("q", "lb", "ub")}
        data |= {"l": problem.l[rows], "u": problem.u[rows]}
        for name, matrix, own in (("P", problem.P, variables), ("A", problem.A, rows)):
            data[name] = LocalRows(matrix if comm.size == 1 else matrix[own])
        yield ProblemPart(
            *(problem.n, problem.m, variables, rows, data),
            *(problem.constant, problem.maximize, problem.name),
            row_names=problem.row_names and problem.row_names[rows],
            column_names=problem.column_names and problem.column_names[variables],
        )


def _read_own_part(path: FilePath, comm: "Communicator") -> ProblemPart:
    with ExitStack() as stack:
        with comm.together(), blamed_on(path):
            check_bytes(os.path.getsize(path))
            file = PetscProblemFile(stack.enter_context(open(path, "rb")))
            variables, rows = comm.share(file.n), comm.share(file.m)
            lengths = {"P": file.row_lengths("P", variables), "A": file.row_lengths("A", rows)}
        counts = {name: comm.gather(int(own.sum())) for name, own in lengths.items()}
        with comm.together(), blamed_on(path):
            data: dict[str, Any] = file.vectors(variables, rows)
            for name, each in counts.items():
                matrix = file.matrix(name, lengths[name], sum(each[: comm.rank]), sum(each))
                data[name] = LocalRows(matrix)
    name = name_parts(path)[0]
    return ProblemPart(file.n, file.m, variables, rows, data, file.constant, file.maximize, name)
