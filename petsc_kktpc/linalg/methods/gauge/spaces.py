"""The edges and the nodes of K that no wall holds, and how they are joined."""

from typing import NamedTuple

import numpy as np
from petsc4py import PETSc

from ....runtime.matrix import Operator, Rows
from ....runtime.parallel import Communicator, fetch
from ...system.system import System

WALL = -1  # in place of a node that has no multiplier


class Spaces(NamedTuple):
    """Masks of the local unknowns."""

    is_edge: np.ndarray
    is_node: np.ndarray

    @classmethod
    def of(cls, system: System) -> "Spaces":
        return cls(system.is_primal & ~system.fixed, ~(system.is_primal | system.fixed))


class Ends(NamedTuple):
    """For each local edge, the global numbers of the nodes at which G has −1 and 1."""

    tail: np.ndarray
    head: np.ndarray

    def rows(self) -> Rows:
        """Of G."""
        columns = np.column_stack([np.minimum(*self), np.maximum(*self)]).ravel()
        signs = np.outer(np.sign(self.head - self.tail), [-1.0, 1.0]).ravel()
        return Rows(np.arange(0, columns.size + 1, 2), columns, signs).where(columns != WALL)

    def looked_up(self, comm: Communicator, nodal: np.ndarray, at_wall: float = WALL) -> "Ends":
        """The entries of a distributed array in place of the numbers. Collective."""
        both = np.array(self)
        values = fetch(comm, nodal, np.maximum(both, 0).ravel()).reshape(both.shape)
        return Ends(*np.where(both == WALL, at_wall, values))

    def gradient(self, comm: Communicator, nodal: np.ndarray) -> np.ndarray:
        """G times a vector. Collective."""
        tail, head = self.looked_up(comm, nodal, 0.0)
        return head - tail


def block(system: System, rows: np.ndarray, columns: np.ndarray) -> Operator:
    """Of K, for two masks. The caller owns it. Collective."""
    numbers = (system.first + np.flatnonzero(mask) for mask in (rows, columns))
    sets = [PETSc.IS().createGeneral(n.astype(PETSc.IntType), system.comm.petsc) for n in numbers]
    mat = system.K.mat.createSubMatrix(*sets)
    for index_set in sets:
        index_set.destroy()
    return Operator(system.comm, mat)
