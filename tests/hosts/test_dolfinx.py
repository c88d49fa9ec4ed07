"""AutoPC inside DOLFINx, which has to reproduce known solutions in each layout of the matrix."""

import json
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from support import run

# Debian 12's DOLFINx 0.5 has no such module, and a LinearProblem that knows only mixed elements.
if not (find_spec("dolfinx") and find_spec("basix.ufl")):
    pytest.skip("needs a current DOLFINx", allow_module_level=True)


@pytest.fixture(scope="module", params=[1, 2], ids=["1 rank", "2 ranks"])
def results(request):
    script = Path(__file__).with_name("dolfinx_problems.py")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("KKTPC_MAX_FACTOR_BYTES", "1000")  # systems this small would be factored
        done = run([sys.executable, "-m", "mpi4py", script], request.param)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return request.param, json.loads(done.stdout.splitlines()[-1])


@pytest.mark.parametrize("layout", ["mixed", "blocked", "nested"])
@pytest.mark.parametrize(
    ("physics", "strategy"), [("stokes", "two_level"), ("poisson", "constraint")]
)
def test_the_exact_solution_is_found_by_iterating(results, physics, strategy, layout):
    ranks, solves = results
    found = solves[f"{physics}, {layout}"]
    assembled = "seqaij" if ranks == 1 else "mpiaij"
    assert found["matrix"] == ("nest" if layout == "nested" else assembled)
    assert (found["strategy"], found["fallbacks"]) == (strategy, 0)
    assert found["reason"] > 0
    assert found["iterations"] <= 50
    primal_error, dual_error = found["errors"]
    assert primal_error < 1e-6
    assert dual_error < 1e-4


@pytest.mark.parametrize("ranks", [1, 2])
def test_its_numbering_shows_the_structure_of_hard_systems(ranks):
    script = Path(__file__).with_name("dolfinx_physics.py")
    done = run([sys.executable, "-m", "mpi4py", script], ranks)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    for strategy, found in json.loads(done.stdout.splitlines()[-1]).items():
        assert found["iterations"] <= 35 and not found["fallbacks"], strategy
        assert max(found["errors"]) < 1e-5, strategy
