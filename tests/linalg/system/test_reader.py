"""What the reader makes of one matrix after another."""

import numpy as np
import pytest
import scipy.sparse as sp
from support import WORLD, gather, kkt, make_solver, own, random_blocks, solve, to_mat

from petsc_kktpc.linalg.system.blocks import Change
from petsc_kktpc.linalg.system.reader import HostSystem
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel
SIZE, PRIMAL = 600, 400
ROWS = own(SIZE)


def banded():
    H = sp.diags([-1.0, 3, -1], [-1, 0, 1], (PRIMAL, PRIMAL))
    A = sp.diags([1.0, -1], [0, 150], (SIZE - PRIMAL, PRIMAL))
    return sp.bmat([[H, A.T], [A, -sp.eye(SIZE - PRIMAL)]], "lil")


def load(system, K):
    rows = Rows.of(sp.csr_matrix(K)[ROWS].sorted_indices())
    return system.load(rows, lambda _: (np.arange(SIZE)[ROWS] < PRIMAL, ""))


@pytest.mark.parametrize(
    ("entry", "change"),
    [
        ((5, 5), Change.DIAGONAL_BLOCKS),
        ((5, 6), Change.DIAGONAL_BLOCKS),
        ((500, 100), Change.CONSTRAINTS),
        ((5, 90), Change.PLACES),
    ],
)
def test_each_change_is_named(entry, change):
    system, K = HostSystem(Communicator(WORLD)), banded()
    assert load(system, K) == Change.SPLIT and not system.h_is_diagonal
    assert load(system, K) == Change.NOTHING
    K[entry] = K[entry[::-1]] = 0.5
    assert load(system, K) == change
    x = np.cos(np.arange(SIZE))
    assert gather(system.K.mult(x[ROWS].copy())) == pytest.approx(K @ x)
    system.destroy()


def test_a_renumbering_is_a_new_pattern():
    system, K = HostSystem(Communicator(WORLD)), sp.csr_matrix(banded())
    load(system, K)
    order = np.r_[np.random.default_rng(0).permutation(PRIMAL), PRIMAL:SIZE]
    assert load(system, K[order][:, order]) == Change.PATTERN
    system.destroy()


@pytest.mark.parametrize("row", [3, 17])
@pytest.mark.parametrize("diagonal", [1.0, 1e30])
def test_the_column_of_a_zeroed_row_moves_beside_any_diagonal(row, diagonal):
    K = kkt(*random_blocks(0)) * np.repeat([1, -1], (14, 6))[:, None]
    K[row] = diagonal * np.eye(20)[row]
    options = "-pc_kkt_hessian full -pc_kkt_primal_size 14"
    x = solve(make_solver(to_mat(K), "ConstraintPC", "preonly", options), K @ np.ones(20))
    assert x == pytest.approx(1, abs=1e-6)
