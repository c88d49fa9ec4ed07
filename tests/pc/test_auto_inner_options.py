"""An inner option tunes its solver, changes no choice, and counts as used only if it was read."""

import sys

import pytest
from auto_support import NO_MEMORY, run_auto, system
from steering import iterate_first
from support import HAS_MUMPS, ROOT, make_solver, run, to_mat

from petsc_kktpc.runtime.capabilities import has_preconditioner

needs_hypre = pytest.mark.skipif(not has_preconditioner("hypre"), reason="needs hypre")
HYPRE = "-kkt_primal_pc_hypre_boomeramg_"


@pytest.mark.parametrize(
    "option",
    ["-kkt_factor_mat_cholmod_print 0", "-kkt_primal_ksp_max_it 7", "-kkt_schur_ksp_rtol 0.1"],
)
@pytest.mark.parametrize("name", ["cavity3d", "aquifer3d"])
@pytest.mark.parametrize("iterates", [False, True])
def test_an_option_that_names_no_type_changes_no_choice(iterates, name, option):
    if iterates:
        iterate_first(factor=30)
    plain, tuned = (run_auto(system(name).matrix(), given) for given in ("", option))
    assert (plain.strategy != "direct") == iterates
    assert (tuned.method, tuned.iterations) == (plain.method, plain.iterations)


@pytest.mark.parametrize(
    ("strategy", "right"),
    [
        pytest.param("block", HYPRE + "strong_threshold", marks=needs_hypre),
        pytest.param(
            "direct",
            "-kkt_factor_mat_mumps_cntl_1",
            marks=pytest.mark.skipif(not HAS_MUMPS, reason="needs MUMPS"),
        ),
    ],
)
def test_only_a_misspelt_option_is_left(strategy, right):
    wrong = right.replace("_pc_", "_cp_").replace("_mat_", "_mta_")
    words = ["-options_file", ROOT / "options/auto.opts", "-pc_kkt_strategy", strategy, "-size", 8]
    words += [right, 0.3, wrong, 0.3, "-options_left"]
    done = run([sys.executable, ROOT / "examples/stokes3d.py", *words])
    left = [line for line in done.stdout.splitlines() if line.startswith("Option left")]
    assert done.returncode == 0 and len(left) == 1 and wrong in left[0]


@needs_hypre
def test_hypres_smoother_for_all_directions_wins(monkeypatch, capfd):
    monkeypatch.setenv(*NO_MEMORY)
    K = system("cavity3d").matrix()
    solver = make_solver(to_mat(K), "AutoPC", "fgmres", HYPRE + "relax_type_all Chebyshev")
    run_auto(K, solver=solver)
    solver.view()
    shown = capfd.readouterr().out.partition("PC Object: (kkt_primal_)")[2].partition("KSP Obj")[0]
    smoothers = [line.split()[-1] for line in shown.splitlines() if "Relax " in line]
    assert smoothers[:2] == ["Chebyshev"] * 2
