"""Hard systems in DOLFINx's own numberings, by AutoPC and by MUMPS. Prints the outcome as JSON."""

import json

import numpy as np
import ufl
from basix.ufl import element, mixed_element
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from mpi4py import MPI

WORLD, dx = MPI.COMM_WORLD, ufl.dx
AUTO = {"ksp_type": "fgmres", "pc_type": "python", "pc_python_type": "petsc_kktpc.AutoPC"}
MUMPS = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}


def heated_sinker(cube):
    """A stiff ball in a fluid, whose flow carries heat and feels it."""
    x, cell = ufl.SpatialCoordinate(cube), cube.basix_cell()
    parts = [element("P", cell, 2, shape=(3,)), element("P", cell, 1), element("P", cell, 2)]
    W = fem.functionspace(cube, mixed_element(parts))
    (u, p, T), (v, q, s) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    inside = fem.Function(fem.functionspace(cube, ("DG", 0)))
    inside.interpolate(lambda x: 1.0 * (np.linalg.norm(x - 0.5, axis=0) < 0.27))
    a = 2 * (1 + 1e3 * inside) * ufl.inner(ufl.sym(ufl.grad(u)), ufl.grad(v)) - T * v[2]
    a += ufl.dot(ufl.grad(T), ufl.grad(s)) - u[2] * s - p * ufl.div(v) - q * ufl.div(u)
    floor = mesh.locate_entities_boundary(cube, 2, lambda x: np.isclose(x[2], 0))
    bcs = []
    for part in W.sub(0), W.sub(2):
        V = part.collapse()[0]
        held = fem.locate_dofs_topological((part, V), 2, floor)
        bcs.append(fem.dirichletbc(fem.Function(V), held, part))
    return a * dx, (x[0] * s - inside * v[2]) * dx, bcs


def phases(cube):
    """A Newton step of the Cahn–Hilliard equation."""
    x = ufl.SpatialCoordinate(cube)
    W = fem.functionspace(cube, mixed_element([element("P", cube.basix_cell(), 1)] * 2))
    (c, mu), (q, v) = ufl.TrialFunctions(W), ufl.TestFunctions(W)
    old = ufl.sin(9 * x[0]) * ufl.cos(7 * x[1] + 5 * x[2])
    a = c * q + 1e-4 * ufl.dot(ufl.grad(mu), ufl.grad(q))
    a += (mu - (3 * old**2 - 1) * c) * v - 2e-3 * ufl.dot(ufl.grad(c), ufl.grad(v))
    return a * dx(degree=2), (old**3 - old) * v * dx(degree=2), []


def solve(physics, side, strategy):
    a, L, bcs = physics(mesh.create_unit_cube(WORLD, side, side, side))
    auto = AUTO | {"ksp_rtol": 1e-8, "pc_kkt_strategy": strategy}
    problems = [
        LinearProblem(a, L, bcs=bcs, petsc_options=options, petsc_options_prefix=prefix)
        for options, prefix in ((auto, "auto_"), (MUMPS, "mumps_"))
    ]
    errors = []
    for ours, exact in zip(*(problem.solve().split() for problem in problems), strict=True):
        ours, exact = ours.collapse().x.array, exact.collapse().x.array
        wrong, whole = (WORLD.allreduce(v @ v) for v in (ours - exact, exact))
        errors.append((wrong / whole) ** 0.5)
    solver = problems[0].solver
    fallbacks = solver.pc.getPythonContext().stats.fallbacks
    return {"iterations": solver.its, "fallbacks": fallbacks, "errors": errors}


results = {
    "two_level": solve(heated_sinker, 6, "two_level"),
    "point_block": solve(phases, 14, "point_block"),
}
if WORLD.rank == 0:
    print(json.dumps(results))
