"""The exact constraint preconditioner."""

from typing import ClassVar

from ..linalg.methods.exact.inverse import FACTORIZATION, PIVOTING, Inverse
from ..linalg.methods.exact_constraint import make_inverse
from ..linalg.system.hessian import HESSIAN
from ..linalg.system.system import System
from ..runtime.context import Context
from ..runtime.options import Option
from .base import PRIMAL_SIZE, RAISE
from .confirmation import VERIFY
from .saddle_point import SaddlePointPC


class ConstraintPC(SaddlePointPC):
    """Precondition [H Aᵀ; A −C] with [G Aᵀ; A −C], where G is a cheap stand-in for H.

    It is refactorised whenever the matrix changes. The preconditioned matrix has the eigenvalue 1
    at least 2m − rank(C) times, and the others are real and positive.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    **settings
        `primal_size`, `hessian`, `factorization`, `pivoting` and `verify`. Each is an option of
        docs/options.md without `pc_kkt_`, and the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.
    FactorizationError
        At set-up, if the matrix's values allow no preconditioner.

    References
    ----------
    .. [1] C. Keller, N. I. M. Gould and A. J. Wathen, Constraint preconditioning for indefinite
       linear systems, SIAM J. Matrix Anal. Appl. 21, 2000.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import ConstraintPC
    >>> K = PETSc.Mat().createDense(3, array=[[2, 0, 1], [0, 4, 1], [1, 1, 0]]).convert("aij")
    >>> pc = PETSc.PC().createPython(ConstraintPC(primal_size=2))
    >>> pc.setOperators(K)
    >>> x, b = K.createVecs()
    >>> b.array = 3, 5, 2
    >>> pc.apply(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    OPTIONS: ClassVar[tuple[Option, ...]] = (
        PRIMAL_SIZE,
        HESSIAN,
        FACTORIZATION,
        PIVOTING,
        VERIFY,
        RAISE,
    )
    KEEPS_CONSTRAINTS = True
    _BORROWS_BLOCKS = True

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        return make_inverse(blocks, context, updates=False)
