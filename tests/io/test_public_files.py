import csv

import numpy as np
import pytest
import scipy.io
import scipy.sparse as sp
from gallery.peer import peer_solve
from scipy.optimize import Bounds, LinearConstraint, milp

from petsc_kktpc import InputError
from petsc_kktpc.io import read_problem, read_system

pytestmark = pytest.mark.filterwarnings("ignore::petsc_kktpc.io.FileFormatWarning")

# Where the table holds a misreading by HiGHS, or another convention than ours.
CORRECTIONS = {
    "highs_comment.mps": {
        "rows": 3,
        "cols": 2,
        "integer_cols": 0,
        "status": "Optimal",
        "objective": -4,
    },
    "highs_silly-names.mps": {"cols": 5},
    "qpsreader_rim_obj.qps": {"cols": 2},
    "qpsreader_milp.mps": {"status": "Unbounded"},
    "moi_stacked_data.mps": {"cols": 3, "objective": 11.5},
    "moi_duplicate_coefficient.mps": {"objective": 0.5},
    "mm_DPKLO1.QPS": {"objective": 0.3700962171},
    # Relaxed, x3 = 0.5 replaces the integer optimum's 1.1, at a cost of 0.1 a unit.
    "highs_semi-continuous.mps": {"objective": 8.223333333 + 0.06},
}


def table(path):
    with path.open(encoding="utf-8") as file:
        return list(csv.DictReader(file))


def test_dialects(data):
    statuses = {
        "Optimal": "Solved",
        "Infeasible": "PrimalInfeasible",
        "Unbounded": "DualInfeasible",
    }
    rows = table(data / "dialects" / "expected.csv")
    assert rows
    for row in rows:
        name, path = row["file"], data / "dialects" / row["file"]
        row |= CORRECTIONS.get(name, {})
        if int(row["integer_cols"]):
            with pytest.raises(InputError, match="--relax"):
                read_problem(path)
        problem = read_problem(path, relax=bool(int(row["integer_cols"])))
        assert (problem.m, problem.n) == (int(row["rows"]), int(row["cols"])), name
        if name == "coin_share2qp.mps":  # the table has only the part before the first ENDATA
            assert (problem.P.nnz, problem.P.max(), 6.27 in problem.P.data) == (28, 25.91, True)
            problem.P *= 0
        if row["status"] not in statuses:
            assert problem.P.diagonal().min() < 0, name
            continue
        status, objective = peer_solve(problem)
        assert status == statuses[row["status"]], name
        if status == "Solved":
            assert objective == pytest.approx(float(row["objective"]), 1e-6, 1e-6), name


def test_qps_files_equal_their_mat_twins(data):
    paths = sorted((data / "qps").glob("*.QPS.gz"))
    assert paths
    for path in paths:
        name = path.name.removesuffix(".QPS.gz")
        ours, twin = read_problem(path), read_problem(data / "maros_meszaros" / f"{name}.mat")
        if name in ("QRECIPE", "QSIERRA"):  # their twins let UP 0 free the lower bound
            twin.lb[(twin.ub == 0) & (twin.lb == -np.inf) & (ours.lb == 0)] = 0
        for mine, theirs in zip(fingerprint(ours), fingerprint(twin), strict=True):
            # The twin of QPILOTNO was rounded to nine digits, and has 1e-9 for some zeros.
            np.testing.assert_allclose(mine, theirs, 1e-8, 1e-8, err_msg=name)


def fingerprint(problem):
    """Vectors that depend on every number, but not on the order of the rows."""
    v = np.random.default_rng(0).uniform(1, 2, problem.n)
    rows = abs(problem.A) @ v + (problem.A @ v) / 2
    by_row = [
        np.sort(rows + weight * np.arctan(b) + 4) for weight, b in ((1, problem.l), (2, problem.u))
    ]
    by_row += [np.sort(problem.l), np.sort(problem.u)]
    return [problem.P @ v, problem.q, problem.constant, problem.lb, problem.ub, *by_row]


@pytest.mark.parametrize("folder, index", [("feasible", "optima"), ("infeasible", "infeasible")])
def test_netlib_has_the_listed_sizes_and_optima(data, folder, index):
    rows = {row["name"]: row for row in table(data / "netlib" / f"{index}.csv")}
    paths = sorted((data / "netlib" / folder).glob("*.mps.gz"))
    assert paths
    for path in paths:
        row, problem = rows[path.name.removesuffix(".mps.gz")], read_problem(path)
        assert (problem.m, problem.n) == (int(row["rows"]), int(row["cols"])), path.name
        if folder == "feasible" and problem.A.nnz < 4000:
            result = milp(
                problem.q,
                constraints=LinearConstraint(problem.A, problem.l, problem.u),
                bounds=Bounds(problem.lb, problem.ub),
            )
            optimum = pytest.approx(float(row["objective"]), rel=1e-6)
            assert result.fun + problem.constant == optimum, path.name


def test_saddle_point_systems(data):
    stokes = read_system(data / "kkt" / "petsc" / "underworld32.gz")
    assert (stokes.matrix.shape, stokes.rhs.size, stokes.primal_size) == ((3070, 3070), 3070, 2046)
    assert abs(stokes.matrix - stokes.matrix.T).max() < 1e-10 * abs(stokes.matrix).max()

    path = data / "kkt" / "cpkrylov" / "cvxqp2_s_3x3_nonsymm_perm_iter10.mat"
    system, saved = read_system(path), scipy.io.loadmat(path)
    assert (system.matrix != saved["K"]).nnz == 0 and system.primal_size == saved["nH"].item()
    assert np.array_equal(system.rhs, saved["rhs"].ravel())

    folder = data / "kkt" / "sqd" / "cvxqp1_s" / "2x2" / "iter_5"
    matrix, rhs = next(folder.glob("K*")), next(folder.glob("rhs*"))
    system = read_system(matrix, rhs)
    assert (system.matrix != sp.csr_matrix(scipy.io.mmread(matrix))).nnz == 0
    assert np.array_equal(system.rhs, np.loadtxt(rhs))
