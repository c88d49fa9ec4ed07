import numpy as np
import pytest
from support import dense_inverse, kkt, make_solver, random_blocks, solve, stats, to_mat

pytestmark = pytest.mark.parallel
C_KINDS = ["zero", "diagonal", "mixed", "general"]


def stand_in(H, kind):
    band = np.triu(np.tril(H, 1), -1) if kind == "enhanced_tridiagonal" else np.diag(np.diag(H))
    if kind.startswith("enhanced"):
        return band + np.diag(np.abs(H - band).sum(axis=1))
    return {"diagonal": band, "identity": np.eye(len(H)), "full": H}[kind]


@pytest.mark.parametrize("c", C_KINDS)
@pytest.mark.parametrize("route", ["schur", "augmented", "augmented -pc_kkt_pivoting false"])
def test_applies_the_inverse(route, c):
    H, A, C = random_blocks(1, c=c)
    options = f"-pc_kkt_primal_size 14 -pc_kkt_factorization {route}"
    solver = make_solver(to_mat(kkt(H, A, C)), options=options)
    expected = np.linalg.inv(kkt(np.diag(np.diag(H)), A, C))
    np.testing.assert_allclose(dense_inverse(solver.pc), expected, atol=1e-11)
    assert stats(solver).route == route.split()[0]


@pytest.mark.parametrize(
    "kind", ["diagonal", "identity", "enhanced_diagonal", "enhanced_tridiagonal", "full"]
)
def test_choices_of_hessian(kind):
    H, A, C = random_blocks(2, c="mixed")
    solver = make_solver(to_mat(kkt(H, A, C)), options=f"-pc_kkt_hessian {kind}")
    expected = np.linalg.inv(kkt(stand_in(H, kind), A, C))
    np.testing.assert_allclose(dense_inverse(solver.pc), expected, atol=1e-11)


@pytest.mark.parametrize("c", C_KINDS)
def test_unit_eigenvalue_and_real_positive_spectrum(c):
    H, A, C = random_blocks(3, c=c)
    K = kkt(H, A, C)
    solver = make_solver(to_mat(K), options="-pc_kkt_primal_size 14")
    values = np.linalg.eigvals(dense_inverse(solver.pc) @ K)
    # The unit eigenvalue is defective, so rounding moves it by the root of epsilon.
    assert (np.abs(values - 1) < 1e-6).sum() >= 2 * len(A) - np.linalg.matrix_rank(C)
    assert np.abs(values.imag).max() < 1e-6 < values.real.min()
    assert np.abs(values - 1).max() > 0.01


def test_diagonal_hessian_takes_one_step():
    K = kkt(*random_blocks(4, c="diagonal", diagonal_h=True))
    solver = make_solver(to_mat(K))
    np.testing.assert_allclose(K @ solve(solver, np.ones(20)), 1, atol=1e-10)
    assert solver.its == 1


@pytest.mark.parametrize("seed", range(8))
def test_any_order_and_signs(seed):
    rng = np.random.default_rng(seed)
    H, A, C = random_blocks(seed, c=C_KINDS[seed % 4])
    order, sign = np.ix_(*[rng.permutation(20)] * 2), (-1) ** (seed // 4)
    solver = make_solver(to_mat(sign * kkt(H, A, C)[order]))
    expected = sign * np.linalg.inv(kkt(np.diag(np.diag(H)), A, C))[order]
    np.testing.assert_allclose(dense_inverse(solver.pc), expected, atol=1e-11)


@pytest.mark.parametrize("route", ["schur", "augmented"])
def test_follows_new_values_and_new_patterns(route):
    H, A, C = random_blocks(5, c="general")
    solver = make_solver(to_mat(kkt(H, A, C)), options=f"-pc_kkt_factorization {route}")
    sequence = [(H, A, C), (2 * H, A, C), (H, 3 * A, C), (H, A, 2 * C), random_blocks(6)]
    for count, (H, A, C) in enumerate(sequence, 1):
        solver.setOperators(to_mat(kkt(H, A, C)))
        expected = np.linalg.inv(kkt(np.diag(np.diag(H)), A, C))
        np.testing.assert_allclose(dense_inverse(solver.pc), expected, atol=1e-11)
        assert stats(solver).factorizations == count
