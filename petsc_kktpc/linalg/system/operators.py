"""What AutoPC takes from a PC's two matrices: K from Amat, and stand-ins for H and S from Pmat."""

import numpy as np
from petsc4py import PETSc

from ...errors import InputError
from ...runtime.context import Context
from ...runtime.matrix import Matrix, is_readable, read_rows
from ...runtime.parallel import Communicator
from .blocks import Change, check_finite
from .hints import BlockHints, find_fields, find_hints
from .reader import HostSystem
from .smoothness import is_rough, rescale
from .split import find_any_split

SCHUR_KEY = "kktpc_schur"  # the name under which the user's approximation of S is attached
GRADIENT_KEY = "kktpc_gradient"  # the same for a discrete gradient


class OperatorSystem(HostSystem):
    """It falls back on Pmat for K if Amat cannot be read. If the host has rescaled the unknowns of
    an H that is like a Laplacian, its `units` undo that."""

    def __init__(self, comm: Communicator, context: Context) -> None:
        super().__init__(comm, adapts=True)
        self._context, self._hints = context, BlockHints()

    def read(self, pc: PETSc.PC) -> Change:
        comm, (amat, pmat) = self.comm, pc.getOperators()
        separate = comm.any(amat != pmat)
        self.is_amat = not separate or is_readable(amat)
        schur = next((s for o in (pc, pmat, amat) if (s := o.query(SCHUR_KEY)) is not None), None)
        if schur is not None and not isinstance(schur, PETSc.Mat):
            raise InputError(f"{SCHUR_KEY} must be a PETSc Mat, not {type(schur).__name__}")
        dual_size, handles = schur.getSize()[0] if schur else None, (amat.handle, pmat.handle)
        is_other = comm.any(handles != self._origin)
        change = self.load(
            read_rows(amat if self.is_amat else pmat, "Pmat", comm),
            lambda _: find_any_split(self.K, pc, self._context, self.fixed, dual_size),
            handles,
        )
        self._amat = self._last_seen = amat.handle, amat.stateGet()
        if is_other or change == Change.SPLIT:
            self.fields = fields = find_fields(comm, pc, self.is_primal)
            is_field = len(fields.hints) == 2
            self._hints = fields.hints[0] if is_field else find_hints(comm, pc, self.is_primal)
        offered = (owner.query(GRADIENT_KEY) for owner in (pc, pmat, amat))
        self.host_gradient = next((G for G in offered if isinstance(G, PETSc.Mat)), None)
        if separate and self.is_amat:
            self._take_from_pmat(pmat)
        if schur is not None:
            self._take_schur(schur, SCHUR_KEY)
        with np.errstate(all="ignore"):
            self._take_units(self._smooth_vector(change))
        return change

    def _smooth_vector(self, change: Change) -> np.ndarray | None:
        """Of H. In a sequence the last one stays while it can, which keeps the matrices alike."""
        found = self.properties
        if change == Change.SPLIT:
            return found.h_smooth_vector()
        if self.units is None:
            return None
        v, free = self.units[self.primal], found.free
        is_stale = is_rough(self.comm, self.h_mult(v * free)[free], (v * found.d)[free])
        return found.h_smooth_vector() if is_stale else v

    def _take_units(self, smooth: np.ndarray | None) -> None:
        """Scale the primal unknowns so that the constant is the smooth vector."""
        self.units, self.primal_hints = None, self._hints
        if smooth is None:
            return
        self.units = units = self.joined(smooth, 1.0)
        for matrix in filter(None, (self.K, self.own_h)):
            rescale(matrix, units)
        self.diagonal, self.primal_hints = self.diagonal * units**2, self._hints.in_units(smooth)
        self._forget_blocks()
        self._reload_constraints()

    def is_behind(self, amat: PETSc.Mat) -> bool:
        """Whether the host has changed Amat since, with no new set-up. Collective."""
        has_changed = self.comm.any((amat.handle, amat.stateGet()) != self._amat)
        return self.is_amat and has_changed

    def has_moved(self, amat: PETSc.Mat) -> bool:
        """Whether Amat has changed since this was last asked. Collective."""
        before, self._last_seen = self._last_seen, (amat.handle, amat.stateGet())
        return self.comm.any(before != self._last_seen)

    def _copy(self, mat: PETSc.Mat, name: str = "Pmat") -> Matrix:
        rows = read_rows(mat, name, self.comm)
        check_finite(self.comm, rows, mat.getOwnershipRange()[0])
        return self.own(Matrix(self.comm, rows, mat.getLocalSize()[1]))

    def _take_from_pmat(self, pmat: PETSc.Mat) -> None:
        P = self._copy(pmat)
        diagonal = P.diagonal_or_zero()
        votes = self.comm.sum(np.sign(diagonal * ~self.fixed)[self.primal].sum())
        scale = np.where(self.fixed, np.sign(diagonal), -1.0 if votes < 0 else 1.0)
        P.set_values(P.rows.values * P.rows.spread(scale))
        # Unless it is Amat's own H, which has lost the columns of its fixed rows.
        if self.comm.any(((diagonal * scale != self.diagonal) & ~self.fixed)[self.primal].any()):
            self.own_h = P
        scale = 1.0 if self.row_scale is None else self.row_scale
        differs = (diagonal != 0) & (np.abs(diagonal * scale) != np.abs(self.diagonal))
        if self.comm.any(differs[self.dual].any()):
            self._take_schur(self.block(P, False, False).mat, "Pmat's second block")

    def _take_schur(self, mat: PETSc.Mat, source: str) -> None:
        layout = (self.local_m, self.m)
        if self.comm.any(mat.getSizes() != (layout, layout)):
            raise InputError(
                f"{source} has shape {mat.getSize()}, but needs a row and a column for each of the "
                f"{self.m} dual unknowns (found from {self.source}), on the ranks that hold them"
            )
        S = self._copy(mat, source)
        sign = np.where(S.rows.diagonal(S.mat.getOwnershipRange()[0]) < 0, -1.0, 1.0)
        S.set_values(S.rows.values * S.rows.spread(sign))
        self.user_schur, self.schur_source = S, source
