"""AutoPC on one matrix after another."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY, system
from steering import controller, iterate_first
from support import WORLD, make_solver, solve, stats, to_mat

pytestmark = pytest.mark.parallel


class Loop:
    """One KSP, whose matrix is refilled in place while the pattern holds."""

    def __init__(self, options="", method="fgmres"):
        self.K, self._settings = None, (method, f"-ksp_rtol 1e-8 -ksp_gmres_restart 200 {options}")

    def solve(self, K, b=None):
        K, last = sp.csr_matrix(K).sorted_indices(), self.K
        if last is None:
            self.solver = make_solver(to_mat(K), "AutoPC", *self._settings)
        elif not np.array_equal(K.indices, last.indices):
            self.solver.setOperators(to_mat(K))
        elif not np.array_equal(K.data, last.data):
            mat = self.solver.getOperators()[0]
            rows = K[slice(*mat.getOwnershipRange())]
            mat.setValuesCSR(rows.indptr, rows.indices, rows.data)
            mat.assemble()
        self.K, b = K, K @ np.cos(np.arange(K.shape[0])) if b is None else b
        self.x = solve(self.solver, b)
        assert self.solver.getConvergedReason() > 0
        assert np.linalg.norm(K @ self.x - b) <= 2e-8 * np.linalg.norm(b)
        return self.solver.its

    @property
    def counts(self):
        return stats(self.solver).factorizations, stats(self.solver).updates


def drifted(name, amount, constraints=False):
    """H's diagonal grows, and perhaps A's rows are stretched, by about that share."""
    made = system(name)
    (m, n), H = made.A.shape, sp.csr_matrix(made.H)
    H = H + sp.diags(amount * H.diagonal() * np.linspace(0, 0.1, n))
    rows = sp.diags(1 + constraints * amount * np.linspace(0, 1, m))
    return made._replace(H=H, A=rows @ made.A).matrix()


@pytest.mark.parametrize(
    ("name", "strategy"),
    [
        ("beam3d", "direct"),
        ("vortex3d", "direct"),
        ("beam3d", "block"),
        ("mortar3d", "block"),
        ("aquifer3d", "constraint"),
        ("control3d", "constraint"),
    ],
)
def test_a_slow_drift_of_h_and_a_is_served_by_few_builds(name, strategy):
    loop = Loop(f"-pc_kkt_strategy {strategy}")
    iterations = [loop.solve(drifted(name, 1e-4 * k, True)) for k in range(8)]
    assert sum(loop.counts) == 8 and loop.counts[0] <= 2
    assert iterations[-1] <= 3  # each has the same solution, which the guess holds


@pytest.mark.parametrize("method", ["gmres", "bcgs", "minres", "SQMR", "gcr", "RecycledGCR"])
def test_other_krylov_methods_reuse_too(monkeypatch, method):
    monkeypatch.setenv(*NO_MEMORY)
    loop = Loop("-ksp_rtol 1e-12", method)
    for k in range(3):
        loop.solve(drifted("stabilised3d", 1e-3 * k))
    assert loop.counts == (1, 2)


def test_preonly_always_gets_the_present_matrix():
    loop = Loop(method="preonly")
    for k in range(3):
        loop.solve(drifted("beam3d", 1e-4 * k))
    assert loop.counts == (3, 0)


def test_a_factor_does_not_crowd_out_its_successor(monkeypatch):
    loop = Loop(method="preonly")
    loop.solve(drifted("beam3d", 0))
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "0")  # the factor has taken all there was
    loop.solve(drifted("beam3d", 30) + sp.eye(loop.K.shape[0], k=7) * 1e-9)
    assert stats(loop.solver).strategy == "direct"


def test_a_rebuild_keeps_the_ordering():
    loop, analysed = Loop("-pc_kkt_strategy direct"), []
    for amount in 0, 30, 1:
        assert loop.solve(drifted("beam3d", amount)) == 1
        ((_, inner),) = controller(loop.solver).resources.solvers
        analysed.append(vars(inner).get("_mumps") or inner._ksp)
    assert loop.counts == (3, 0) and analysed[0] is analysed[1] is analysed[2]


def test_new_units_need_no_rebuild():
    loop, K = Loop("-pc_kkt_strategy direct"), system("beam3d").matrix()
    units = sp.diags(10 ** np.random.default_rng(0).uniform(-1, 1, K.shape[0]))
    loop.solve(K)
    assert loop.solve(units @ K @ units) <= 2 and loop.counts == (1, 1)


def test_a_solve_that_overruns_gets_a_fresh_preconditioner(monkeypatch):
    monkeypatch.setattr("petsc_kktpc.linalg.selection.drift.Probe.drift", lambda *_: (1e-6, None))
    loop = Loop("-pc_kkt_strategy direct")
    loop.solve(drifted("beam3d", 0))
    assert 5 < loop.solve(drifted("beam3d", 30), np.ones(loop.K.shape[0])) < 12
    assert loop.counts == (2, 1) and stats(loop.solver).fallbacks == 0


@pytest.mark.parametrize("change", ["skew", "pattern", "fixed"])
def test_a_new_structure_is_noticed_and_announced(capfd, change):
    loop, K = Loop("-pc_kkt_monitor"), system("stabilised3d").matrix()
    loop.solve(K)
    loop.solve(K * 1.001)
    n, later = system("stabilised3d").H.shape[0], K.copy()
    if change == "skew":
        later[:n, :n] = K[:n, :n] + 1e-3 * sp.triu(K[:n, :n], 1)
    elif change == "pattern":
        later = K + 1e-9 * K @ K
    else:
        row = np.diff(K.indptr)[:n].argmax()
        entries = slice(*K.indptr[row : row + 2])
        later.data[entries] = K.indices[entries] == row
    plan = controller(loop.solver).plan
    loop.solve(later)
    assert loop.counts == (2, 1) and controller(loop.solver).plan is not plan
    if WORLD.rank == 0:
        decisions = [line.split()[1] for line in capfd.readouterr().out.splitlines()]
        assert decisions == ["build", "reuse", "build"]


def test_smooth_right_hand_sides_take_ever_fewer_iterations(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)
    loop, K = Loop(), system("cavity3d").matrix()
    places = np.random.default_rng(0).uniform(0, 3, K.shape[0])
    iterations = [loop.solve(K, K @ np.sin(places * (1 + 0.05 * k))) for k in range(8)]
    assert iterations[-1] < iterations[0] / 3


def test_guesses_do_not_let_a_null_space_grow():
    loop, made = Loop("-pc_kkt_strategy direct"), system("sinkers2d")
    (m, n), sizes = made.A.shape, []
    for k in range(40):
        H = made.H * (1 + 0.01 * k) + sp.diags(made.H.diagonal() * 0.001 * k)
        b = np.r_[np.cos(np.arange(n) + 0.1 * k), np.zeros(m)]
        loop.solve(made._replace(H=H).matrix(), b)
        sizes.append(np.abs(loop.x).max())
    assert max(sizes) < 30 * sizes[0] and loop.counts[1] > 5


def test_many_right_hand_sides_earn_a_factorisation():
    iterate_first()
    loop, K, strategies = Loop(), system("cavity3d", 0.1).matrix(), []
    for seed in range(12):
        loop.solve(K, K @ np.random.default_rng(seed).normal(size=K.shape[0]))
        strategies.append(stats(loop.solver).strategy)
    assert strategies[:2] == ["two_level"] * 2 and strategies[-1] == "direct"
    assert stats(loop.solver).fallbacks == 0


def test_decisions_repeat():
    def decisions():
        loop = Loop()
        return [(loop.solve(drifted("vortex3d", 0.3 * k**2)), loop.counts) for k in range(8)]

    first = decisions()
    assert first == decisions() and min(first[-1][1]) > 1
