from itertools import product

import numpy as np
import pytest
import scipy.sparse as sp

qpsolvers = pytest.importorskip("qpsolvers")

from petsc_kktpc.interfaces.qpsolvers import register  # noqa: E402

register()


def random_parts(n=8):
    rng = np.random.default_rng(0)
    B, G, A = (rng.normal(size=(rows, n)) for rows in (n, 5, 2))
    inside = rng.uniform(-0.1, 0.1, n)
    return (
        {"P": B @ B.T + np.eye(n), "q": 9 * rng.normal(size=n)},
        {"G": G, "h": G @ inside + 0.1},
        {"A": A, "b": A @ inside},
        {"lb": np.full(n, -0.3)},
        {"ub": np.full(n, 0.4)},
    )


def sparse(parts):
    return {name: sp.csc_matrix(part) if part.ndim == 2 else part for name, part in parts.items()}


@pytest.mark.parametrize("present", list(product([False, True], repeat=4))[1:])
def test_every_kind_of_constraint_agrees_with_clarabel(present):
    parts, *optional = random_parts()
    for part, wanted in zip(optional, present, strict=True):
        parts |= part if wanted else {}
    problem = qpsolvers.Problem(**sparse(parts))
    tight = {"tol_gap_abs": 1e-11, "tol_gap_rel": 1e-11, "tol_feas": 1e-11}
    reference = qpsolvers.solve_problem(problem, "clarabel", **tight)
    ours = qpsolvers.solve_problem(problem, "kktpc")
    assert ours.found and ours.is_optimal(1e-6)
    for name in ("x", "y", "z", "z_box"):
        np.testing.assert_allclose(getattr(ours, name), getattr(reference, name), atol=1e-5)


def test_no_constraints():
    cost = random_parts()[0]
    x = qpsolvers.solve_qp(**cost, solver="kktpc")
    np.testing.assert_allclose(x, np.linalg.solve(cost["P"], -cost["q"]), atol=1e-7)


def test_dense_input_a_single_row_and_a_starting_point():
    row = {"A": np.ones(2), "b": np.array([2.0])}
    x = qpsolvers.solve_qp(np.eye(2), np.zeros(2), **row, solver="kktpc", initvals=np.zeros(2))
    np.testing.assert_allclose(x, [1, 1])


def test_no_solution_is_none():
    cost, rows, *_ = random_parts()
    with pytest.warns(UserWarning, match="max_iter"):
        assert qpsolvers.solve_qp(**cost, **rows, solver="kktpc", max_iter=1) is None
    crossed = {"G": np.array([[1.0, 1], [-1, -1]]), "h": -np.ones(2)}
    with pytest.warns(UserWarning, match="infeasible"):
        assert qpsolvers.solve_qp(np.eye(2), np.zeros(2), **crossed, solver="kktpc") is None


def test_a_nonconvex_problem_is_refused():
    with pytest.raises(qpsolvers.ProblemError, match="convex"):
        qpsolvers.solve_qp(-np.eye(2), np.zeros(2), solver="kktpc")


def test_registering_twice_lists_it_once():
    register()
    assert qpsolvers.available_solvers.count("kktpc") == 1
