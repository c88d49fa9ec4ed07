"""The system that every method works on."""

from collections.abc import Callable
from contextlib import ExitStack
from functools import cached_property
from typing import TypeVar

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError
from ...runtime.matrix import Matrix, Operator, Rows
from ...runtime.parallel import Communicator, noise, wrap
from ...runtime.subset import Subsets
from .blocks import Blocks, Change
from .hints import BlockHints, HostFields
from .properties import ROUNDING, Properties

Solve = Callable[[np.ndarray, bool], np.ndarray]  # the flag asks for the transpose
Owned = TypeVar("Owned", bound=Operator)
_OF_VALUES = "H", "A", "At", "C", "h_diagonal", "c_is_diagonal", "symmetric_constraints"


class System(Blocks):
    """K = [H Aᵀ; A −C], with a positive diagonal in H, and with its unknowns in the host's order.

    `K`, `H`, `A`, `At` and `C` multiply local NumPy arrays, and each has its PETSc `mat`. The
    blocks are made when first used, and collectively. `primal` and `dual` index the local unknowns.
    """

    K: Matrix
    fixed: np.ndarray  # a mask of the rows that hold only a diagonal entry, or a penalty
    source = ""  # of the split, in words
    skewness = 0.0  # of H, relative to its size
    symmetric_constraints = c_is_diagonal = True  # A is the transpose of Aᵀ, and C is symmetric
    is_lent = False  # see LentSystem
    row_scale: np.ndarray | None = None  # what the host's rows were multiplied by, if not 1
    units: np.ndarray | None = None  # what its rows and columns were then multiplied by, if not 1
    fixed_columns: Matrix | None = None  # L, if the host's matrix is (I + L) times that
    primal_hints = dual_hints = BlockHints()
    own_h: Matrix | None = None  # a Pmat whose first block stands in for H
    user_schur: Matrix | None = None  # the user's stand-in for S
    schur_source = ""
    host_gradient: PETSc.Mat | None = None  # from the nodes to the edges, for curl-curl
    soft_rows: np.ndarray | None = None  # where C is more than a regularisation, if that is known
    smooth: np.ndarray | None = None  # what a constant has become, if the matrix has been scaled

    def __init__(self, comm: Communicator) -> None:
        super().__init__(comm)
        self._stack = ExitStack()  # of what belongs to the present values

    @property
    def h_is_symmetric(self) -> bool:
        return self.skewness <= ROUNDING

    @property
    def symmetric(self) -> bool:
        return self.h_is_symmetric and self.symmetric_constraints

    def own(self, operator: Owned) -> Owned:
        """Have it destroyed when the values change."""
        self._stack.callback(operator.destroy)
        return operator

    def drop_blocks(self, *others: str) -> None:
        """Free the largest copies and those named, which are made again if they are needed."""
        for name in ("H", "At", *others):
            if name in vars(self):
                vars(self).pop(name).destroy()
        self.properties.drop_copies()

    def _forget_values(self) -> None:
        self._stack.close()
        for name in ("own_h", "user_schur", "fixed_columns"):
            vars(self).pop(name, None)
        self._forget_blocks()

    def _forget_blocks(self) -> None:
        for name in _OF_VALUES:
            vars(self).pop(name, None)
        if "properties" in vars(self):
            self.properties.forget_values()

    def _forget_structure(self, *kept: str) -> None:
        for name in _cached_names(self.__class__).difference(kept):
            vars(self).pop(name, None)

    @cached_property
    def properties(self) -> Properties:
        return Properties(self)

    @cached_property
    def fields(self) -> HostFields:
        """The two blocks, unless the host has named more."""
        return HostFields((~self.is_primal).astype(np.int16))

    def block(self, matrix: Matrix, primal_rows: bool, primal_columns: bool) -> Operator:
        masks = (self.is_primal == primal for primal in (primal_rows, primal_columns))
        numbers = ((self.first + np.flatnonzero(mask)).astype(PETSc.IntType) for mask in masks)
        sets = [PETSc.IS().createGeneral(part, comm=self.comm.petsc) for part in numbers]
        block = matrix.mat.createSubMatrix(*sets)
        for index_set in sets:
            index_set.destroy()
        return self.own(Operator(self.comm, block))

    @cached_property
    def H(self) -> Operator:
        return self.block(self.own_h or self.K, True, True)

    def h_mult(self, x: np.ndarray, transposed: bool = False) -> np.ndarray:
        """H x or Hᵀ x, for which no copy of H is made."""
        whole = self.own_h or self.K
        mult = whole.mult_transpose if transposed else whole.mult
        return mult(self.joined(x, 0.0))[self.primal]

    def h_rows(self, wanted: np.ndarray | bool = True) -> Rows:
        """A copy of H, in which the rows that are not `wanted` are empty. Collective."""
        primal = np.flatnonzero(self.is_primal)
        with Subsets(self.comm, (self.own_h or self.K).rows, self.size) as subsets:
            return subsets.block(primal, primal, wanted=wanted)

    @property
    def h_nonzeros(self) -> int:
        """About, if Aᵀ has another pattern than A. Collective."""
        in_rows = self.comm.count(np.diff(self.K.rows.indptr)[self.primal].sum())
        return max(in_rows - self.A.nonzeros, self.n)

    @cached_property
    def A(self) -> Operator:
        return self.block(self.K, False, True)

    @cached_property
    def At(self) -> Operator:
        return self.block(self.K, True, False)

    @cached_property
    def C(self) -> Operator:
        """With a positive diagonal, even where K has the wrong sign there."""
        C = self.block(self.K, False, False)
        sign = wrap(np.where(self.diagonal[self.dual] > 0, 1.0, -1.0), self.comm)
        C.mat.diagonalScale(L=sign)
        sign.destroy()
        return C

    @cached_property
    def h_diagonal(self) -> np.ndarray:
        return (self.own_h.diagonal_or_zero() if self.own_h else self.diagonal)[self.primal]

    def noise(self, primal: bool | None = None) -> np.ndarray:
        """A fixed random vector: on the primal unknowns, on the dual ones, or on all."""
        part = slice(None) if primal is None else self.primal if primal else self.dual
        return self._noise[part].copy()

    @cached_property
    def _noise(self) -> np.ndarray:
        return noise(np.arange(*self.K.mat.getOwnershipRange()))

    def joined(self, x: np.ndarray | float, y: np.ndarray | float) -> np.ndarray:
        """One vector from its primal and dual parts."""
        whole = np.empty(self.size)
        whole[self.primal], whole[self.dual] = x, y
        return whole

    def in_host_units(self, solve: Solve) -> Solve:
        units = self.units
        return solve if units is None else lambda rhs, flag: units * solve(units * rhs, flag)

    def solve_with(self, solve: Solve, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """Turn a solver for K, or for its transpose, into one for the host's matrix."""
        scale, moved, solve = self.row_scale, self.fixed_columns, self.in_host_units(solve)
        if transposed:
            x = solve(rhs, True) if scale is None else scale * solve(rhs, True)
            return x if moved is None else x - moved.mult_transpose(x)
        rhs = rhs if moved is None else rhs - moved.mult(rhs)
        return solve(rhs if scale is None else scale * rhs, False)

    def destroy(self) -> None:
        self._forget_values()
        self._drop_constraints()
        self._forget_structure()
        if "K" in vars(self):
            self.K.destroy()


def _cached_names(kind: type) -> frozenset[str]:
    return frozenset(n for n in dir(kind) if isinstance(getattr(kind, n), cached_property))


class LentSystem(System):
    """A symmetric matrix whose owner says what changes, so that nothing is copied or compared.
    It has the standard signs, a diagonal C, and its whole diagonal stored.

    The preconditioner is built for `diagonal`, which may be more regularised than the matrix's.
    """

    is_lent, source = True, "the QP solver"

    def __init__(self, K: Matrix, is_primal: np.ndarray) -> None:
        super().__init__(K.comm)
        self._set_structure(K.rows, is_primal)
        self.K, self.fixed, self._change = K, np.zeros(self.size, bool), Change.NOTHING

    @cached_property
    def diagonal(self) -> np.ndarray:  # type: ignore[override]
        """Until the first update."""
        return self.K.diagonal()

    def update(self, in_matrix: np.ndarray, in_factors: np.ndarray) -> None:
        """Take new diagonals. Raises FactorizationError if they are not finite."""
        if self.comm.any(not np.isfinite(in_factors).all()):
            raise FactorizationError("the matrix holds a NaN or an infinite diagonal entry")
        self._forget_values()
        self.K.set_diagonal(in_matrix)
        self.diagonal, self._change = in_factors, max(self._change, Change.DIAGONAL_BLOCKS)

    def replace_values(self, values: np.ndarray) -> None:
        """Take new values on the same pattern. `update` must follow."""
        entries = self.a_entries
        differs = self.comm.any(not np.array_equal(values[entries], self.values[entries]))
        self.K.set_values(values)
        if differs:
            self._change = Change.CONSTRAINTS
            self._reload_constraints()

    def take_change(self) -> Change:
        """What has changed since the last call."""
        change, self._change = self._change, Change.NOTHING
        return change
