"""The solver keeps one K, and tells the preconditioner what has changed."""

import numpy as np
import pytest
from qp import oracle
from support import WORLD

from petsc_kktpc import Solver, gallery, solve_qp
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.pc import saddle_point

pytestmark = pytest.mark.parallel
CVXQP = oracle.parts(gallery.cvxqp(1, 100))


@pytest.mark.parametrize("preconditioner", ["direct", "exact", "updated"])
def test_the_preconditioner_never_copies_the_matrix_out(monkeypatch, preconditioner):
    monkeypatch.delattr(saddle_point, "read_rows")
    oracle.check_optimal(CVXQP, solve_qp(*CVXQP, preconditioner=preconditioner))


def test_a_direct_solver_factors_the_krylov_methods_own_matrix(monkeypatch):
    factored, multiplied, factor = set(), set(), InnerSolver.factor

    def watched(self, mat):
        # The test of convexity factors P, and the first rank may factor a gathered copy.
        if not self._definite and mat.comm.size == WORLD.size:
            factored.add(mat.handle)
        factor(self, mat)

    monkeypatch.setattr(InnerSolver, "factor", watched)
    with Solver(CVXQP._asdict(), preconditioner="direct") as solver:
        solver.kkt_callback = lambda iteration, K, n, rhs: multiplied.add(K.handle)
        solver.solve()
        changed = CVXQP._replace(A=2 * CVXQP.A, P=3 * CVXQP.P)
        solver.update(A=changed.A, P=changed.P)
        oracle.check_optimal(changed, solver.solve())
    assert len(factored) == 1 and factored == multiplied


@pytest.mark.parametrize("preconditioner", ["exact", "updated"])
def test_new_constraint_values_reach_the_schur_complement(preconditioner):
    qp = CVXQP._replace(P=np.eye(100))
    with Solver(qp._asdict(), preconditioner=preconditioner) as solver:
        solver.solve()
        A = qp.A.multiply(np.random.default_rng(0).uniform(0.5, 2, qp.A.shape)).tocsr()
        qp = qp._replace(A=A, l=A @ np.ones(100), u=A @ np.ones(100))
        solver.update(A=A, l=qp.l, u=qp.u)
        oracle.check_optimal(qp, result := solver.solve())
    assert (result.preconditioner, result.route) == (preconditioner, "schur")
    assert result.history[0].krylov_iterations <= 2  # exact for a diagonal P: one for each solve


@pytest.mark.parametrize(
    "options",
    [
        "-pc_type redundant -redundant_pc_type svd",
        "-pc_python_type petsc_kktpc.UnreducedPC -pc_kkt_multiplier_size 0",
        "-pc_python_type petsc_kktpc.BlockPC -pc_kkt_block_type triangular",
    ],
)
def test_another_preconditioner_sees_each_new_matrix(options):
    qp, x = oracle.planted(1, "definite")
    oracle.check_optimal(qp, result := solve_qp(*qp, options=options))
    assert result.x == pytest.approx(x, abs=1e-4)
