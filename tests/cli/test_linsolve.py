import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from support import kkt, kktpc, random_blocks

K = kkt(*random_blocks(0))
b = np.random.default_rng(0).normal(size=len(K))


@pytest.fixture
def linsolve(tmp_path):
    def run(*words, matrix=K, rhs=b, ranks=1):
        scipy.io.mmwrite(str(tmp_path / "K.mtx"), sp.coo_matrix(matrix), precision=17)
        files = ["K.mtx"]
        if rhs is not None:
            np.savetxt(tmp_path / "b.txt", rhs)
            files.append("b.txt")
        output = tmp_path / "out.json"
        done = kktpc("linsolve", *words, *files, "--json", output, ranks=ranks, cwd=tmp_path)
        assert "Traceback" not in done.stderr
        return done, json.loads(output.read_text()) if output.exists() else None

    return run


@pytest.mark.parametrize("ranks", [1, 3])
def test_defaults_solve_and_print_once(linsolve, ranks):
    done, answer = linsolve("-ksp_view", "-log_view", ranks=ranks)
    assert done.returncode == 0 and done.stderr == ""
    assert done.stdout.count("status ") == 1 and "KKTFactor" in done.stdout
    assert answer["converged"] and answer["method"] == "SQMR"
    np.testing.assert_allclose(answer["x"], np.linalg.solve(K, b), atol=1e-6)


def test_unsymmetric_matrix_without_a_right_hand_side(linsolve):
    matrix = K.copy()
    matrix[0, 1] += 0.3
    done, answer = linsolve(matrix=matrix, rhs=None)
    assert answer["method"] == "gmres" and "WARNING" not in done.stdout
    np.testing.assert_allclose(answer["x"], 1, atol=1e-6)


def test_zero_right_hand_side(linsolve):
    _, answer = linsolve(rhs=0 * b)
    assert answer["converged"] and answer["relative_residual"] == 0 and not any(answer["x"])


@pytest.mark.parametrize("c", ["zero", "diagonal"])
def test_fieldsplit_finds_or_is_given_the_blocks(linsolve, c):
    options = "-pc_type fieldsplit -pc_fieldsplit_type schur -fieldsplit_1_pc_type none"
    detect = "-pc_fieldsplit_detect_saddle_point"
    _, answer = linsolve(*options.split(), detect, matrix=kkt(*random_blocks(0, c=c)))
    assert answer["converged"] and answer["preconditioner"] == "fieldsplit"


def test_only_the_true_residual_counts(linsolve):
    done, answer = linsolve("-ksp_type", "preonly", "-ksp_converged_reason")
    assert "converged due to" in done.stdout
    assert done.returncode == 1 and not answer["converged"]
    true_residual = np.linalg.norm(b - K @ answer["x"]) / np.linalg.norm(b)
    assert answer["relative_residual"] == pytest.approx(true_residual)


def test_only_unused_options_get_a_warning(linsolve, tmp_path):
    (tmp_path / "mine.opts").write_text("-ksp_max_it 90\n-pc_kkt_hesian full\n")
    options = "-options_file mine.opts -kkt_factor_pc_type lu -kkt_factor_pc_typo -1"
    done, _ = linsolve(*options.split())
    warned = {word for word in done.stderr.split() if word.startswith("-")}
    assert "WARNING" not in done.stdout
    assert done.returncode == 0 and warned == {"-pc_kkt_hesian", "-kkt_factor_pc_typo"}


@pytest.mark.parametrize(
    ("options", "cause", "ranks"),
    [
        ("-pc_type nonesuch", "nonesuch", 2),
        ("-pc_python_type petsc_kktpc.Nonesuch", "Nonesuch", 1),
        ("-pc_kkt_primal_size 99", "pc_kkt_primal_size", 1),
        ("-log_view :absent/log.txt", "no folder", 1),
        ("-options_file absent.opts", "absent.opts", 1),
    ],
)
def test_bad_options(linsolve, options, cause, ranks):
    done, answer = linsolve(*options.split(), ranks=ranks)
    assert (done.returncode, answer) == (2, None)
    assert done.stderr.count("kktpc: error") == 1 and cause in done.stderr


@pytest.mark.parametrize(
    "patterns",
    [
        ["sqd/cvxqp1_s/3x3/iter_10/K*", "sqd/cvxqp1_s/3x3/iter_10/rhs*"],
        ["cpkrylov/*nonsymm*"],
    ],
)
def test_public_systems_with_three_blocks(data, patterns):
    files = [next((data / "kkt").glob(pattern)) for pattern in patterns]
    answer = json.loads(kktpc("linsolve", *files, "--json", "-").stdout)
    assert answer["converged"] and answer["relative_residual"] <= 1e-8
