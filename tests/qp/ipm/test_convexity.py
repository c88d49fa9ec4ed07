import numpy as np
import pytest
import scipy.sparse as sp
from qp.oracle import check_optimal, parts, whole

from petsc_kktpc import NonConvexError, gallery, solve_qp

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize(
    "qp",
    [
        whole([[2, 5], [5, 2]], [0, 0], [[1, 1]], 1, 1),
        whole([[0, -1], [-1, 0]], [0, 0]),
        whole(np.diag([1, -1e-6]), [0, 0], lb=-1, ub=1),
        whole(np.diag([1e12, -1e-3]), [0, 0], lb=-1, ub=1),
        whole(np.eye(3) - 0.34, [0, 0, 0]),  # every 2×2 minor is positive
        whole(sp.block_diag([[[1e14]], np.eye(3) - 0.34]), np.zeros(4)),
        whole(1e-20 * (np.eye(3) - 0.34), [0, 0, 0]),
    ],
)
def test_small_cases_are_refused(qp):
    with pytest.raises(NonConvexError, match="P is not convex"):
        solve_qp(*qp)


@pytest.mark.parametrize("seed", range(8))
def test_the_least_eigenvalue_decides_whatever_the_scaling(seed):
    rng = np.random.default_rng(seed)
    n = rng.integers(3, 30)
    Q, scale = np.linalg.qr(rng.normal(size=(n, n)))[0], 10 ** rng.uniform(-2, 2, n)

    def with_least(eigenvalue):
        P = Q @ np.diag(np.r_[eigenvalue, np.linspace(0.5, 1, n - 1)]) @ Q.T
        return whole(scale[:, None] * (P + P.T) * scale, np.ones(n), lb=-1, ub=1)

    with pytest.raises(NonConvexError):
        solve_qp(*with_least(-1e-3))
    check_optimal(with_least(0), solve_qp(*with_least(0)))


@pytest.mark.parametrize("n", [3, 2000])
def test_noise_beside_diagonal_entries_that_are_not_stored(n):
    P = sp.diags([1e-17, 1.0 * (np.arange(n) == 0), 1e-17], [-1, 0, 1], (n, n), "csr")
    qp = whole(P, np.ones(n), sp.csr_matrix((0, n)), lb=-2, ub=2)
    check_optimal(qp, result := solve_qp(*qp))
    assert result.objective == pytest.approx(1.5 - 2 * n)
    with pytest.raises(NonConvexError):
        solve_qp(dented(P, -1e-3), np.ones(n + 4), lb=-2, ub=2)


def test_a_slight_coupling_to_a_variable_with_no_curvature():
    qp = whole([[1, 1e-8], [1e-8, 0]], [0, -1], lb=-2, ub=2)  # its least eigenvalue is -1e-16
    check_optimal(qp, result := solve_qp(*qp))
    assert result.objective == pytest.approx(-2)


def dented(P, least):
    """P beside a 4×4 block with one eigenvalue of that size, and only positive 2×2 minors."""
    return sp.block_diag([P, np.eye(4) - (1 - least) / 4], format="csr")


@pytest.mark.parametrize("preconditioner", ["auto", "exact"])
def test_one_small_negative_eigenvalue_among_thousands(preconditioner):
    qp = parts(gallery.cvxqp(2, 3000))
    A = sp.hstack([qp.A, sp.csr_matrix((qp.l.size, 4))])
    rest = np.zeros(3004), A, qp.l, qp.u, -10, 10
    with pytest.raises(NonConvexError):
        solve_qp(dented(qp.P, -3e-4), *rest, preconditioner=preconditioner)
    convex = solve_qp(dented(qp.P, 0), *rest, preconditioner=preconditioner, max_iter=1)
    assert convex.status == "max_iter"


def test_a_long_wave_of_negative_curvature():
    n = 3000
    difference = sp.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(n - 2, n))
    P = difference.T @ difference - 2e-3 * sp.eye(n)
    with pytest.raises(NonConvexError):
        solve_qp(P, np.zeros(n), lb=-1, ub=1, preconditioner="exact")


@pytest.mark.parametrize(("least", "convex"), [(-0.02, False), (0.02, True)])
def test_a_p_that_is_too_costly_to_factor(least, convex):
    n, rng = 6000, np.random.default_rng(0)
    rows, columns = rng.integers(n, size=(2, 3 * n))
    B = sp.csr_matrix((rng.normal(size=3 * n), (rows, columns)), (n, n))
    qp = whole(dented(B.T @ B + sp.eye(n), least), np.ones(n + 4), sp.csr_matrix((0, n + 4)), lb=0)
    if convex:
        check_optimal(qp, solve_qp(*qp))
    else:
        with pytest.raises(NonConvexError):
            solve_qp(*qp)
