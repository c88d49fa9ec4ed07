"""The operator H + AᵀD⁻¹A, kept as its three parts."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ....errors import InputError
from ....runtime.lifecycle import retire_at_exit
from ....runtime.matrix import Matrix, read_rows
from ....runtime.parallel import Communicator

__all__ = ["penalty_operator"]

PART_KEYS = ("kktpc_H", "kktpc_A", "kktpc_D")  # the names under which the parts are attached
HOW_TO_ATTACH = (
    "make it with petsc_kktpc.penalty_operator, or attach H, A and the vector D to it under the "
    f"names {', '.join(PART_KEYS)}"
)


class Parts(NamedTuple):
    H: PETSc.Mat
    A: PETSc.Mat
    d: PETSc.Vec

    @classmethod
    def attached_to(cls, mat: PETSc.Mat) -> "Parts | None":
        found = [mat.query(key) for key in PART_KEYS]
        missing = [key for key, part in zip(PART_KEYS, found, strict=True) if part is None]
        if len(missing) == len(PART_KEYS):
            return None
        if missing:
            raise InputError(f"the penalty operator lacks {' and '.join(missing)}: {HOW_TO_ATTACH}")
        return cls(*found)

    def check(self, operator: PETSc.Mat | None = None) -> None:
        """Refuse wrong types, sizes or layouts, and a D that is not positive. Collective."""
        for name, part, kind in zip("HAd", self, (PETSc.Mat, PETSc.Mat, PETSc.Vec), strict=True):
            if not isinstance(part, kind):
                raise InputError(
                    f"{name} must be a PETSc {kind.__name__}, not {type(part).__name__}"
                )
            if not part or not part.getType():
                raise InputError(f"{name} has not been set up, or was destroyed")
        comm = Communicator(self.H.getComm())
        if any(part.getComm().getSize() != comm.size for part in self):
            raise InputError("H, A and d must be on the same communicator")
        (h_rows, h_columns), (a_rows, a_columns) = self.H.getSizes(), self.A.getSizes()
        pairs = [
            ("H", "rows", h_rows, "H", "columns", h_columns),
            ("A", "columns", a_columns, "H", "rows", h_rows),
            ("d", "entries", self.d.getSizes(), "A", "rows", a_rows),
        ]
        if operator is not None:
            pairs.append(("the operator", "rows", operator.getSizes()[0], "H", "rows", h_rows))
        with comm.together():
            for level, where in ((1, ""), (0, f" on rank {comm.rank}")):
                for one, its, size, other, others, wanted in pairs:
                    if size[level] != wanted[level]:
                        raise InputError(
                            f"sizes do not match{where}: {one} has {size[level]} {its}, but "
                            f"{other} has {wanted[level]} {others}"
                        )
        check_penalties(comm, self.d.array_r)

    def penalty_diagonal(self) -> np.ndarray:
        """The local part of the diagonal of AᵀD⁻¹A. Collective."""
        comm = Communicator(self.A.getComm())
        rows = read_rows(self.A, "A", comm)
        squares = Matrix(comm, rows._replace(values=rows.values**2), self.A.getLocalSize()[1])
        diagonal = squares.mult_transpose(1 / self.d.array_r)
        squares.destroy()
        return diagonal


def check_penalties(comm: Communicator, d: np.ndarray) -> None:
    first = comm.offset(d.size)
    with comm.together():
        good = (d >= np.finfo(float).tiny) & (d < np.inf)  # 1/d must be finite too
        if not good.all():
            k = good.argmin()
            raise InputError(f"D must be positive and finite, but entry {first + k} is {d[k] + 0}")


def penalty_operator(H: PETSc.Mat, A: PETSc.Mat, d: PETSc.Vec) -> PETSc.Mat:
    """The matrix H + Aᵀ diag(d)⁻¹ A, unformed.

    It refers to the three objects and does not copy them, so it follows their values. Collective.

    Parameters
    ----------
    H : PETSc.Mat
        Symmetric, n × n.
    A : PETSc.Mat
        m × n, with its columns distributed as H's are.
    d : PETSc.Vec
        Positive, and distributed as the rows of A are.

    Returns
    -------
    PETSc.Mat
        The operator for `PenaltyCG` and `SemiRefinementPC`.

    Raises
    ------
    InputError
        If the parts do not fit together.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import penalty_operator
    >>> H = PETSc.Mat().createDense(2, array=[[2, 0], [0, 4]]).convert("aij")
    >>> A = PETSc.Mat().createDense((1, 2), array=[[1, -1]]).convert("aij")
    >>> K = penalty_operator(H, A, PETSc.Vec().createWithArray([1e-8]))
    >>> K.getSize()
    (2, 2)
    """
    parts = Parts(H, A, d)
    parts.check()
    mat = PETSc.Mat().createPython(H.getSizes(), _Product(), comm=H.getComm())
    for key, part in zip(PART_KEYS, parts, strict=True):
        mat.compose(key, part)
    mat.setUp()
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    mat.setOption(PETSc.Mat.Option.SYMMETRY_ETERNAL, True)
    mat.assemble()
    retire_at_exit(mat)
    return mat


class _Product:
    """The Python context. The parts hang on the matrix, so the caller may destroy its own."""

    def __init__(self) -> None:
        self._work: PETSc.Vec | None = None

    def mult(self, mat: PETSc.Mat, x: PETSc.Vec, y: PETSc.Vec) -> None:
        H, A, d = map(mat.query, PART_KEYS)
        if self._work is None:
            self._work = d.duplicate()
        A.mult(x, self._work)
        self._work.pointwiseDivide(self._work, d)
        H.mult(x, y)
        A.multTransposeAdd(self._work, y, y)

    multTranspose = mult

    def getDiagonal(self, mat: PETSc.Mat, diagonal: PETSc.Vec) -> None:
        parts = Parts(*map(mat.query, PART_KEYS))
        parts.H.getDiagonal(diagonal)
        with diagonal as values:
            values += parts.penalty_diagonal()

    def destroy(self, mat: PETSc.Mat) -> None:
        if self._work is not None:
            self._work.destroy()
            self._work = None
