"""Form a matrix on the dual unknowns, and make a solver for it."""

import numpy as np

from ....runtime.context import SCHUR
from ....runtime.matrix import Matrix, Rows, read_rows
from ...solvers.multigrid import for_stencil, multigrid
from ...solvers.resources import FACTORIZATION, SOR, Resources
from ...system.properties import condition
from ...system.regularization import Regularization
from ...system.smoothness import rescale, smooth_vector_of
from ...system.system import Solve, System

WELL_CONDITIONED = 12  # up to this, a sweep of SOR does for a matrix
MULTIGRID_SHIFT = 1e-9  # keeps the coarsest level of a singular matrix solvable
SINGULAR = 1e-10  # of the diagonal: the energy of a constant in the null space


def formed(
    system: System, resources: Resources, weights: np.ndarray, extra: np.ndarray | float = 0.0
) -> Rows:
    """A diag(weights) Aᵀ + C + diag(extra). Dense rows and columns keep only their diagonal."""
    found, comm = system.properties, system.comm
    dense_rows, left_out = (
        found.dense[system.dual],
        found.dense[system.primal] | (weights == 0),
    )
    A, At = system.A.mat, read_rows(system.At.mat, comm=comm)
    if comm.any(dense_rows.any() or left_out.any()):
        At = found.without(At, left_out, dense_rows)
        A = resources.matrix(found.without(found.a_rows, dense_rows, left_out), system.local_n).mat
        whole, rest = (found.schur_diagonal(w) for w in (weights, weights * left_out))
        extra = extra + np.where(dense_rows, whole, rest)
    rows = resources.product(A, At, weights)
    empty = found.schur_diagonal(weights) + found.c + extra == 0
    C = resources.plus_diagonal(read_rows(system.C.mat, comm=comm), extra + empty * found.s)
    return Rows.of(rows.as_csr(system.m) + C.as_csr(system.m))


def definite_solver(
    system: System, resources: Resources, rows: Rows, defaults: dict[str, str] | None = None
) -> Solve:
    """For a semidefinite matrix on the dual unknowns: SOR if that will do, or else multigrid."""
    found, comm = system.properties, system.comm
    # Unless A is the transpose of Aᵀ, their product may have gaps or wrong signs on its diagonal.
    own = rows.diagonal(comm.offset(rows.count))
    if comm.any((own <= 0).any()):
        rows = resources.plus_diagonal(rows, np.where(own > 0, 0.0, found.s - 2 * own))
    matrix = resources.matrix(rows)
    diagonal = matrix.diagonal()
    if defaults is None:
        easy = condition(comm, matrix.mult, diagonal, system.noise(primal=False)) < WELL_CONDITIONED
        defaults = SOR if easy else multigrid(light=True)
    solvers: list[Solve] = []
    if defaults not in (SOR, FACTORIZATION):
        defaults = for_stencil(defaults, matrix.nonzeros / system.m)
        noise = system.noise(primal=False) * found.ordinary_rows
        if (v := smooth_vector_of(comm, matrix.mult, diagonal, noise)) is not None:
            rescale(matrix, v)
            matrix.set_diagonal(diagonal * v**2 * (1 + MULTIGRID_SHIFT))
            solve = resources.solver(SCHUR, matrix, defaults, system.symmetric_constraints)
            return lambda rhs, transposed: v * solve(v * rhs, transposed)

    def attempt(shift: float) -> None:
        matrix.set_diagonal(diagonal * (1 + shift))
        solvers.append(resources.solver(SCHUR, matrix, defaults, system.symmetric_constraints))

    constant = found.ordinary_rows.astype(float)
    energy, size = comm.sum([np.abs(matrix.mult(constant) * constant).sum(), constant @ diagonal])
    singular = energy < SINGULAR * size
    if defaults is FACTORIZATION and not singular:
        Regularization().factor(attempt, "the Schur complement is not positive definite")
    else:
        attempt(MULTIGRID_SHIFT)
    return _deflated(solvers[0], matrix, constant, size) if singular else solvers[0]


def _deflated(solve: Solve, matrix: Matrix, constant: np.ndarray, size: float) -> Solve:
    """Keep the constant away from a solver that would blow it up, and scale it by the diagonal."""
    comm, count = matrix.comm, matrix.comm.sum(constant.sum())

    def deflated(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        total = comm.sum(constant @ rhs)
        y = solve(rhs - total / count * constant, transposed)
        return y + (total / size - comm.sum(constant @ y) / count) * constant

    return deflated


def laplacian_solver(system: System, resources: Resources, weights: np.ndarray) -> Solve:
    rows = formed(system, resources, weights)
    return definite_solver(system, resources, rows, multigrid(light=True))
