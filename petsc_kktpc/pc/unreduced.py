"""Preconditioners for the 3×3 systems of interior-point methods."""

from typing import Any

import numpy as np
from petsc4py import PETSc

from ..linalg.methods.block_inverse import WEIGHT, AugmentedBlockInverse
from ..linalg.methods.exact.inverse import ExactInverse, Inverse
from ..linalg.methods.unreduced.inverse import UnreducedDiagonalInverse, UnreducedInverse
from ..linalg.methods.unreduced.partition import MULTIPLIERS_KEY, find_three_blocks
from ..linalg.methods.updated.inverse import UpdatedInverse
from ..linalg.system.reader import HostSystem
from ..linalg.system.system import System
from ..runtime.context import Context
from ..runtime.lifecycle import announces_errors
from ..runtime.matrix import Rows
from ..runtime.options import Option, count
from ..runtime.parallel import Communicator
from .saddle_point import SaddlePointPC
from .updated import UpdatedConstraintPC

UNREDUCED_TYPE = Option(
    "pc_kkt_unreduced_type",
    "exact",
    "The exact or the updated constraint preconditioner, or the augmented diagonal one",
    ("exact", "updated", "augmented_diagonal"),
)
MULTIPLIER_SIZE = Option(
    "pc_kkt_multiplier_size", None, "The last so many unknowns are bound multipliers", parse=count
)


class UnreducedPC(SaddlePointPC):
    """Precondition an interior-point system that keeps the multipliers of its bounds::

        K3 = [ H  Aᵀ  −I]  or  K3sym = [ H    Aᵀ  −Z^½]
             [ A  −C   0]              [ A    −C    0 ]
             [−Z   0  −X]              [−Z^½   0   −X ]

    The constraint preconditioner is the same matrix with G in place of H. The augmented
    diagonal one is diag(H + X⁻¹Z + AᵀW⁻¹A, W, X), for MINRES on K3sym.

    Only the third diagonal block has to be diagonal. The unknowns may come in any order, and a
    primal or dual unknown may have any number of multipliers.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    multipliers : PETSc.IS, optional
        The bound multipliers, by their global numbers.
    **settings
        `unreduced_type`, `multiplier_size`, `block_weight` and those of `UpdatedConstraintPC`. Each
        is an option of docs/options.md without `pc_kkt_`, and the options database wins over it.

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
    .. [1] B. Morini, V. Simoncini and M. Tani, Spectral estimates for unreduced symmetric KKT
       systems arising from Interior Point methods.

    Examples
    --------
    >>> from petsc4py import PETSc
    >>> from petsc_kktpc import UnreducedPC
    >>> rows = [[2, 1, -1], [1, 0, 0], [-1, 0, -3]]
    >>> K = PETSc.Mat().createDense(3, array=rows).convert("aij")
    >>> pc = PETSc.PC().createPython(UnreducedPC(primal_size=1, multiplier_size=1))
    >>> pc.setOperators(K)
    >>> x, b = K.createVecs()
    >>> b.array = 2, 1, -4
    >>> pc.apply(b, x)
    >>> x.array.round(6).tolist()
    [1.0, 1.0, 1.0]
    """

    OPTIONS = (UNREDUCED_TYPE, MULTIPLIER_SIZE, *UpdatedConstraintPC.OPTIONS, WEIGHT)

    @announces_errors
    def __init__(
        self, primal: PETSc.IS | None = None, multipliers: PETSc.IS | None = None, **settings: Any
    ) -> None:
        super().__init__(primal, **settings)
        self._multipliers = multipliers

    def set_multipliers(self, multipliers: PETSc.IS) -> None:
        """Name the bound multipliers. Collective.

        Parameters
        ----------
        multipliers : PETSc.IS
            Their global numbers.

        Examples
        --------
        >>> from petsc4py import PETSc
        >>> from petsc_kktpc import UnreducedPC
        >>> UnreducedPC().set_multipliers(PETSc.IS().createGeneral([3, 4]))
        """
        self._multipliers = multipliers
        self._memory.release()

    def _find_split(self, pc: PETSc.PC, comm: Communicator, rows: Rows) -> tuple[np.ndarray, str]:
        if self._multipliers is not None:
            pc.compose(MULTIPLIERS_KEY, self._multipliers)
        primal, self._mask, source = find_three_blocks(comm, pc, rows, self._memory.context)
        return primal, source

    def _make_inverse(self, blocks: System, context: Context) -> Inverse:
        assert isinstance(blocks, HostSystem)
        kind = context.settings["unreduced_type"]
        if kind == "augmented_diagonal":
            return UnreducedDiagonalInverse(blocks, context, self._mask, AugmentedBlockInverse)
        reduced = UpdatedInverse if kind == "updated" else ExactInverse
        return UnreducedInverse(blocks, context, self._mask, reduced)

    def create(self, pc: PETSc.PC) -> None:
        super().create(pc)
        if self._multipliers is not None:
            self._memory.release()
            pc.compose(MULTIPLIERS_KEY, self._multipliers)
