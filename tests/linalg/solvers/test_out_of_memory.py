"""A factor that does not fit is no statement about the matrix."""

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import HAS_MUMPS, WORLD, to_mat

from petsc_kktpc import FactorizationError
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel


def inner_solver(**options):
    context = Context({}, inner_options={f"kkt_factor_{k}": v for k, v in options.items()})
    return InnerSolver(Communicator(WORLD), context, definite=True)


@pytest.mark.parametrize(
    ("code", "text", "mumps_status", "expected"),
    [
        (76, "CHOLMOD factorization failed with status -2", 0, MemoryError),
        (76, "CHOLMOD analysis failed with status -2", 0, MemoryError),
        (76, "MUMPS error in numerical factorization", -13, MemoryError),
        (55, "Memory requested 1099511627776", 0, MemoryError),
        (76, "MUMPS error in numerical factorization", -10, FactorizationError),
    ],
)
def test_each_back_ends_report(monkeypatch, code, text, mumps_status, expected):
    class Failure(PETSc.Error):
        def __str__(self):
            return f"error code {code}\n[0] {text}"

    def fail(self, mat):
        raise Failure(code)

    solver, mat = inner_solver(), to_mat(2 * np.eye(6))
    with monkeypatch.context() as patch:
        patch.setattr(InnerSolver, "_set_up", fail)
        patch.setattr(InnerSolver, "_mumps_status", lambda self: mumps_status)
        with pytest.raises(expected, match="memory" if expected is MemoryError else "MUMPS"):
            solver.factor(mat)
    solver.factor(mat)
    np.testing.assert_allclose(solver.solve(np.ones(mat.getLocalSize()[0])), 0.5)


@pytest.mark.skipif(not HAS_MUMPS, reason="needs MUMPS")
def test_mumps_with_one_megabyte():
    line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (150, 150))
    solver = inner_solver(pc_factor_mat_solver_type="mumps", mat_mumps_icntl_23="1")
    with pytest.raises(MemoryError, match="memory"):
        solver.factor(to_mat(sp.kronsum(line, line)))
