"""Small problems of the kinds that trip QP solvers."""

import numpy as np
import pytest
import scipy.sparse as sp
from qp.oracle import INF, check_infeasible, check_optimal, check_unbounded, parts, whole

from petsc_kktpc import Problem, Solver, read_problem, solve_qp

pytestmark = pytest.mark.parallel
EVERY_PRECONDITIONER = pytest.mark.parametrize("preconditioner", ["auto", "exact", "updated"])
I2, I3 = np.eye(2), np.eye(3)

SOLVABLE = {
    "no constraints": (whole([[2]], [3]), [-1.5]),
    "empty row, singular P": (
        whole(np.diag([1, 0]), [2, 0], [[0, 0]], u=1, lb=-5, ub=5),
        [-2, np.nan],  # any value will do
    ),
    "dependent and zero rows": (
        whole(
            2 * I3,
            [0, 0, 0],
            [[1, 1, 1], [1, 1, 1], [0, 1, 0], [0, 0, 0], [1, 0, 0]],
            [4, 4, 0, 0, -INF],
            [4, 4, 0, 0, 1],
        ),
        [1, 0, 3],
    ),
    "more equalities than variables": (
        whole(I2, [0, 0], [[1, 0], [0, 1], [1, 1]], [1, 2, 3], [1, 2, 3]),
        [1, 2],
    ),
    "infinite right-hand side": (
        whole([[8, 2], [2, 10]], [1.5, -2], I2, u=[20, INF]),
        [-0.25, 0.25],
    ),
    "some variables fixed": (
        whole(I3 + 1, [1, -8, 0], [[1, 1, 1]], 4, 4, [2, -9, -9], [2, 9, 9]),
        [2, 5, -3],
    ),
    "all variables fixed": (whole(I2 + 1, [1, -1], [[1, 1]], 0, 9, [2, 3], [2, 3]), [2, 3]),
    "curvatures far apart": (whole(np.diag([1, 1e12]), [-2, -0.25e12]), [2, 0.25]),
    "badly scaled but feasible": (
        whole(
            np.diag([50, 1e9, 50, 1e9, 800, 90]),
            np.zeros(6),
            [[1, 0, 1, 0, 1, 0], [2, 0, -2, 0, 0, 1]],
            0,
            0,
            [-1e4, -0.3, -1e4, -0.3, -INF, -INF],
            [1e4, 0.3, 1e4, 0.3, INF, INF],
        ),
        np.zeros(6),
    ),
    "no strict complementarity": (whole(np.diag([2, 6]), [-2, 0], [[1, 1]], 1, 1, 0), [1, 0]),
    "no interior": (whole(None, [1, 2], [[1, 1]], u=0, lb=0), [0, 0]),
    "no objective": (whole(None, [0, 0], [[1, 1], [1, -1]], [3, 1], [3, 1]), [2, 1]),
    "nothing but a free variable": (whole(None, [0]), [np.nan]),
    "huge but finite bounds": (whole(I2, [1, -1], [[1, 2]], -1e15, 1e15, -1e18, 1e12), [-1, 1]),
    "a solution far away": (
        whole(None, [-1, 0], [[1, -1e4]], u=0, lb=0, ub=[INF, 1e5]),
        [1e9, 1e5],
    ),
    "slight curvature": (whole([[1e-10]], [-1], lb=0), [1e10]),
    "a sliver of a box": (whole(I2, [-9, 9], lb=1, ub=1 + 1e-12), [1, 1]),
    "a tiny row beside a huge one": (
        whole(I2, [0, 0], [[1e-6, 1e-6], [1e6, -1e6]], [2, 0], [INF, 0]),
        [1e6, 1e6],
    ),
}
INFEASIBLE = {
    "contradictory copies": whole(I2, [0, 0], [[1, 1], [1, 1]], [1, 2], [1, 2]),
    "an empty row": whole(I2, [0, 0], [[0, 0]], 1, 2),
    "a singleton row against a bound": whole(I2, [0, 0], [[2, 0]], l=4, ub=1),
    "fixed variables against a row": whole(None, [1, 1], [[1, 1]], 3, 3, 1, 1),
    "a bound that came from a row": whole(None, [0, 0], [[2, 0], [1, 1]], [4, -INF], [INF, 1], 0),
    "by a little": whole(I2, [0, 0], [[1, 1]], u=-1e-6, lb=0),
    "and its dual too": whole(None, [-1, -1], [[1, -1], [-1, 1]], l=1, lb=0),
}
UNBOUNDED = {
    "along a linear part": whole(np.diag([1, 0]), [0, -1], lb=0, ub=[9, INF]),
    "with no constraints": whole(None, [1]),
    "along P's null space": whole([[1, -1], [-1, 1]], [-1, 0]),
    "along an equality": whole(None, [1, 0], [[1, 1]], 1, 1),
    "slowly": whole(np.diag([1, 0]), [1, -1e-6], lb=0),
}


@EVERY_PRECONDITIONER
@pytest.mark.parametrize("name", SOLVABLE)
def test_solvable(name, preconditioner):
    qp, expected = SOLVABLE[name]
    result = solve_qp(*qp, preconditioner=preconditioner)
    check_optimal(qp, result)
    known = ~np.isnan(expected)
    # Without strict complementarity an unpolished x is only as good as the root of the gap.
    slack = 1e-6 if preconditioner == "auto" else 1e-4
    assert result.x[known] == pytest.approx(np.array(expected)[known], rel=1e-7, abs=slack)
    assert result.objective == pytest.approx(qp.objective(result.x))


@EVERY_PRECONDITIONER
@pytest.mark.parametrize("name", INFEASIBLE)
def test_infeasible(name, preconditioner):
    check_infeasible(INFEASIBLE[name], solve_qp(*INFEASIBLE[name], preconditioner=preconditioner))


@EVERY_PRECONDITIONER
@pytest.mark.parametrize("name", UNBOUNDED)
def test_unbounded(name, preconditioner):
    check_unbounded(UNBOUNDED[name], solve_qp(*UNBOUNDED[name], preconditioner=preconditioner))


@pytest.mark.parametrize("infinity", [1e20, 1e30])
def test_a_huge_bound_is_no_bound(infinity):
    qp, expected = SOLVABLE["infinite right-hand side"]
    result = solve_qp(qp.P, qp.q, qp.A, -infinity, [20, infinity])
    check_optimal(qp, result)
    assert result.x == pytest.approx(expected)
    assert solve_qp(None, [-1], ub=[infinity]).status == "unbounded"


def test_crossed_bounds_are_named():
    result = solve_qp(I3, [0, 0, 0], lb=[0, 0, 2], ub=1)
    assert result.status == "infeasible"
    assert "x[2]" in result.message
    with Solver(Problem(I2, [0, 0], I2, [0, 2], [1, 1], row_names=["ONE", "TWO"])) as solver:
        assert "row 1 (TWO)" in solver.solve().message


def test_a_problem_with_no_variables():
    assert solve_qp(None, []).status == "optimal"
    assert solve_qp(None, [], sp.csr_matrix((1, 0)), [-1], [1]).status == "optimal"
    assert solve_qp(None, [], sp.csr_matrix((1, 0)), [1], [2]).status == "infeasible"


def test_convex_up_to_rounding(data):
    qp = parts(read_problem(data / "maros_meszaros" / "VALUES.mat"))
    check_optimal(qp, solve_qp(*qp))
