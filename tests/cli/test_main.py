import subprocess
import sys

import pytest
from support import kktpc, run

import petsc_kktpc
from petsc_kktpc.cli import COMMANDS, main
from petsc_kktpc.gallery import build, names
from petsc_kktpc.io import read_problem


def test_help_needs_no_heavy_import():
    code = (
        "import sys; from petsc_kktpc.cli import main; main(['--help']);"
        "sys.exit(sorted({'numpy', 'scipy', 'petsc4py', 'mpi4py'} & set(sys.modules)) or 0)"
    )
    done = run([sys.executable, "-c", code])
    assert done.returncode == 0, done.stderr
    assert all(name in done.stdout for name in COMMANDS)


def test_version_prints_once_under_mpi():
    assert kktpc("--version", ranks=2).stdout == f"kktpc {petsc_kktpc.__version__}\n"


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("resolve", "invalid choice"),
        ("solve", "FILE"),
        ("solve p.mps --max-iter many", "--max-iter"),
        ("gallery YAO", "-o YAO.mat"),
        ("gallery --size 3", "name the problem"),
        ("gallery CVXPQ1 -o p.mat", "CVXQP1"),
        ("gallery YAO --size 0 -o p.mat", "size"),
        ("gallery YAO --size 9 -o p.txt", ".mps"),
        ("gallery YAO -o absent/p.mat", "no folder"),
    ],
)
def test_bad_arguments_get_one_line(line, cause, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    assert main(line.split()) == 2
    (message,) = capsys.readouterr().err.splitlines()
    assert cause in message
    assert not list(tmp_path.iterdir())


def test_gallery_lists_and_writes(tmp_path, capsys):
    assert main(["gallery"]) == 0
    assert tuple(capsys.readouterr().out.split()) == names()
    assert main(["gallery", "cvxqp1", "--size", "40", "-o", str(tmp_path / "p.qps.gz")]) == 0
    assert (read_problem(tmp_path / "p.qps.gz").P != build("CVXQP1", 40).P).nnz == 0


def test_doctor_reports_this_petsc():
    from petsc4py import PETSc

    from petsc_kktpc.runtime.capabilities import has_factor_package, has_preconditioner
    from petsc_kktpc.runtime.kernels import why_not_compiled

    done = kktpc("doctor")
    rows = {line[:15].strip(): line[15:] for line in done.stdout.splitlines()}
    assert done.returncode == 0 and rows["test solve"].startswith("optimal")
    assert rows["PETSc"].startswith(".".join(map(str, PETSc.Sys.getVersion())))
    assert rows["compiled loop"].startswith("no" if why_not_compiled() else "yes")
    present = {name: has_factor_package(name.lower()) for name in ("CHOLMOD", "MUMPS")}
    for name, found in (present | {"hypre": has_preconditioner("hypre")}).items():
        assert rows[name].startswith("yes" if found else "missing")


@pytest.mark.parametrize(("command", "advice"), [("doctor", "conda"), ("solve p.mps", "doctor")])
def test_a_missing_petsc_is_explained(command, advice):
    code = (
        "import sys; sys.modules['petsc4py'] = None;"
        "from petsc_kktpc.cli import main; sys.exit(main())"
    )
    done = run([sys.executable, "-c", code, *command.split()])
    assert done.returncode == 1 and advice in done.stdout + done.stderr
    assert "Traceback" not in done.stderr


def test_a_failure_on_one_rank_ends_the_job():
    code = """
import sys
from petsc_kktpc.cli import outcome, session
outcome.PATIENCE = 0.2
def command():
    ranks = session.start([])
    if ranks.rank == 1:
        raise MemoryError
    return ranks.sum(0)
sys.exit(outcome.guarded(command))
"""
    done = run([sys.executable, "-c", code], ranks=2, timeout=60)
    assert done.returncode == 1 and "rank 1: error: out of memory" in done.stderr


def test_a_closed_pipe_is_silent():
    command = [sys.executable, "-m", "petsc_kktpc", "gallery", "YAO", "--size", "9000", "-o", "-"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 1
