"""What a new KSP solves, one that has seen other matrices solves too."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import kkt, make_solver, random_blocks, solve, to_mat

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(2, n=24, m=14, c="diagonal")
K = kkt(H, A, C)


def assert_solves_in_turn(matrices, pc, ksp="RecycledGCR", options=""):
    """One Mat is refilled in place, and stores the zeros."""
    stored = sum(abs(matrix) for matrix in matrices) != 0
    pattern = sp.csr_matrix(stored, dtype=float)
    solver = make_solver(mat := to_mat(pattern), pc, ksp, "-ksp_max_it 100 " + options)
    for matrix in matrices:
        pattern.data = matrix[stored]
        to_mat(pattern).copy(mat, PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
        b = matrix @ np.cos(np.arange(len(matrix)))
        np.testing.assert_allclose(matrix @ solve(solver, b), b, atol=1e-7)
        assert solver.reason > 0
    return solver


def test_new_zeros_in_c_border_the_primal_complement():
    mixed = kkt(H, A, C * (np.arange(14) % 5 > 0))
    assert_solves_in_turn([K, mixed, K], "ConstraintPC", options="-pc_kkt_factorization primal")


def test_autopc_leaves_the_primal_complement_when_c_vanishes():
    tall = np.random.default_rng(0).normal(size=(30, 6))
    matrices = [kkt(np.eye(6), tall, np.eye(30)), kkt(np.eye(6), 2 * tall, np.zeros((30, 30)))]
    assert_solves_in_turn(matrices, "AutoPC", "fgmres", "-pc_kkt_strategy constraint")


@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_dependent_rows_come_and_go_with_the_zeros_of_c(route):
    repeated, others = A.copy(), np.arange(14) > 1
    repeated[1] = A[0]
    matrices = [kkt(np.eye(24), repeated, C * keep) for keep in (others, ~others)]
    options = f"-pc_kkt_factorization {route}"
    assert assert_solves_in_turn(matrices, "ConstraintPC", options=options).its == 1


@pytest.mark.parametrize("pc, ksp", [("ConstraintPC", "ProjectedCG"), ("BlockPC", "SQMR")])
def test_a_pinned_multiplier_is_freed(pc, ksp):
    pinned = K.copy()
    pinned[25] = pinned[:, 25] = 0
    pinned[25, 25] = 1
    solver = assert_solves_in_turn([pinned, kkt(H, A, 0 * C)], pc, ksp)
    assert solver.pc.getPythonContext().blocks(solver.pc).m == 14


@pytest.mark.parametrize("pc", ["ConstraintPC", "UpdatedConstraintPC", "BlockPC"])
def test_the_blocks_move(pc):
    assert_solves_in_turn([K, np.roll(K, 5, (0, 1))], pc)


@pytest.mark.parametrize("strategy", ["block", "constraint"])
def test_swapped_constraints_leave_gaps_in_the_diagonal_of_s(strategy):
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (12, 12))
    differences = sp.diags([-1.0, 1], [0, 1], (72, 144), format="csr")[::2]
    swapped = differences[[35, *range(1, 35), 0]]
    matrix = sp.bmat([[sp.kronsum(line, line), differences.T], [swapped, None]]).toarray()
    options = f"-pc_kkt_strategy {strategy} -ksp_gmres_restart 100"
    assert_solves_in_turn([matrix], "AutoPC", "fgmres", options)


def test_an_eliminated_variable_may_be_in_another_row_of_h():
    matrix = K.copy()
    matrix[3], matrix[3, 3], matrix[4, 3] = 0, 1, 0.5
    options = "-pc_kkt_factorization primal -pc_kkt_hessian full"
    assert assert_solves_in_turn([matrix], "ConstraintPC", options=options).its <= 2
