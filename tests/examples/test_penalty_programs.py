"""Whole programs that solve penalty systems: the example, and one in C."""

import re
import shutil
import sys
from pathlib import Path

import numpy as np
import petsc4py
import pytest
from scipy.optimize import minimize
from support import ROOT, run


def figures(done, name):
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return [float(word) for word in re.findall(rf"\b{name} ([-+.\w]+)", done.stdout)]


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_penalty_method_reaches_the_constrained_optimum(ranks):
    c = 3 * np.sin(0.3 * np.arange(10))

    def eliminated(even):
        x = np.column_stack([even, c - even]).ravel()
        return np.cosh(x).sum() + (np.diff(x) ** 2).sum() / 2

    done = run([sys.executable, ROOT / "examples/penalty_method.py", "-m", 10], ranks)
    assert figures(done, "D")[-1] == 1e-10
    assert figures(done, "infeasibility")[-1] < 1e-9
    assert figures(done, "objective")[-1] == pytest.approx(minimize(eliminated, c / 2).fun, 1e-9)


@pytest.mark.parametrize("ranks", [1, 2])
def test_a_script_may_leave_its_solver_to_be_destroyed_at_exit(ranks):
    script = (
        "import numpy as np; from penalty_support import *; from support import solve\n"
        "solver = penalty_solver(operator(np.eye(4), np.eye(2, 4), 1e-8))\n"
        "print(f'last {solve(solver, np.ones(4))[-1]:.1f}')"
    )
    done = run([sys.executable, "-c", script], ranks, cwd=ROOT / "tests")
    assert "last 1.0" in done.stdout and done.returncode == 0, done.stderr[-4000:]


@pytest.fixture(scope="module")
def c_program(tmp_path_factory):
    if not all(map(shutil.which, ("make", "mpicc", "pkg-config"))):
        pytest.skip("building a C program takes make, mpicc and pkg-config")
    folder = tmp_path_factory.mktemp("build")
    for path in (ROOT / "examples/Makefile", Path(__file__).with_name("penalty_parts.c")):
        shutil.copy(path, folder)
    done = run(["make", "penalty_parts"], cwd=folder)
    assert done.returncode == 0, done.stderr
    return folder / "penalty_parts"


@pytest.mark.parametrize(
    ("ranks", "name"), [(1, "penalty"), (2, "penalty"), (3, "penalty"), (1, "penalty_petsc_cg")]
)
def test_c_program_attaches_the_parts(c_program, ranks, name):
    words = ["-python", "-options_file", ROOT / f"options/{name}.opts", "-ksp_view"]
    done = run([c_program, *words], ranks, env={"PETSC_DIR": petsc4py.get_config()["PETSC_DIR"]})
    first, second = figures(done, "error")
    assert first < 1e-9 and second < 1e-6  # b itself is rounded at eps / D
    assert "factorizations: 2," in done.stdout
    assert "40 primal and 20 dual unknowns, from the penalty operator" in done.stdout
