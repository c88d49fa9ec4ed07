"""The answers are checked against what PETSc does when it is simply told to use the thing."""

import sys

import numpy as np
import pytest
from petsc4py import PETSc
from support import kkt, make_solver, random_blocks, run, solve, stats, to_mat

from petsc_kktpc.runtime import capabilities
from petsc_kktpc.runtime.capabilities import has_factor_package, has_ordering, has_preconditioner
from petsc_kktpc.runtime.orderings import has_minimum_degree


def works(options):
    mat = to_mat([[2, 1], [1, 2]])
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    try:
        make_solver(mat, "cholesky", "preonly", options, prefix="trial_").setUp()
    except PETSc.Error:
        return False
    return True


@pytest.mark.parametrize("name", ["petsc", "cholmod", "mumps", "suitesparse", "absent"])
def test_factor_packages(name):
    assert has_factor_package(name) == works(f"-pc_factor_mat_solver_type {name}")


@pytest.mark.parametrize("name", ["nd", "amd", "absent"])
def test_orderings(name):
    options = f"-pc_factor_mat_solver_type petsc -pc_factor_mat_ordering_type {name}"
    assert has_ordering(name) == works(options)


@pytest.mark.parametrize("name", ["jacobi", "hypre", "absent"])
def test_preconditioners(name):
    assert has_preconditioner(name) == works(f"-pc_type {name}")


def test_cholmod_is_the_default_wherever_it_works():
    if not works("-pc_factor_mat_solver_type cholmod"):
        pytest.skip("this PETSc has no CHOLMOD")
    solver = make_solver(to_mat(kkt(*random_blocks(0))))
    solve(solver, np.ones(20))
    assert stats(solver).backend.startswith("CHOLMOD")


def test_the_cost_model_finds_amd_wherever_petsc_has_it():
    assert has_minimum_degree() or not has_ordering("amd")


def test_without_c_symbols_the_list_of_packages_serves(monkeypatch):
    questions = [
        (has_factor_package, "petsc"),
        (has_factor_package, "cholmod"),
        (has_factor_package, "mumps"),
        (has_ordering, "amd"),
        (has_preconditioner, "hypre"),
    ]
    answers = [ask(name) for ask, name in questions]
    monkeypatch.setattr(capabilities, "native_function", lambda name: None)
    assert [ask.__wrapped__(name) for ask, name in questions] == answers


@pytest.mark.parametrize("ranks", [1, 2])
def test_one_rank_may_ask_first_of_all_and_in_silence(ranks):
    script = """
import petsc4py
petsc4py.init(["test", "-mat_view", "-options_left", "0"])
from petsc4py import PETSc
from petsc_kktpc.runtime.capabilities import *
PETSc.Sys.pushErrorHandler("abort")
if PETSc.COMM_WORLD.rank == 0:
    asks = {has_preconditioner: "jacobi", has_ordering: "nd", has_factor_package: "petsc"}
    assert all(ask(name) and not ask("absent") for ask, name in asks.items())
"""
    done = run([sys.executable, "-c", script], ranks, timeout=60)
    assert (done.returncode, done.stdout) == (0, ""), done.stderr
    assert "PETSC ERROR" not in done.stderr
