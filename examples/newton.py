"""Newton's method in SNES, with one factorisation that serves many Jacobians.

Take the flow of control.py, and add the cost  Σ xᵢ⁴  on a few of its fluxes. The optimality
conditions are K x − b + 4 x³ = 0 on those unknowns. From one Jacobian to the next only a few
diagonal entries change, which UpdatedConstraintPC corrects at low rank.

    python newton.py -options_file ../options/updated.opts -snes_monitor
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from control import assemble  # noqa: E402
from petsc4py import PETSc  # noqa: E402

K, b = assemble(PETSc.Options().getInt("size", 32))
cost = 1e3 * (np.arange(*b.getOwnershipRange()) % 400 == 0)  # a flux in every hundredth cell
diagonal = K.getDiagonal()


def gradient(snes: PETSc.SNES, x: PETSc.Vec, f: PETSc.Vec) -> None:
    K.mult(x, f)
    f.array[:] += 4 * cost * x.array_r**3 - b.array_r


def hessian(snes: PETSc.SNES, x: PETSc.Vec, J: PETSc.Mat, P: PETSc.Mat) -> None:
    rows = np.flatnonzero(cost)
    values = diagonal.array_r[rows] + 12 * cost[rows] * x.array_r[rows] ** 2
    for row, value in zip(rows + b.getOwnershipRange()[0], values, strict=True):
        P.setValue(row, row, value)
    P.assemble()


snes = PETSc.SNES().create()
snes.setFunction(gradient, b.duplicate())
snes.setJacobian(hessian, K.copy())
snes.setTolerances(rtol=1e-10, stol=0)
snes.setFromOptions()
snes.solve(None, K.createVecRight())

line = f"Newton steps {snes.its}, residual {snes.getFunctionNorm() / b.norm():.1e}"
if snes.ksp.pc.getType() == "python":
    stats = snes.ksp.pc.getPythonContext().stats
    line += f", factorizations {stats.factorizations}, updates {stats.updates}"
PETSc.Sys.Print(line)
sys.exit(snes.reason < 0)
