"""Approximate inverses of the Schur complement S = A H⁻¹ Aᵀ + C, from the matrix alone."""

import numpy as np

from ...runtime.context import SCHUR
from ...runtime.matrix import Matrix, Rows, read_rows
from ..factor.multigrid import multigrid
from ..saddle.regularization import Regularization
from .measure import Measurements, condition
from .solvers import FACTORIZATION, SOR, BlockSolver, Parts, Solve

WELL_CONDITIONED = 12  # up to this, a sweep of SOR does for a matrix
MULTIGRID_SHIFT = 1e-9  # keeps the coarsest level of a singular matrix solvable
MASS_LIKE = 3.0  # the reach of an unknown at which H acts as a mass matrix
CONFINED = 0.2  # a reach below this many squared depths of the graph shows walls or drag
OUT_OF_SCALE = 5.0  # no good approximation of S is wrong by this factor on a random vector
SCALE = 1.5  # over the measured ratio of S to its diagonal; found best on Stokes systems


def formed(
    parts: Parts, measured: Measurements, weights: np.ndarray, extra: np.ndarray | float = 0.0
) -> Rows:
    """A diag(weights) Aᵀ + C + diag(extra). Dense rows and columns keep only their diagonal."""
    system, comm = measured.system, parts.comm
    dense_rows, left_out = (
        measured.dense[system.dual],
        measured.dense[system.primal] | (weights == 0),
    )
    A, At = system.A.mat, read_rows(system.At.mat, comm=comm)
    if comm.any(dense_rows.any() or left_out.any()):
        At = measured.without(At, left_out, dense_rows)
        A = parts.matrix(
            measured.without(measured.a_rows, dense_rows, left_out), system.local_n
        ).mat
        whole, rest = (measured.schur_diagonal(w) for w in (weights, weights * left_out))
        extra = extra + np.where(dense_rows, whole, rest)
    rows = parts.product(A, At, weights)
    empty = measured.schur_diagonal(weights) + measured.c + extra == 0
    C = parts.plus_diagonal(read_rows(system.C.mat, comm=comm), extra + empty * measured.s)
    return Rows.of(rows.as_csr(system.m) + C.as_csr(system.m))


def definite_solver(
    parts: Parts, measured: Measurements, rows: Rows, defaults: dict[str, str] | None = None
) -> Solve:
    """For a semidefinite matrix on the dual unknowns: SOR if that will do, or else multigrid."""
    comm, system = parts.comm, measured.system
    # Unless A is the transpose of Aᵀ, their product may have gaps or wrong signs on its diagonal.
    own = rows.diagonal(comm.offset(rows.count))
    if comm.any((own <= 0).any()):
        rows = parts.plus_diagonal(rows, np.where(own > 0, 0.0, measured.s - 2 * own))
    matrix = parts.matrix(rows)
    diagonal = matrix.diagonal()
    if defaults is None:
        easy = condition(comm, matrix.mult, diagonal, system.noise(primal=False)) < WELL_CONDITIONED
        defaults = SOR if easy else multigrid(light=True)
    solvers: list[BlockSolver] = []

    def attempt(shift: float) -> None:
        matrix.set_diagonal(diagonal * (1 + shift))
        solvers.append(parts.solver(SCHUR, matrix, defaults, system.symmetric_constraints))

    constant = measured.ordinary_rows.astype(float)
    energy, size = comm.sum([np.abs(matrix.mult(constant) * constant).sum(), constant @ diagonal])
    singular = energy < 1e-10 * size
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


def user_given(parts: Parts, measured: Measurements) -> Solve:
    """The user's matrix. Where it is less than C on the diagonal, C is still to be added."""
    system = measured.system
    assert system.user_schur is not None
    rows, first = system.user_schur.rows, system.user_schur.mat.getOwnershipRange()[0]
    diagonal = rows.diagonal(first)
    if system.comm.any((diagonal < 0.5 * measured.c * ~system.fixed[system.dual]).any()):
        rows = Rows.of(rows.as_csr(system.m) + read_rows(system.C.mat).as_csr(system.m))
        diagonal = rows.diagonal(first)
    rows = parts.plus_diagonal(rows, (diagonal == 0) * measured.s)
    dense = system.user_schur.nonzeros > 0.2 * system.m**2
    return definite_solver(parts, measured, rows, FACTORIZATION if dense else None)


def in_scale(measured: Measurements, solve_h: Solve, solve_s: Solve) -> tuple[Solve, str]:
    """The solver of a user's matrix, rescaled if that is in other units than S, and words for it.

    A pressure mass matrix often lacks the viscosity, or a factor by which the constraints were
    multiplied. That is harmless in an inner iteration on S, but not in a single application.
    """
    system = measured.system
    rhs = system.noise(primal=False) * measured.ordinary_rows * measured.s**0.5
    y = solve_s(rhs, False)
    f = system.At.mult(y)
    own, claimed = system.comm.sum([f @ solve_h(f, False) + y @ system.C.mult(y), y @ rhs])
    if not (own > 0 and claimed > 0) or 1 / OUT_OF_SCALE < own / claimed < OUT_OF_SCALE:
        return solve_s, ""
    factor = own / claimed
    return lambda rhs, transposed: solve_s(rhs, transposed) / factor, f", times {factor:.2g}"


def from_stiff_h(parts: Parts, measured: Measurements, solve_h: Solve) -> tuple[Solve, str]:
    """S⁻¹ as a sum of up to three terms, for an H like a Laplacian, and their description.

    The reach r = H⁻¹ D 1 of an unknown is about the squared distance, in cells, over which H
    spreads a force there. On finer scales S is like a mass matrix, for which the diagonal of
    A D⁻¹ Aᵀ stands in. On coarser scales it is like the Darcy operator A diag(r/D) Aᵀ. That is
    the preconditioner of Cahouet and Chabard, with walls and drag found from H itself.
    """
    system, comm, d = measured.system, parts.comm, measured.d
    reach = np.clip(solve_h(d * measured.free, False), 0.5, None)
    mass_like = measured.free & (reach < MASS_LIKE)
    mass_like &= comm.count(mass_like.sum()) > 0.05 * system.n
    stiff = measured.free & ~mass_like
    diagonal = SCALE * _ratio(measured, solve_h, stiff) * measured.schur_diagonal(~mass_like / d)
    diagonal = np.where(measured.dense[system.dual], measured.schur_diagonal(reach / d), diagonal)
    names = ["a scaled diagonal of A inv(D) A'"]
    has_drag = comm.any(mass_like.any())
    if has_drag or not measured.c_is_diagonal or parts.context.options_for(SCHUR):
        terms = [definite_solver(parts, measured, formed(parts, measured, mass_like / d, diagonal))]
        names[0] += ", with C and the part of H that is like a mass matrix"
    else:
        total = diagonal + measured.c
        inverse = 1 / np.where(total > 0, total, measured.s)
        terms = [lambda rhs, _: inverse * rhs]

    logs, count = comm.sum([np.log(reach[stiff]).sum(), stiff.sum()])
    depth = measured.graph.depth
    if measured.convection > 0.3 and parts.allows_unsymmetric:
        terms.append(_commutator(parts, measured))
        names.append("a commutator for convection")
    confined = count and np.exp(logs / count) < (1 if has_drag else CONFINED) * depth**2
    # Strong convection shortens the reach too, and is no reason for this term.
    if confined and measured.convection <= 3:
        terms.append(_laplacian_solver(parts, measured, reach / d))
        names.append("a Darcy operator for long waves")
    return lambda rhs, transposed: sum(term(rhs, transposed) for term in terms), "; ".join(names)


def _ratio(measured: Measurements, solve_h: Solve, stiff: np.ndarray) -> float:
    """How much greater S is than A D⁻¹ Aᵀ on a rough vector."""
    system = measured.system
    f = (
        system.At.mult(system.noise(primal=False) * measured.ordinary_rows / measured.s**0.5)
        * stiff
    )
    energy, by_diagonal = system.comm.sum([f @ solve_h(f, False), f @ (f / measured.d)])
    return float(np.clip(energy / by_diagonal, 0.5, 20)) if by_diagonal > 0 else 1.0


def _laplacian_solver(parts: Parts, measured: Measurements, weights: np.ndarray) -> Solve:
    return definite_solver(parts, measured, formed(parts, measured, weights), multigrid(light=True))


def _commutator(parts: Parts, measured: Measurements) -> Solve:
    """The least-squares commutator of Elman et al., for the skew-symmetric part of H alone.

    The mass matrix does better for diffusion, on which the commutator decays with the mesh.
    """
    system, weights = measured.system, measured.sparse_weights * measured.free
    solve = _laplacian_solver(parts, measured, 1 / measured.d)

    def commutator(rhs: np.ndarray, transposed: bool) -> np.ndarray:
        v = weights * system.At.mult(solve(rhs * measured.ordinary_rows, transposed))
        skew = (system.H.mult(v) - system.H.mult_transpose(v)) * (-0.5 if transposed else 0.5)
        return solve(system.A.mult(weights * skew) * measured.ordinary_rows, transposed)

    return commutator
