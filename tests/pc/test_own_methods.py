"""Methods that a user registers, written with public names alone."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import run_auto, system
from scipy.sparse.linalg import splu
from support import error_text, gather, make_solver, to_mat

import petsc_kktpc
from petsc_kktpc import InputError, Method, Solver, gallery, register

pytestmark = pytest.mark.parallel


class SuperLU(Method):
    """Every rank factors all of K. It claims that many streamed entries for that."""

    name = "superlu"

    def __init__(self, claim=0.0):
        self._claim, self.builds = claim, 0

    def applies(self, system, needs):
        return "it takes any matrix"

    def estimate(self, system, needs):
        return self.Estimate(setup=self.Work(streamed=self._claim))

    def build(self, system, needs, resources):
        self.builds += 1
        mat = system.K.mat
        rows = sp.csr_matrix(mat.getValuesCSR()[::-1], (mat.local_size[0], mat.size[1]))
        lu = splu(sp.vstack(mat.comm.tompi4py().allgather(rows)).tocsc())
        mine = slice(*mat.getOwnershipRange())
        return self.Preconditioner(lambda rhs, flag: lu.solve(gather(rhs), "NT"[flag])[mine])


class Useless(SuperLU):
    name = "useless"

    def build(self, system, needs, resources):
        return self.Preconditioner(lambda rhs, _: rhs.copy())


class Broken(SuperLU):
    name = "broken"

    def build(self, system, needs, resources):
        raise petsc_kktpc.FactorizationError("it cannot be built")


@pytest.fixture
def K():
    return system("beam3d", 0.01).matrix()


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
@pytest.mark.parametrize(("claim", "strategy"), [(0, "superlu"), (1e12, "direct")])
def test_it_is_chosen_if_it_is_the_cheapest(K, claim, strategy, method):
    own = register(SuperLU(claim))
    run = run_auto(K, ksp=method)
    assert (run.strategy, own.builds) == (strategy, claim == 0) and run.iterations <= 3


def test_its_name_pins_it(K):
    register(SuperLU(1e12))
    run = run_auto(K, "-pc_kkt_strategy superlu")
    assert (run.strategy, run.iterations) == ("superlu", 1)
    assert run.pins == "-pc_kkt_strategy superlu"


@pytest.mark.parametrize("method", ["fgmres", "gmres"])
@pytest.mark.parametrize("kind", [Useless, Broken])
def test_a_bad_one_is_given_up(K, kind, method):
    assert register(kind) is kind
    run = run_auto(K, ksp=method)
    assert (run.strategy, run.abandoned) == ("direct", [kind.name]) and run.iterations < 60


def test_a_second_of_the_same_name_replaces_the_first(K):
    first, second = register(SuperLU()), register(SuperLU(1))
    run_auto(K)
    assert (first.builds, second.builds) == (0, 1)


@pytest.mark.parametrize("name", [None, 3, "", "Two", "two words", "auto", "direct", "block"])
def test_a_bad_name_is_refused(name):
    with pytest.raises(InputError, match="name"):
        register(type("Bad", (SuperLU,), {"name": name}))


@pytest.mark.parametrize("thing", [object, "superlu", None])
def test_only_a_method_is_taken(thing):
    with pytest.raises(TypeError, match="Method"):
        register(thing)


@pytest.mark.parametrize("missing", ["applies", "estimate", "build"])
def test_a_missing_step_is_named(K, missing):
    register(type("Partial", (SuperLU,), {missing: getattr(Method, missing)}))
    with pytest.raises(Exception) as caught:
        make_solver(to_mat(K), "AutoPC", "fgmres").setUp()
    assert f"Partial has no method {missing}" in error_text(caught.value)


@pytest.mark.parametrize("name", ["superlu", "never"])
def test_nothing_is_left_of_other_tests_or_of_docstrings(name):
    with pytest.raises(InputError, match=name):
        petsc_kktpc.AutoPC(strategy=name)


def solved_with(own):
    problem = gallery.build("CVXQP1", 100)
    usual = Solver(problem).solve()
    register(own)
    result = Solver(problem).solve()
    assert result.status == "optimal" and np.isclose(result.objective, usual.objective, 1e-7)
    return result


@pytest.mark.parametrize("suits", [True, False])
def test_the_qp_solver_takes_it_if_it_suits(suits):
    own = SuperLU()
    own.suits_barrier = suits
    result = solved_with(own)
    assert (result.preconditioner == "superlu") == suits == (own.builds > 3)


@pytest.mark.parametrize("kind", [Useless, Broken])
def test_the_qp_solver_gives_a_bad_one_up(kind):
    own = kind()
    own.suits_barrier = True
    assert solved_with(own).preconditioner != own.name
