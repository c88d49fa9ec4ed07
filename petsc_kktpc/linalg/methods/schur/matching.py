"""The stand-in for S where the constraint is a differential equation."""

from typing import NamedTuple

import numpy as np

from ....errors import FactorizationError, InputError
from ....runtime.context import SCHUR
from ....runtime.matrix import Matrix, Rows, sort_entries
from ....runtime.parallel import Halo, fetch
from ...solvers.multigrid import multigrid, multigrid_work
from ...solvers.resources import Resources
from ...system.properties import ROUNDING, is_like_laplacian
from ...system.smoothness import is_rough, rescale, smooth_vector_of
from ...system.system import Solve, System
from ..base import Estimate, Needs
from .part import SchurPart

CYCLES = 2  # Z's inverse is applied twice over, which squares a single cycle's error
LEAST_STENCIL = 40  # entries in a row, since the coarse levels of a thin stencil fill in
MOST_FIELDS = 12  # unknowns for each state, with controls and slacks. A flow can have far more
SLOWDOWN = {True: 2, False: 6}  # of the iteration, by whether B acts in most rows


class StateOperator(NamedTuple):
    rows: Rows  # of L, with a positive diagonal; each column has the number of its own constraint
    d: np.ndarray  # H's diagonal at each constraint's state
    sign: np.ndarray  # what each row was multiplied by
    smooth: tuple[np.ndarray, np.ndarray] | None  # of Lᵀ and of L, unless they are constants
    is_controlled: bool  # B acts in most rows. Where it acts only on a boundary, Z matches poorly


def _leads_a_stencil(system: System, A: Rows) -> np.ndarray:
    """A mask of the entries that are the largest of a column with several, or of all in a row
    that has none such."""
    halo, sizes = Halo(system.comm, system.local_n, A.columns), np.abs(A.values)
    is_largest = sizes == halo.fetch(halo.send_max(sizes))
    has_others = halo.fetch(halo.send_max(sizes * ~is_largest)) > 0
    halo.destroy()
    leads = is_largest & has_others
    return leads | ~A.spread(A._replace(values=leads).maxima())


def state_operator(system: System) -> StateOperator | None:
    """None if there is no such L. Of the unknowns whose stencils are centred in a constraint, its
    state is the one that counts most. So a slack or an active bound changes nothing."""
    comm, measured, A = system.comm, system.properties, system.properties.a_rows
    if system.n > MOST_FIELDS * system.m or comm.any(not np.diff(A.indptr).all()):
        return None
    d = fetch(comm, measured.d, A.columns)
    weight, row = A.values**2 / d * _leads_a_stencil(system, A), A.row_numbers()
    pivot = np.zeros(A.count, int)
    best = np.flatnonzero(weight == A.spread(A._replace(values=weight).maxima()))
    pivot[row[best]] = best
    first = comm.offset(A.count)
    halo = Halo(comm, system.local_n, A.columns[pivot])
    constraint = halo.send_max(first + np.arange(A.count, dtype=float))
    halo.destroy()
    if comm.count((constraint >= 0).sum()) < system.m:
        return None
    columns, sign = fetch(comm, constraint, A.columns), np.sign(A.values[pivot])
    inside = columns >= 0
    L = sort_entries(
        row[inside],
        columns[inside].astype(A.columns.dtype),
        (A.values * sign[row])[inside],
        A.count,
    )[0]
    sums, diagonal = (
        np.bincount(row[inside], (A.values * sign[row])[inside], A.count),
        np.abs(A.values[pivot]),
    )
    smooth = _smooth_vectors(system, L, diagonal) if is_rough(comm, sums, diagonal) else None
    if smooth is None and not is_like_laplacian(comm, sums, diagonal):
        return None
    controlled = comm.count(np.count_nonzero(np.bincount(row[~inside], minlength=1)))
    controlled += comm.count(np.count_nonzero(measured.c))
    return StateOperator(L, d[pivot], sign, smooth, controlled > system.m / 2)


def _smooth_vectors(
    system: System, rows: Rows, diagonal: np.ndarray
) -> tuple[np.ndarray, np.ndarray] | None:
    """The states and the constraints may each have been rescaled in their own way."""
    L, noise = Matrix(system.comm, rows, rows.count), system.noise(primal=False)
    left, right = (
        smooth_vector_of(system.comm, mult, diagonal, noise) for mult in (L.mult_transpose, L.mult)
    )
    L.destroy()
    return None if right is None else (np.ones(rows.count) if left is None else left, right)


def is_matched(system: System, needs: Needs) -> bool:
    is_free = needs.schur_type == "auto" and SCHUR not in needs.named
    return is_free and system.properties.remembered(state_operator) is not None


class Matching(SchurPart):
    """S ≈ Z D⁻¹ Zᵀ (Pearson and Wathen, 2012).

    With A = [L B], where L is square and like a Laplacian, S = L D⁻¹ Lᵀ + B D⁻¹ Bᵀ + C is of fourth
    order, and multigrid fails on it. Z is L plus the diagonal that matches the other terms, and
    multigrid suits Z.
    """

    name, schur_types = "matching", ("root",)

    def needs_solver_of_h(self, system: System, needs: Needs) -> bool:
        return needs.schur_type == "auto" and system.user_schur is not None

    def applies(self, system: System, needs: Needs) -> bool:
        if needs.schur_type != "auto" and system.properties.remembered(state_operator) is None:
            raise InputError(
                f"-{needs.prefix}pc_kkt_schur_type root needs a square block of A that is like a "
                "Laplacian, and there is none"
            )
        return needs.schur_type != "auto" or is_matched(system, needs)

    def estimate(self, system: System, needs: Needs) -> Estimate:
        state = system.properties.remembered(state_operator)
        setup, cycle = multigrid_work(system.m, max(system.A.nonzeros, LEAST_STENCIL * system.m))
        return Estimate(setup, 2 * cycle, SLOWDOWN[bool(state and state.is_controlled)])

    def build(
        self, system: System, needs: Needs, resources: Resources, solve_h: Solve | None
    ) -> tuple[Solve, str]:
        if (state := system.properties.remembered(state_operator)) is None:
            raise FactorizationError("A no longer holds a differential operator")
        comm, (L, d, sign, smooth, _) = system.comm, state
        own = np.bincount(L.row_numbers(), L.values**2 / fetch(comm, d, L.columns), L.count)
        matched = np.sqrt(np.maximum(system.properties.s - own, 0) * d)
        Z, x = resources.matrix(resources.plus_diagonal(L, matched)), system.noise(primal=False)
        if smooth is not None:
            rescale(Z, smooth[1], left=smooth[0])
            sign, d = sign * smooth[0], d * smooth[1] ** 2
        Zx, Ztx = Z.mult(x), Z.mult_transpose(x)
        wrong, whole = comm.sum([(Zx - Ztx) @ (Zx - Ztx), Zx @ Zx])
        repeated = {"ksp_type": "richardson", "ksp_max_it": str(CYCLES), "ksp_norm_type": "none"}
        options, is_symmetric = multigrid(light=True) | repeated, wrong < ROUNDING**2 * whole
        solve = resources.solver(SCHUR, Z, options, is_symmetric)
        text = "the square of a differential operator under multigrid (matching)"
        return lambda rhs, _: sign * solve(d * solve(sign * rhs, False), True), text
