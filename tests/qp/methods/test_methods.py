"""Potential reduction and modified Newton."""

import csv

import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from qp import oracle
from support import gather

from petsc_kktpc import Solver, gallery, read_problem, solve_qp
from petsc_kktpc.errors import FactorizationError, InputError
from petsc_kktpc.linalg.methods.updated.corrected import CorrectedInverse, DiagonalWoodbury
from petsc_kktpc.qp.methods.modified_newton import ModifiedNewton
from petsc_kktpc.qp.methods.potential_reduction import PotentialReduction

pytestmark = pytest.mark.parallel
METHODS = ("potential_reduction", "modified_newton")
PUBLIC = ["HS118", "QAFIRO", "MOSARQP1", "STCQP2", *(f"CVXQP{k}_{s}" for k in "123" for s in "SM")]


def modified(qp, options="", **settings):
    result = solve_qp(*qp, method="modified_newton", options=options, **settings)
    oracle.check_optimal(qp, result)
    assert result.krylov_iterations == 0
    return result


def cvxqp():
    return oracle.parts(gallery.build("CVXQP1", size=100))


def record_steps(monkeypatch, method, look):
    """A list that gets look(the method, the point before, the point after, the step length)."""
    seen, step = [], method.step

    def watched(self, point, least_mu):
        after = step(self, point, least_mu)
        seen.append(look(self, point, *after))
        return after

    monkeypatch.setattr(method, "step", watched)
    return seen


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", PUBLIC)
def test_published_optimum(data, name, method):
    if PETSc.COMM_WORLD.size > 1 and name not in PUBLIC[:2]:
        pytest.skip("one rank is enough for the larger problems")
    with (data / "maros_meszaros/optima.csv").open() as table:
        published = {row["name"]: float(row["objective"]) for row in csv.DictReader(table)}
    with Solver(read_problem(data / f"maros_meszaros/{name}.mat"), method=method) as solver:
        result = solver.solve()
    assert result.status == "optimal"
    assert result.objective == pytest.approx(published[name], rel=1e-6)
    if method == "modified_newton":
        assert result.krylov_iterations == 0
        assert 3 * result.factorizations <= result.iterations


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("kind", ["definite", "semidefinite", "linear"])
def test_planted_solutions(method, kind):
    for seed in range(4):
        qp, x = oracle.planted(seed, kind)
        result = solve_qp(*qp, method=method)
        oracle.check_optimal(qp, result)
        assert result.objective == pytest.approx(qp.objective(x), rel=1e-7, abs=1e-6)


@pytest.mark.parametrize("method", METHODS)
def test_no_inequalities(method):
    result = solve_qp(np.eye(2), [0, 0], [[1, 1]], [2], [2], method=method)
    assert result.status == "optimal" and result.x == pytest.approx([1, 1])


@pytest.mark.parametrize("method", METHODS)
def test_certificates(method):
    qp = oracle.made_infeasible(oracle.planted(1)[0], np.random.default_rng(1))
    oracle.check_infeasible(qp, solve_qp(*qp, method=method))
    qp = oracle.unbounded(1)
    oracle.check_unbounded(qp, solve_qp(*qp, method=method))


@pytest.mark.parametrize("method", METHODS)
def test_update_and_warm_start(method):
    qp = cvxqp()
    with Solver(qp._asdict(), method=method) as solver:
        solver.solve()
        qp = qp._replace(q=qp.q + np.linspace(0, 5, 100))
        solver.update(q=qp.q)
        oracle.check_optimal(qp, solver.solve(warm_start=True))


@pytest.mark.parametrize("preconditioner", ["exact", "updated", "direct"])
def test_potential_reduction_with_each_preconditioner(preconditioner):
    qp = cvxqp()
    result = solve_qp(*qp, method="potential_reduction", preconditioner=preconditioner)
    oracle.check_optimal(qp, result)
    assert result.preconditioner == preconditioner


@pytest.mark.parametrize("weight", [2, 10])
def test_the_potential_falls_and_the_gap_trails_the_infeasibility(monkeypatch, weight):
    def look(method, before, after, step):
        return gather(before.t * before.z), gather(after.t * after.z), step

    def potential(products):
        return weight * products.size * np.log(products.sum()) - np.log(products).sum()

    steps = record_steps(monkeypatch, PotentialReduction, look)
    solve_qp(*cvxqp(), method="potential_reduction", options={"qp_potential_weight": weight})
    assert len(steps) > 8
    infeasibility = 1.0
    for before, after, step in steps:
        infeasibility *= 1 - step
        assert potential(after) < potential(before)
        assert after.sum() / steps[0][0].sum() >= infeasibility * (1 - 1e-9)
    assert steps[-2][1].sum() / steps[-2][0].sum() == pytest.approx(1 / weight, abs=0.1)


@pytest.mark.parametrize("heuristic", ["none", "h1", "h2"])
def test_which_pairs_are_brought_up_to_date(monkeypatch, heuristic):
    def look(method, point, after, step):
        stale, direction = method._system, method._last[1]
        return [(gather(p.t), gather(p.z)) for p in (point, stale, direction)]

    steps = record_steps(monkeypatch, ModifiedNewton, look)
    result = modified(cvxqp(), f"-qp_modified_rank 3 -qp_modified_heuristic {heuristic}")
    assert result.updates > result.iterations / 2
    for k in range(1, len(steps)):
        (t, z), stale, _ = steps[k]
        (last_t, last_z), (old_t, old_z), (dt, dz) = steps[k - 1]
        if result.history[k + 1].factorizations:
            continue
        cuts = np.array([-dt / last_t, -dz / last_z])
        first = []
        if heuristic == "h1":
            first = [cut.argmax() for cut in cuts if cut.max() > 0.98]
        if heuristic == "h2":
            error = np.abs(old_z / old_t - z / t) / (z / t)
            first = [i for i in np.argsort(-error) if cuts[:, i].max() > 0.98]
        farthest = np.argsort(-np.hypot(t - old_t, z - old_z))
        expected = list(dict.fromkeys([*first, *farthest]))[:3]
        changed = np.flatnonzero((stale[0] != old_t) | (stale[1] != old_z))
        assert sorted(expected) == list(changed)


@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_one_application_of_the_corrected_factors_solves_the_system(monkeypatch, route):
    qp, _ = oracle.planted(3, "definite", n=20, m=12)
    if route == "schur":
        qp = qp._replace(P=np.diag(qp.P.diagonal()))
    errors, solve = [], CorrectedInverse.solve

    def watched(self, rhs):
        x, blocks = solve(self, rhs), self.blocks
        entries = gather(blocks.values), (gather(blocks.row + blocks.first), gather(blocks.column))
        if self.context.stats.rank:
            errors.append((self.context.stats.rank, sp.csr_matrix(entries), gather(x), gather(rhs)))
        return x

    monkeypatch.setattr(CorrectedInverse, "solve", watched)
    preconditioner = "updated" if route == "schur" else "direct"
    result = solve_qp(*qp, method="modified_newton", preconditioner=preconditioner, max_iter=8)
    assert result.route == route
    assert max(rank for rank, *_ in errors) > 2  # the changes add up
    for _, K, x, rhs in errors:
        assert np.linalg.norm(K @ x - rhs) <= 1e-5 * np.linalg.norm(rhs)


@pytest.mark.parametrize("corrections", [0, 2, 7])
def test_the_count_rule(corrections):
    result = modified(cvxqp(), f"-qp_modified_refresh count -qp_modified_corrections {corrections}")
    factored = [line.iteration for line in result.history[1:] if line.factorizations]
    assert factored == list(range(1, result.iterations + 1, corrections + 1))


@pytest.mark.parametrize(
    "options", ["-qp_modified_rank 0", "-qp_modified_rank 100000", "-qp_modified_centring norm"]
)
def test_other_settings(options):
    assert modified(cvxqp(), options).objective == pytest.approx(1.1590718e4)  # as CVXQP1_S


def test_an_unsafe_correction_gives_way_to_fresh_factors(monkeypatch):
    def unsafe(self, changes):
        raise FactorizationError("the low-rank correction is not safe")

    monkeypatch.setattr(DiagonalWoodbury, "_invert", unsafe)
    result = modified(cvxqp())
    assert result.updates == 0 and result.factorizations > result.iterations


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"preconditioner": "exact"}, "only the diagonal of P"),
        ({"preconditioner": "updated"}, "only the diagonal of P"),
        ({"formulation": "unreduced"}, "runs none"),
        ({"formulation": "unreduced_symmetric"}, "runs none"),
        ({"options": "-ksp_type gmres"}, "no Krylov"),
        ({"options": "-pc_kkt_update_rank 5"}, "qp_modified_"),
        ({"options": "-qp_modified_rank -1"}, "-qp_modified_rank cannot be"),
        ({"options": "-qp_modified_heuristic h3"}, "h2, h1, none"),
        ({"options": "-qp_potential_weight 1", "method": METHODS[0]}, "greater than 1"),
    ],
)
def test_refusals(settings, reason):
    with pytest.raises(InputError, match=reason):
        solve_qp(*cvxqp(), **{"method": "modified_newton"} | settings)


def test_a_refused_update_can_be_taken_back():
    qp = oracle.whole(np.eye(2), [1, -1], [[1, 1]], [1], [2], lb=[0, 0])
    with Solver(qp._asdict(), method="modified_newton", preconditioner="exact") as solver:
        solver.solve()
        solver.update(P=[[2, 1], [1, 2]])
        for _ in range(2):
            with pytest.raises(InputError, match="only the diagonal of P"):
                solver.solve()
        solver.update(P=qp.P)
        oracle.check_optimal(qp, solver.solve())
