"""With the default settings, extreme numbers never give a wrong answer with a status of success."""

import json

import numpy as np
import pytest
from qp import extreme, oracle
from qp.oracle import INF, whole

from petsc_kktpc import Problem, Solver, solve_qp


@pytest.mark.parametrize("seed", [pytest.param(0, marks=pytest.mark.parallel), 1, 2, 3, 4, 5])
@pytest.mark.parametrize("family", extreme.FAMILIES)
def test_a_sample_of_each_family(family, seed):
    case = extreme.drawn(family, seed)
    result = solve_qp(*case.qp)
    assert extreme.verdict(case, result) == "right", result


@pytest.mark.parametrize(
    ("family", "seed"),
    [
        (extreme.stoichiometry, 224),  # a later point gains by a slight violation
        (extreme.extreme_units, 317),  # a direction descends only by its own error
        (extreme.noise_costs, 296),  # a variable has only noise in P
        (extreme.variable_units, 79),  # a tiny cost has a long way to go
        (extreme.ray_but_infeasible, 12),  # a far point looks feasible
    ],
)
def test_rare_traps_give_no_false_success(family, seed):
    case = extreme.drawn(family, seed)
    assert extreme.verdict(case, result := solve_qp(*case.qp)) != "wrong", result


@pytest.mark.parametrize("capacity", [1e3, 1e6, 1e10, 1e15])
@pytest.mark.parametrize("price", [1e4, 1e6, 1e9])
def test_an_optimum_of_zero_beside_a_large_cost_and_a_large_bound(price, capacity):
    qp = whole(None, [price, 0], [[1, 1]], 5, None, 0, [INF, capacity])
    oracle.check_optimal(qp, result := solve_qp(*qp))
    assert abs(result.objective) < 1e-8


@pytest.mark.parametrize("line", range(3))
def test_the_public_problems_with_noise_and_small_coefficients(data, line):
    case = json.loads((data / "written" / "awkward.jsonl").read_text().splitlines()[line])
    result = solve_qp(**case["data"])
    assert result.status == case["status"]
    assert result.objective == pytest.approx(case["objective"], rel=1e-6, abs=1e-9)


def test_a_constant_does_not_hide_the_error():
    root = np.random.default_rng(0).normal(size=(9, 4))
    P, x = root.T @ root, np.array([100.0, 0, 200, 0])
    with Solver(Problem(P, -P @ x, lb=0, constant=x @ P @ x / 2 + 1e-3)) as solver:
        assert solver.solve().objective == pytest.approx(1e-3, rel=1e-5)
