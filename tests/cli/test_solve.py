import json
import signal
import subprocess
import sys
from dataclasses import fields

import numpy as np
import pytest
from support import kktpc

from petsc_kktpc import Result, write_problem
from petsc_kktpc.cli.outputs import write_json
from petsc_kktpc.gallery import build

# maximise 10 + 4x + 4y - x² - y²  with  x + y ≤ 2  and  x, y ≥ 0: 16 at (1, 1).
MODEL = """NAME bowl
OBJSENSE
 MAX
ROWS
 N gain
 L sum
COLUMNS
 x gain 4 sum 1
 y gain 4 sum 1
RHS
 rhs gain -10 sum 2
{bounds}QUADOBJ
 x x -2
 y y -2
ENDATA
"""
COMMAND = [sys.executable, "-m", "petsc_kktpc", "solve"]


def model(folder, *bounds):
    section = "".join(f"{line}\n" for line in ("BOUNDS", *bounds)) if bounds else ""
    (folder / "bowl.qps").write_text(MODEL.format(bounds=section))
    return folder / "bowl.qps"


@pytest.fixture
def cvxqp(tmp_path):
    write_problem(build("CVXQP1", 100), tmp_path / "cvxqp.mat")
    return tmp_path / "cvxqp.mat"


@pytest.mark.parametrize("ranks", [1, 2])
def test_objective_has_the_sense_and_constant_of_the_file(tmp_path, ranks):
    output, picture = tmp_path / "out.json", tmp_path / "out.png"
    done = kktpc("solve", model(tmp_path), "--json", output, "--plot", picture, ranks=ranks)
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("status ") == 1 and "\x1b" not in done.stdout
    answer = json.loads(output.read_text())
    assert list(answer) == [field.name for field in fields(Result)]
    assert answer["objective"] == pytest.approx(16) and answer["x"] == pytest.approx([1, 1])
    assert picture.read_bytes().startswith(b"\x89PNG")


def test_settings_and_petsc_options_reach_the_solver(cvxqp):
    options = "--preconditioner updated --max-iter 2 -ksp_view -pc_kkt_update_rank 7 -ksp_typo"
    done = kktpc("solve", *options.split(), cvxqp)
    assert done.returncode == 1 and "max_iter" in done.stdout
    assert "UpdatedConstraintPC" in done.stdout and "update_rank: 7" in done.stdout
    assert [word for word in done.stderr.split() if word.startswith("-")] == ["-ksp_typo"]


def test_a_reader_warning_shows_once_and_infeasible_is_status_1(tmp_path):
    path = model(tmp_path, " UP b x -1", " LO b y 9", " LO b x -2")
    done = kktpc("solve", path, "--json", "-", ranks=2)
    assert done.returncode == 1 and json.loads(done.stdout)["status"] == "infeasible"
    assert done.stderr.count("kktpc: infeasible") == 1
    done = kktpc("solve", model(tmp_path, " UP b x -1"), "--quiet", ranks=2)
    assert (done.returncode, done.stdout, done.stderr.count("kktpc: warning")) == (0, "", 1)


def test_integers_need_relax(tmp_path):
    path = model(tmp_path, " BV b x")
    refused = kktpc("solve", path)
    assert refused.returncode == 2 and "relax" in refused.stderr
    assert kktpc("solve", path, "--relax").returncode == 0


@pytest.mark.parametrize(
    ("words", "cause", "ranks"),
    [
        ("absent.mps", "absent.mps", 2),
        ("bowl.qps --json absent/out.json", "no folder", 1),
        ("bowl.qps --json ./bowl.qps", "also an input", 1),
        ("bowl.qps --plot out.doc", ".png", 1),
        ("bowl.qps --eps-abs nan", "eps_abs", 1),
    ],
)
def test_bad_input_is_refused_before_the_solve(tmp_path, words, cause, ranks):
    path = model(tmp_path)
    done = kktpc("solve", *words.split(), ranks=ranks, cwd=tmp_path)
    assert (done.returncode, done.stdout) == (2, "")
    assert done.stderr.count("kktpc: error") == 1 and cause in done.stderr
    assert list(tmp_path.iterdir()) == [path]


def test_a_closed_pipe_does_not_lose_the_result(cvxqp, tmp_path):
    command = [*COMMAND, cvxqp, "--json", tmp_path / "out.json"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.close()
        assert process.stderr.read() == b""
    assert process.returncode == 0
    assert json.loads((tmp_path / "out.json").read_text())["status"] == "optimal"


def test_ctrl_c_writes_the_best_point(tmp_path):
    write_problem(build("CVXQP1-D", 6000), tmp_path / "slow.mat")
    command = [*COMMAND, tmp_path / "slow.mat", "--json", tmp_path / "out.json"]

    def heed_ctrl_c():  # a shell makes its background jobs ignore it
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    pipe = subprocess.PIPE
    with subprocess.Popen(command, stdout=pipe, text=True, preexec_fn=heed_ctrl_c) as process:
        next(line for line in process.stdout if line.split()[:1] == ["0"])
        process.send_signal(signal.SIGINT)
        process.stdout.read()
    answer = json.loads((tmp_path / "out.json").read_text())
    assert (process.returncode, answer["status"], len(answer["x"])) == (1, "time_limit", 6000)


def test_json_is_strict(tmp_path):
    write_json({"x": np.array([1, np.nan]), "gap": -np.inf, "n": np.int32(2)}, tmp_path / "out")
    assert (tmp_path / "out").read_text() == '{"x": [1.0, null], "gap": null, "n": 2}\n'
