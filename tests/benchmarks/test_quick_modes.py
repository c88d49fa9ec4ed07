"""Each table's quick mode gives right answers. Times are not judged."""

import json
import os
import shutil
import subprocess
import sys
from importlib.util import find_spec

import pytest
from petsc4py import PETSc
from support import HAS_MUMPS, ROOT

from benchmarks.qp.public_sets import optima
from benchmarks.saddle.tutorials import find_sources
from petsc_kktpc.runtime.capabilities import has_preconditioner


def command(name, *options):
    words = [sys.executable, "-m", f"benchmarks.{name}", *map(str, options)]
    # os.environ lacks what MPI has set in this process, which would stop a child's mpirun.
    return subprocess.run(
        words, cwd=ROOT, env=os.environ, capture_output=True, text=True, timeout=300
    )


@pytest.fixture
def quick(tmp_path):
    def tables(name, *options):
        path = tmp_path / f"{name.partition('.')[2]}.json"
        done = command(name, "--quick", "--threads", 1, "--json", path, *options)
        assert done.returncode == 0, done.stdout + done.stderr
        content = json.loads(path.read_text())
        assert content["hardware"] in done.stdout and "|---|" in done.stdout
        return content["tables"]

    return tables


def assert_same_optimum(rows, tolerance=1e-6):
    assert rows
    for row in rows:
        values = [run["objective"] for run in row["runs"].values()]
        assert values == pytest.approx([values[0]] * len(values), rel=tolerance, abs=tolerance)
        assert all(run["right"] and run["peak_mb"] > 10 for run in row["runs"].values())


def assert_draws(source, picture, folder):
    if find_spec("matplotlib"):
        option = "--" + source.replace("_", "-")
        done = command("plots", option, folder / f"{source}.json", "--output", folder)
        assert done.returncode == 0, done.stderr
        assert (folder / picture).read_bytes().startswith(b"\x89PNG")


def test_dense_set(quick, tmp_path):
    tables = quick("qp.dense_set")
    assert_same_optimum(tables["solves"])
    for row in tables["solves"]:
        assert row["runs"]["seed_only"]["factorizations"] < row["runs"]["exact"]["factorizations"]
    if find_spec("sksparse"):
        assert [row["cholmod"]["right"] for row in tables["factorizations"]] == [True, True]
    assert_draws("dense_set", "updating.png", tmp_path)


def test_applications(quick):
    assert_same_optimum(quick("qp.applications")["solves"], 1e-5)


def test_auto_choice(quick):
    rows = quick("qp.auto_choice")["solves"]
    assert_same_optimum(rows)
    assert all(list(row["runs"]) == ["auto", "exact", "updated", "direct"] for row in rows)


def test_sequences(quick):
    tables = quick("linear.sequences", "--tolerance", 1e-7, "--first", 2, "--systems", 3)
    for (row,) in tables["dense"], tables["sparse"]:
        assert row["iterations"] == [2, 3, 4]
        runs = {name: run for name, run in row["runs"].items() if run}
        assert all(run["residual"] <= 1.01e-7 for run in runs.values())
        # The baseline is the same preconditioner, so a fair set-up takes as many iterations.
        for name in runs.keys() & {"fs_mumps", "fs_cholmod", "fs_petsc"}:
            assert runs[name]["steps"] <= 1.2 * runs["exact"]["steps"]


def test_single_saddle_point_systems(quick):
    pytest.importorskip("skfem")
    if not (HAS_MUMPS and has_preconditioner("hypre")):
        pytest.skip("the peers need MUMPS and hypre")
    rows = quick("saddle.single")["solves"]
    assert [len(row["runs"]) for row in rows] == [3, 3, 3, 2]
    for row in rows:  # an expert's set-up that took many iterations would be no fair peer
        assert all(run["right"] and run["iterations"] < 60 for run in row["runs"].values())


def test_the_set_from_physics(quick):
    pytest.importorskip("skfem")
    if not HAS_MUMPS:
        pytest.skip("the peer is MUMPS")
    rows = quick("saddle.single", "--set", "physics", "--contenders", "mumps")["solves"]
    assert [row["problem"] for row in rows] == ["folds2d", "duct3d", "alloy2d"]
    assert all(row["runs"]["mumps"]["right"] for row in rows)


def test_growth_beside_mumps(quick, tmp_path):
    pytest.importorskip("skfem")
    if not HAS_MUMPS:
        pytest.skip("the peer is MUMPS")
    rows = quick("saddle.growth", "--problems", "glacier3d", "alloy3d")["solves"]
    runs = [run for row in rows for run in row["runs"].values()]
    assert len(runs) == 8 and all(run["right"] for run in runs)
    assert all(0 <= run["added_mb"] < run["peak_mb"] for run in runs)
    (tmp_path / "growth.json").rename(tmp_path / "saddle_growth.json")
    assert_draws("saddle_growth", "physics.png", tmp_path)


def test_prices(quick):
    pytest.importorskip("skfem")
    tables = quick("saddle.prices")
    assert len(tables["prices"]) == 6 and all(row["predicted"][0] > 0 for row in tables["prices"])
    assert any(row["best"] > 0 for row in tables["rates"])


def test_sequences_of_saddle_point_systems(quick, tmp_path):
    pytest.importorskip("skfem")
    if not (HAS_MUMPS and has_preconditioner("hypre")):
        pytest.skip("the peers need MUMPS and hypre")
    for row in quick("saddle.sequences")["solves"]:
        runs = row["runs"]
        assert all(run["right"] for run in runs.values()) and len(runs) == 4
        assert runs["mumps"]["iterations"] <= len(runs["mumps"]["solves"]) + 1
        assert runs["lagged"]["iterations"] > runs["mumps"]["iterations"]
    assert_draws("sequences", "sequences.png", tmp_path)


def test_petscs_own_tutorials(quick):
    if not (PETSc.Sys.getVersion()[:2] == (3, 18) and find_sources() and shutil.which("mpicc")):
        pytest.skip("needs mpicc and the sources of PETSc 3.18's tutorials")
    rows = quick("saddle.tutorials")["solves"]
    assert [len(row["runs"]) for row in rows] == [2, 3, 3]
    for row in rows:
        ours = row["runs"]["auto"]
        assert ours["right"] and ours["strategy"] and 0 < ours["iterations"] < 60
        assert 0 < ours["seconds"] < ours["whole_seconds"]


def test_maros_meszaros(quick, data, tmp_path):
    tables, published = quick("qp.maros_meszaros"), optima(data / "maros_meszaros")
    assert tables["totals"][0]["counts"]["solved"] == len(tables["solves"]) == 4
    for row in tables["solves"]:
        for run in row["runs"].values():
            assert run["objective"] == pytest.approx(published[row["problem"]], rel=1e-5)
            assert run["worst_error"] < 1e-3  # a multiplier with the wrong sign would show
    assert_draws("maros_meszaros", "scale.png", tmp_path)


def test_netlib(quick, data):
    ours = quick("qp.netlib")["totals"][0]
    assert ours == {"solver": "kktpc", "counts": {"right optimum": 2, "rightly infeasible": 2}}


def test_latency(quick):
    for row in quick("qp.latency", "--problems", "CVXQP1")["solves"]:
        assert row["runs"]["kktpc"]["worst_error"] < 1e-6
        for run in row["runs"].values():
            assert run["objective"] == pytest.approx(1.1590718e4)  # published, as CVXQP1_S


def test_growth(quick, tmp_path):
    runs = [row["run"] for row in quick("scale.growth")["solves"]]
    assert [run["unknowns"] for run in runs] == pytest.approx([400, 4000] * 3, rel=0.05)
    assert all(run["right"] for run in runs)
    assert_draws("growth", "scale.png", tmp_path)


def test_ranks(quick):
    tables = quick("scale.ranks")
    for row in tables["speed"]:
        assert row["inner"] == "products alone" or row["run"]["residual"] <= 1.01e-8
        assert len(row["run"]["rank_peak_mb"]) == row["ranks"]
    one, two = (row["runs"] for row in tables["counts"])
    assert one["control, direct"]["steps"] == two["control, direct"]["steps"]
    assert all(row["runs"]["multigrid"]["steps"] < 60 for row in tables["refinement"])
    counted = {row["method"]: row["run"] for row in tables["reductions"]}
    assert 3 <= counted["SQMR, direct"]["petsc"] <= 4  # PETSc 3.26 logs one more than 3.18
    assert 1 <= counted["RecycledGCR, direct"]["mpi4py"] <= 3
    assert counted["RecycledGCR, updated"]["mpi4py"] < 10


def test_spread(quick):
    tables = quick("scale.spread")
    assert all(run["right"] for row in tables["speed"] for run in row["runs"].values())
    assert [len(run["rank_peak_mb"]) for run in tables["memory"][0]["runs"].values()] == [1, 2]
    assert all(row["run"]["messages"] > 0 < row["run"]["reductions"] for row in tables["traffic"])


def test_an_unknown_problem_is_refused():
    done = command("qp.dense_set", "--problems", "NOPE")
    assert done.returncode == 2 and "NOPE" in done.stderr
