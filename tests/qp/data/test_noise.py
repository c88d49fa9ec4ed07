"""What rounding has left of a zero is not data, but a number in small units is."""

import numpy as np
import pytest
from qp.oracle import INF, check_infeasible, check_optimal, whole

from petsc_kktpc import Solver, solve_qp

pytestmark = pytest.mark.parallel
TINY = [2e-17, 1e-17]


def with_row(row, l, u):
    """Without the row, the solution is (3, 2)."""
    return whole(np.eye(2), [-3, -2], [[1, 1], row], [1, l], [9, u], 0.5, 8)


@pytest.mark.parametrize("settings", [{}, {"eps_abs": 1e-9, "eps_rel": 0}])
@pytest.mark.parametrize("sides", [(0, 0), (-INF, 0), (-5, 0)])
def test_a_row_of_noise_says_nothing(sides, settings):
    qp = with_row(TINY, *sides)
    check_optimal(qp, result := solve_qp(*qp, **settings))
    assert result.x == pytest.approx([3, 2]) and result.y[1] == 0


@pytest.mark.parametrize(
    ("row", "side", "x"), [(TINY, 3e-17, [1, 1]), ([1e-12, -2e-12], 0, [3.2, 1.6])]
)
def test_a_row_in_small_units_holds(row, side, x):
    result = solve_qp(*with_row(row, side, side))
    assert result.status == "optimal" and result.x == pytest.approx(x, rel=1e-4)


def test_a_column_in_small_units_counts():
    result = solve_qp(None, [0, 1e-16], [[1, 1e-16]], 2, None, 0, [1, INF])
    assert result.status == "optimal" and result.objective == pytest.approx(1)


def test_noise_beside_a_fixed_variable_bounds_nothing():
    qp = whole(None, [0, -1], [[1, 1e-17], [1, 1]], [0, 1], [0, 4], 0, [0, INF])
    check_optimal(qp, result := solve_qp(*qp))
    assert result.objective == pytest.approx(-4)


def test_a_right_hand_side_of_noise_is_no_contradiction():
    qp = whole(None, [1, 1, -1], [[1, 1, 0], [0, 1, 1]], None, [-1e-17, 5], 0)
    check_optimal(qp, solve_qp(*qp))
    qp = qp._replace(u=np.array([-1e-7, 5]))
    check_infeasible(qp, solve_qp(*qp))


def test_an_update_is_read_afresh():
    with Solver(with_row(TINY, 0, 0)._asdict()) as solver:
        for update, x in [
            ({}, [3, 2]),
            ({"l": [1, 3e-17], "u": [9, 3e-17]}, [1, 1]),
            ({"l": [1, 0], "u": [9, 0]}, [3, 2]),
            ({"A": [[1, 1], [1, -2]]}, [3.2, 1.6]),
        ]:
            solver.update(**update)
            assert solver.solve().x == pytest.approx(x, rel=1e-4)
