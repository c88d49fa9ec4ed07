"""The examples and other whole programs, run as a user would run them."""

import re
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import petsc4py
import pytest
from support import HAS_MUMPS, ROOT, run

import petsc_kktpc
from petsc_kktpc.runtime.capabilities import has_factor_package

EXAMPLES, HERE = ROOT / "examples", Path(__file__).parent
alone_and_in_parallel = pytest.mark.parametrize("ranks", [1, 2])


def options(name):
    return ["-options_file", ROOT / "options" / f"{name}.opts"]


def output(command, ranks=1, **keywords):
    done = run(command, ranks, **keywords)
    assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
    return done.stdout


def figures(text, name):
    found = [float(word) for word in re.findall(rf"\b{name} ([-+.\w]+)", text)]
    assert found, text
    return found


@pytest.fixture(scope="module")
def c_program(tmp_path_factory):
    if not all(map(shutil.which, ("make", "mpicc", "pkg-config"))):
        pytest.skip("building a C program takes make, mpicc and pkg-config")
    folder = tmp_path_factory.mktemp("build")
    for path in (EXAMPLES / "Makefile", EXAMPLES / "sequence.c", HERE / "recover.c"):
        shutil.copy(path, folder)
    output(["make", "sequence", "recover"], cwd=folder)
    # A PETSc from PyPI finds its own folder through this variable.
    env = {"PETSC_DIR": petsc4py.get_config()["PETSC_DIR"]}
    return lambda name, ranks, *words, runner=output: runner(
        [folder / name, "-python", *words], ranks, env=env
    )


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_c_program_that_never_mentions_us(c_program, ranks):
    assert "kktpc" not in (EXAMPLES / "sequence.c").read_text().lower()
    words = [*options("updated"), "-pc_kkt_refresh", "never", "-ksp_view"]
    text = c_program("sequence", ranks, *words)
    assert len(figures(text, "residual")) == 4
    assert max(figures(text, "residual")) <= 1e-9
    assert "factorizations: 1, updates: 3" in text
    assert "400 primal and 200 dual unknowns, from the diagonal's signs" in text
    if ranks > 1 and has_factor_package("cholmod"):
        assert re.search(r"^ {4,}CHOLMOD on the first rank", text, re.MULTILINE)
    else:
        assert re.search(r"^ {4,}KSP Object: \(kkt_factor_\)", text, re.MULTILINE)


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_c_program_attaches_the_split_and_outlives_a_nan(c_program, ranks):
    text = c_program("recover", ranks, *options("exact"), "-ksp_view")
    assert figures(text, "failures") == [0, ranks, 0]
    assert all(0 <= norm < 1e-12 for norm in figures(text, "residual")[::2])
    assert "6 primal and 6 dual unknowns, from an index set" in text


def test_c_program_is_told_the_cause_of_an_error(c_program):
    done = c_program("sequence", 1, *options("exact"), "-pc_kkt_primal_size", 601, runner=run)
    assert done.returncode != 0
    assert "InputError: -pc_kkt_primal_size is 601, but the matrix has 600 rows" in done.stderr


@pytest.mark.parametrize("name", ["exact", "projected_cg", "updated_gcr"])
def test_petscs_own_diagnostics(c_program, name):
    words = "-steps 1 -help -log_view -options_left -ksp_monitor_true_residual"
    text = c_program("sequence", 1, *options(name), *words.split(), "-kkt_factor_pc_type", "lu")
    assert "-pc_kkt_hessian <diagonal>" in text
    assert all(re.search(rf"^KKT{e} +[1-9]", text, re.M) for e in ("SetUp", "Factor", "Apply"))
    assert "There are no unused options" in text
    reported = figures(text, "unpreconditioned resid norm")
    assert reported == pytest.approx(figures(text, "true resid norm"), rel=1e-5, abs=1e-12)


@alone_and_in_parallel
def test_minimal(ranks):
    # It also leaves its solver to be destroyed at exit, which must not crash.
    text = output([sys.executable, EXAMPLES / "minimal.py"], ranks)
    assert figures(text, "residual")[0] <= 1e-9


@alone_and_in_parallel
@pytest.mark.parametrize(
    ("script", "library", "name"),
    [
        ("stokes", "skfem", "exact"),
        ("stokes", "skfem", "auto"),
        ("dolfinx_stokes", "dolfinx", "auto"),
    ],
)
def test_stokes_flow_is_poiseuilles(script, library, name, ranks):
    if not find_spec(library):
        pytest.skip(f"{library} is not installed")
    text = output([sys.executable, EXAMPLES / f"{script}.py", *options(name)], ranks)
    assert figures(text, "error")[0] < 1e-6


def test_the_ball_sinks_alike_on_one_rank_and_two():
    command = [sys.executable, EXAMPLES / "stokes3d.py", *options("auto"), "-ksp_view"]
    text = output(command) + output(command, 2)
    assert text.count("-pc_kkt_strategy block") == 2
    assert max(figures(text, r"iterations(?= \d)")) < 40
    factored = output([*command, "-pc_kkt_strategy", "direct"])
    assert figures(text, "speed") == pytest.approx(figures(factored, "speed") * 2, rel=1e-3)
    assert 0 < figures(text, "speed")[0] < 2 / 9 * 0.2**2  # Stokes's law, which has no walls


@alone_and_in_parallel
def test_newton_reuses_the_seed(ranks):
    text = output([sys.executable, EXAMPLES / "newton.py", *options("updated")], ranks)
    assert figures(text, "residual")[0] <= 1e-10
    assert figures(text, "updates") > figures(text, "factorizations")


@alone_and_in_parallel
def test_nonlinear_control_under_snes(ranks):
    command = [sys.executable, EXAMPLES / "reaction_control.py"]
    text = output([*command, *options("auto")], ranks)
    mumps = "-pc_type lu -pc_factor_mat_solver_type mumps -mat_mumps_icntl_14 500"
    by_lu = output([*command, *(mumps.split() if HAS_MUMPS else options("exact"))])
    assert figures(text, "cost") == pytest.approx(figures(by_lu, "cost"), rel=1e-6)
    assert figures(text, "updates")[0] > 0


@alone_and_in_parallel
def test_flow_under_ts(ranks):
    text = output([sys.executable, EXAMPLES / "vortices.py", *options("auto")], ranks)
    assert figures(text, "error")[0] < 0.01
    assert figures(text, "updates")[0] > 15


@alone_and_in_parallel
def test_a_users_method_is_chosen_where_it_applies(ranks):
    text = output([sys.executable, EXAMPLES / "own_method.py", "-ksp_rtol", 1e-10], ranks)
    assert ("strategy fourier, iterations 1," in text) == (ranks == 1)
    assert figures(text, "residual")[0] <= 1e-10


@pytest.mark.skipif(not find_spec("cvxpy"), reason="needs CVXPY")
def test_text_classifier(tmp_path):
    script = EXAMPLES / "text_classifier.py"
    (peer := tmp_path / "peer.py").write_text(script.read_text().replace("KKTPC()", "'CLARABEL'"))
    ours, theirs = (output([sys.executable, path, 2000]) for path in (script, peer))
    assert figures(ours, "objective") == pytest.approx(figures(theirs, "objective"), rel=1e-6)
    assert figures(ours, "accuracy")[0] > 0.85


@alone_and_in_parallel
def test_control(ranks):
    text = output([sys.executable, EXAMPLES / "control.py", *options("multigrid")], ranks)
    assert figures(text, "residual")[0] <= 1e-8


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_a_thousand_rebuilds_do_not_grow_memory():
    assert int(output([sys.executable, HERE / "host.py", "memory"])) < 2**20


@pytest.mark.skipif(sys.platform != "linux" or not find_spec("skfem"), reason="/proc and skfem")
def test_memory_stays_flat_over_500_systems():
    text = output([sys.executable, HERE / "host.py", "sequence"], env={"PYTHONPATH": str(ROOT)})
    assert max(map(int, text.split())) < 2**21


@pytest.mark.parametrize("ranks", [1, 2, 3])
def test_no_petsc_object_is_left_to_a_garbage_collector(ranks):
    text = output([sys.executable, HERE / "host.py", "objects", "-malloc_dump"], ranks)
    *_, before, after = map(int, text.split())
    assert 0 < after <= before


def test_import_leaves_petsc_and_the_command_line_alone():
    script = (
        "import sys, petsc_kktpc; assert 'petsc4py.PETSc' not in sys.modules\n"
        "petsc_kktpc.ConstraintPC; from petsc4py import PETSc\n"
        "assert not PETSc.Options().hasName('mine') and sys.argv[1:] == ['-mine']"
    )
    output([sys.executable, "-c", script, "-mine"])


def test_a_c_program_on_a_complex_petsc_is_told_why_each_type_fails():
    # Like a C host, atexit makes the object with no Python caller that could show the error.
    names = [name for name in petsc_kktpc.__all__ if name[-2:].isupper()]
    script = (
        "import atexit, petsc_kktpc; from petsc4py import PETSc\n"
        f"for name in {names}: atexit.register(getattr(petsc_kktpc, name))\n"
        "PETSc.ScalarType = complex"
    )
    told = "petsc_kktpc: InputError: this PETSc's scalars are complex128"
    assert run([sys.executable, "-c", script]).stderr.count(told) == len(names) >= 10
