"""Extra work never spoils an answer, has a budget, and is all reported."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from qp import extreme, oracle
from qp.kkt.test_linear_algebra import structured
from support import WORLD

from petsc_kktpc import LimitError, solve_qp
from petsc_kktpc.qp import refinement
from petsc_kktpc.qp.data.parameters import PARAMETERS
from petsc_kktpc.qp.ipm.doubt import Examiner
from petsc_kktpc.qp.kkt.linear_solver import LinearSolver
from petsc_kktpc.qp.methods.predictor_corrector import PredictorCorrector

pytestmark = pytest.mark.parallel
# Its first answer meets the tolerances, but is far from the optimum.
TINY, TINY_OPTIMUM = (
    oracle.whole(1e-20 * np.diag([1, 2, 2]), [0] * 3, [[1] * 3], 1, 1, 0)._asdict(),
    0.25e-20,
)
# Its ray is found before any feasible point.
RAY = oracle.whole(None, [-1, 0, 0], [[0, 1, 1], [0, 1, 1e-3]], [1e3, 2], [1e3, 2], 0)._asdict()
PLAIN = oracle.whole(np.eye(2), [-3, 1], [[1, 1]], 2, 2, 0)


def phases(result):
    return Counter(line.phase for line in result.history[1:])


@pytest.mark.parametrize(("data", "phase"), [(TINY, "refinement"), (RAY, "certificate")])
def test_all_work_is_counted(monkeypatch, data, phase):
    steps, solvers, seen = [], [], []
    step, start = PredictorCorrector.step, LinearSolver.__init__
    monkeypatch.setattr(PredictorCorrector, "step", lambda *a: steps.append(1) or step(*a))
    monkeypatch.setattr(LinearSolver, "__init__", lambda *a: solvers.append(a[0]) or start(*a))
    result = solve_qp(**data, callback=seen.append)
    assert phases(result)[phase] > 0 and len(solvers) > 1
    assert result.iterations == len(steps) == len(result.history) - 1
    assert result.krylov_iterations == sum(solver.iterations for solver in solvers)
    assert result.factorizations == sum(solver.totals().factorizations for solver in solvers)
    assert seen == result.history


@pytest.mark.parametrize("data", [TINY, RAY])
def test_the_limit_on_iterations_covers_extra_work(data):
    whole = solve_qp(**data)
    limit = phases(whole)["main"] + 1
    result = solve_qp(**data, max_iter=limit)
    assert (result.status, result.iterations) == ("max_iter", limit)
    assert solve_qp(**data, max_iter=whole.iterations).status == whole.status


def test_a_callback_on_one_rank_stops_refinement():
    is_last = WORLD.rank == WORLD.size - 1
    result = solve_qp(**TINY, callback=lambda line: is_last and line.phase == "refinement")
    assert (result.status, phases(result)["refinement"]) == ("max_iter", 1)


def test_a_good_answer_costs_few_extra_steps():
    qp, optimum = structured("free variables")
    result = solve_qp(*qp)
    assert result.status == "optimal" and result.objective == pytest.approx(optimum, rel=1e-8)
    assert phases(result)["refinement"] <= 3


def test_refinement_ends_with_its_budget(monkeypatch):
    monkeypatch.setattr(refinement, "PARAMETERS", replace(PARAMETERS, refinement_steps=1))
    result = solve_qp(**TINY)
    assert phases(result)["refinement"] == phases(result)["main"] + 1
    assert result.status == "inaccurate"


def test_a_worse_point_never_replaces_the_answer(monkeypatch):
    """Even if it is feasible, and claims to have no error."""
    judged = []

    def boasting(self, inner, frame, point, moved):
        judged.append(self._criteria.assess(np.ones(point.x.size), point.y, point.z))
        return self._doubt(judged[-1])._replace(error=0.0, is_solved=True)

    monkeypatch.setattr(Examiner, "_wanted", lambda *_: 0.0)
    monkeypatch.setattr(Examiner, "gap", lambda *_: 1e-7)
    monkeypatch.setattr(refinement.Refinement, "_confirmed", boasting)
    oracle.check_optimal(PLAIN, result := solve_qp(*PLAIN))
    assert judged and result.objective == pytest.approx(-4)


def test_a_refused_round_leaves_the_answer_but_not_its_status(monkeypatch):
    def refuse(*_):
        raise LimitError("too large")

    monkeypatch.setattr(refinement, "framed", refuse)
    result = solve_qp(**TINY)
    assert result.status == "inaccurate" and result.x.sum() == pytest.approx(1)


@pytest.mark.parametrize(
    "settings",
    [
        {"method": "potential_reduction"},
        {"method": "modified_newton"},
        {"formulation": "unreduced"},
        {"preconditioner": "updated"},
    ],
)
def test_every_method_is_refined(settings):
    case = extreme.drawn(extreme.shortfall, 1)
    assert extreme.verdict(case, solve_qp(*case.qp, **settings)) == "right"
    assert solve_qp(**TINY, **settings).objective == pytest.approx(TINY_OPTIMUM, rel=1e-5, abs=0)
