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
    assert answer["converged"] and answer["method"] == "fgmres"
    assert (answer["preconditioner"], answer["strategy"]) == ("AutoPC", "direct")
    np.testing.assert_allclose(answer["x"], np.linalg.solve(K, b), atol=1e-6)


@pytest.mark.parametrize(
    ("options", "method"),
    [
        ("-pc_kkt_hessian identity", "SQMR"),
        ("-kkt_factor_pc_type lu", "SQMR"),
        ("-ksp_python_type petsc_kktpc.ProjectedCG", "ProjectedCG"),
    ],
)
def test_options_of_the_constraint_preconditioner_select_it(linsolve, options, method):
    done, answer = linsolve(*options.split())
    assert (answer["preconditioner"], answer["method"]) == ("ConstraintPC", method)
    assert answer["converged"] and done.stderr == ""


@pytest.mark.parametrize("ranks", [1, 2])
def test_compare_tries_every_strategy(linsolve, ranks):
    done, answer = linsolve("--compare", "-ksp_rtol", 1e-10, ranks=ranks)
    rows = answer["comparison"]
    assert done.stderr == "" and done.stdout.count("auto: direct") == 1
    assert [row["strategy"] for row in rows] == ["direct", "constraint", "block", "direct"]
    assert all(row["converged"] and row["relative_residual"] <= 1e-10 for row in rows)
    assert rows[1]["iterations"] > rows[3]["iterations"]
    np.testing.assert_allclose(answer["x"], np.linalg.solve(K, b), atol=1e-6)


def test_compare_leaves_out_a_factor_that_does_not_fit(linsolve, monkeypatch):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "100")
    done, answer = linsolve("--compare")
    assert answer["converged"] and "would not fit" in done.stdout


def test_unsymmetric_matrix_without_a_right_hand_side(linsolve):
    matrix = K.copy()
    matrix[0, 1] += 0.3
    done, answer = linsolve(matrix=matrix, rhs=None)
    assert answer["method"] == "fgmres" and "WARNING" not in done.stdout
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
    options = "-ksp_type preonly -pc_kkt_strategy block -pc_kkt_verify false -ksp_converged_reason"
    done, answer = linsolve(*options.split())
    assert "converged due to" in done.stdout
    assert done.returncode == 1 and not answer["converged"]
    true_residual = np.linalg.norm(b - K @ answer["x"]) / np.linalg.norm(b)
    assert answer["relative_residual"] == pytest.approx(true_residual)


def test_each_field_is_reported_with_the_iterations_that_it_took(linsolve):
    done, answer = linsolve("-ksp_type", "preonly", "-pc_kkt_strategy", "block")
    assert answer["converged"] and answer["iterations"] == 1 + answer["extra_iterations"] > 1
    assert answer["fields"].keys() == {"primal", "dual"}
    assert all(field["error"] < 1e-9 for field in answer["fields"].values())
    assert done.stdout.count("estimated relative error") == 2


def test_a_system_with_no_solution_is_called_so(linsolve):
    H, A, C = random_blocks(0)
    A[-1] = 2 * A[0]
    done, answer = linsolve(matrix=kkt(H, A, C))
    assert done.returncode == 1 and "no solution exists" in answer["message"]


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
        ("--compare -pc_type jacobi", "--compare is for AutoPC", 1),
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
