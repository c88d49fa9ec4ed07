"""MUMPS, called directly, against SciPy."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve
from support import kkt, random_blocks

from petsc_kktpc.runtime import mumps

pytestmark = pytest.mark.skipif(not mumps.is_callable(), reason="needs a known version of MUMPS")


def factored(K, symmetric=True, single=False, order=None):
    """The solver and its status."""
    if not mumps.is_callable(single):
        pytest.skip("needs MUMPS in single precision")
    solver, entries = mumps.Mumps(K.shape[0], symmetric, single), sp.coo_matrix(K)
    entries = sp.tril(entries) if symmetric else entries
    arrays = {"irn": entries.row + 1, "jcn": entries.col + 1, "a": entries.data.astype(solver.real)}
    if order is not None:
        solver.set("icntl", 7, 1)
    assert solver.run(mumps.ANALYSE, perm_in=order, **arrays) >= 0
    return solver, solver.run(mumps.FACTOR, **arrays)


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("symmetric", [True, False])
def test_solves_and_transposed_solves(symmetric, single):
    H, A, C = random_blocks(0, 60, 25)
    K, b = sp.csc_matrix(kkt(H + (not symmetric) * np.triu(H, 1), A, C)), np.cos(np.arange(85))
    solver, status = factored(K, symmetric, single)
    assert status == 0 and (not symmetric or solver.get("infog", 12) == 25)  # negative pivots
    for control, matrix in (1, K), (0, K.T):
        solver.set("icntl", 9, control)
        x = b.astype(solver.real)
        assert solver.run(mumps.SOLVE, rhs=x) == 0
        error = np.abs(x - spsolve(matrix, b)).max()
        assert 1e-9 < error < 1e-3 if single else error < 1e-11
    solver.destroy()


def test_a_given_order_is_followed():
    n, sizes = 200, []
    arrow = n * np.eye(n)
    arrow[0, 1:] = arrow[1:, 0] = 1
    for places in np.arange(1, n + 1), np.arange(n, 0, -1):
        solver, _ = factored(arrow, order=places.astype(np.int32))
        sizes.append(solver.count(29))
        solver.destroy()
    assert sizes[0] == n * (n + 1) / 2 and sizes[1] < 5 * n


def test_a_singular_matrix_is_a_status_and_destroying_twice_is_harmless():
    solver, status = factored(np.ones((2, 2)))
    assert status == -10
    solver.destroy()
    solver.destroy()
