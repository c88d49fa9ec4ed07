"""Move unknowns between ranks for the sake of multigrid.

Its smoother is Gauss–Seidel within a rank and Jacobi between ranks, and Jacobi cannot smooth
unknowns that a strong term ties together.
"""

import numpy as np
from petsc4py import PETSc

from ....runtime.matrix import Operator, Rows
from ....runtime.parallel import Halo
from ...solvers.resources import Resources
from ...system.system import Solve


class Regrouping:
    """Each unknown that a row of `ties` touches goes to a rank that holds such a row."""

    def __init__(self, resources: Resources, ties: Rows, size: int) -> None:
        self._resources, comm = resources, resources.comm
        halo = Halo(comm, size, ties.columns)
        owner = halo.send_max(np.full(ties.columns.size, float(comm.rank)))
        halo.destroy()
        owner[owner < 0] = comm.rank
        numbers = comm.offset(size) + np.arange(size)
        self._taken = np.concatenate(comm.exchange([numbers[owner == r] for r in range(comm.size)]))
        self._there = resources.own(Halo(comm, size, self._taken))
        places = self._there.send_max(comm.offset(self._taken.size) + np.arange(self._taken.size))
        self._back = resources.own(Halo(comm, self._taken.size, places.astype(np.int64)))

    def matrix(self, original: Operator) -> Operator:
        comm = self._resources.comm
        taken = PETSc.IS().createGeneral(self._taken.astype(PETSc.IntType), comm=comm.petsc)
        moved = original.mat.createSubMatrix(taken, taken)
        taken.destroy()
        return self._resources.own(Operator(comm, moved))

    def solver(self, solve: Solve) -> Solve:
        return lambda rhs, transposed: self._back.fetch(solve(self._there.fetch(rhs), transposed))
