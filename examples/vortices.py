"""The Navier–Stokes equations under TS: Taylor–Green vortices that drift and fade.

The grid is staggered and periodic, and the pressure's level is free. The flow is known exactly, so
the error that is printed is that of the discretisation.

    python vortices.py -size 200 -options_file ../options/auto.opts -pc_kkt_monitor
"""

import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402
from stencils import HERE, Grid  # noqa: E402

P, VISCOSITY, DRIFT = 2, 0.05, np.array([[1.0], [0.5]])
STEPS = np.eye(2, dtype=int)

# Each cell holds the velocities on its two upper faces, and its pressure.
grid = Grid(PETSc.Options().getInt("size", 48), 3, periodic=True)
h = 2 * np.pi / grid.size
viscous, differences, averages = [], [[], []], [[], []]
for k, along in enumerate(STEPS):
    viscous += grid.laplacian(k, k, VISCOSITY / h**2)
    viscous += [(k, P, along, 1 / h), (k, P, HERE, -1 / h), (P, k, -along, 1 / h)]
    viscous.append((P, k, HERE, -1 / h))
    for j, step in enumerate(STEPS):  # ∂uₖ/∂xⱼ and uⱼ, where uₖ lies
        differences[j] += [(k, k, step, 0.5 / h), (k, k, -step, -0.5 / h)]
        around = [HERE] if j == k else [HERE, along, -step, along - step]
        averages[j] += [(k, j, offset, 1 / len(around)) for offset in around]
stokes = grid.matrix(viscous)
convection = [(grid.matrix(a), grid.matrix(d)) for a, d in zip(averages, differences, strict=True)]
is_velocity = np.tile([1.0, 1.0, 0.0], grid.cells.shape[1])
speed, slope = stokes.createVecs()


def exact(t: float) -> np.ndarray:
    values = np.zeros((3, grid.cells.shape[1]))
    for k, along in enumerate(STEPS):
        x = h * (grid.cells + along[:, None] / 2) - DRIFT * t
        values[k] = DRIFT[k] + (-1) ** k * np.sin(x[k]) * np.cos(x[1 - k]) / np.exp(
            2 * VISCOSITY * t
        )
    return values.T.ravel()


def residual(ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, f: PETSc.Vec) -> None:
    stokes.mult(x, f)
    f.array[:] += is_velocity * rate.array_r
    for average, difference in convection:
        average.mult(x, speed)
        difference.mult(x, slope)
        f.array[:] += speed.array_r * slope.array_r


def entries(x: PETSc.Vec, shift: float) -> list:
    found = viscous + [(k, k, HERE, shift) for k in range(2)]
    for j, (average, difference) in enumerate(convection):
        average.mult(x, speed)
        difference.mult(x, slope)
        for stencil, factor in (differences[j], speed), (averages[j], slope):
            found += [(k, c, at, value * factor.array_r[k::3]) for k, c, at, value in stencil]
    return found


def jacobian(
    ts: PETSc.TS,
    t: float,
    x: PETSc.Vec,
    rate: PETSc.Vec,
    shift: float,
    J: PETSc.Mat,
    pmat: PETSc.Mat,
) -> None:
    pmat.setValuesCSR(*grid.rows(entries(x, shift)))
    pmat.assemble()
    if pmat != J:  # under -snes_mf_operator
        J.assemble()


x, ts = stokes.createVecRight(), PETSc.TS().create()
x.array[:] = exact(0)
ts.setType("bdf")
ts.setIFunction(residual, x.duplicate())
ts.setIJacobian(jacobian, grid.matrix(entries(x, 1.0)))
ts.setTimeStep(0.05)
ts.setMaxTime(1.0)
ts.setExactFinalTime(PETSc.TS.ExactFinalTime.MATCHSTEP)
if not PETSc.Options().hasName("ts_adapt_type"):  # its estimate of the error includes the pressure
    PETSc.Options()["ts_adapt_type"] = "none"
ts.setFromOptions()
ts.solve(x)

x.array[:] = is_velocity * (x.array_r - exact(ts.time))
line = f"time steps {ts.step_number}, error {x.norm(PETSc.NormType.INFINITY):.2e}"
if ts.snes.ksp.pc.getType() == "python":
    stats = ts.snes.ksp.pc.getPythonContext().stats
    line += f", factorizations {stats.factorizations}, updates {stats.updates}"
PETSc.Sys.Print(line)
sys.exit(ts.reason < 0)
