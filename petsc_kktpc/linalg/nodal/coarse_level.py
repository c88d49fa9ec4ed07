"""The stable system on the linear elements, and its factorisation."""

import numpy as np
import scipy.sparse as sp

from ...runtime.matrix import Matrix, Rows, read_rows
from ...runtime.orderings import has_dissection
from ...runtime.parallel import fetch, noise
from ..cost.dissection import dissection
from ..solvers.indefinite import PIVOT_THRESHOLD, SCALED, factor_with_pivoting, solving_with
from ..solvers.mumps_solver import METIS, QAMD
from ..solvers.resources import Resources
from ..system.system import Solve, System
from .linear_part import LinearPart

TOO_ROUGH = 0.1  # the relative error of a factor in single precision that calls for double


def multipliers_term(
    system: System, resources: Resources, part: LinearPart, weights: np.ndarray, lumps: bool
) -> sp.csr_matrix:
    """This rank's rows of A diag(weights) D⁻¹ Aᵀ or of its diagonal, on the coarse level."""
    comm, found = system.comm, system.properties
    weights, own = weights[system.primal] / found.d, np.zeros(system.local_m)
    if lumps:
        rows = Rows(np.zeros(own.size + 1, int), np.zeros(0, int), np.zeros(0))
        own = found.schur_diagonal(weights)
    else:
        rows = resources.product(system.A.mat, read_rows(system.At.mat, comm=comm), weights)
        if found.constant_is_free:  # one multiplier is pinned, since the factor would be singular
            first = np.flatnonzero(found.ordinary_rows)[:1]
            own[first] = found.s[first] * (comm.offset(first.size) == 0)
    numbers = part.numbers(system)[system.dual]
    row = np.r_[rows.spread(numbers), numbers] - comm.offset(part.coarse.size)
    column, values = np.r_[fetch(comm, numbers, rows.columns), numbers], np.r_[rows.values, own]
    is_kept, shape = values != 0, (part.coarse.size, part.coarse_size)
    return sp.csr_matrix((values[is_kept], (row[is_kept], column[is_kept])), shape)


def factored(
    system: System, resources: Resources, part: LinearPart, K: Matrix, may_be_single: bool
) -> Solve:
    """In single precision if that may be and is good enough. Raises FactorizationError."""
    found, symmetric = system.properties, system.symmetric
    scale = np.exp2(np.log2(found.scales[part.coarse]).round())
    is_mesh = found.graph.is_of_a_mesh(system.K.shape[0]) and not found.dense_count
    controls: dict[str, float] = {"icntl_7": METIS if is_mesh else QAMD, "icntl_12": 1}
    controls |= {"cntl_1": PIVOT_THRESHOLD} | (SCALED if symmetric else {})

    def order() -> np.ndarray | None:
        if part.order is None and is_mesh and has_dissection():
            part.order = dissection(K.rows)
        return part.order

    for is_single in (True, False)[not may_be_single :]:
        solver = factor_with_pivoting(resources, K, controls, symmetric, is_single, scale, order)
        solve = solving_with(resources, solver, symmetric, scale)
        if not is_single or _error(K, solve, scale) < TOO_ROUGH:
            break
        resources.solvers.pop()
    return solve


def _error(K: Matrix, solve: Solve, scale: np.ndarray) -> float:
    """Relative, on a solution that is rich in what K makes least of."""
    x = solve(noise(np.arange(*K.mat.getOwnershipRange())) / scale, False)
    error = solve(K.mult(x), False) - x
    wrong, whole = K.comm.sum([np.square(vector / scale).sum() for vector in (error, x)])
    return float(wrong / whole) ** 0.5
