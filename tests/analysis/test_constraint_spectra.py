import numpy as np
import pytest
from support import dense_inverse, kkt, make_solver, random_blocks, to_mat

from petsc_kktpc import InputError
from petsc_kktpc.analysis import constraint_spectra
from petsc_kktpc.analysis.reading import read_constraint_spectra

SLACK = 1e-5  # rounding splits the defective eigenvalue 1


def pair(seed, n=14, m=6, decades=2, **keywords):
    """A seed matrix, and a later one with other diagonals."""
    H, A, C = random_blocks(seed, n, m, c=["zero", "diagonal", "mixed"][seed % 3], **keywords)
    rng = np.random.default_rng(seed)
    return [
        kkt(
            H + np.diag(10 ** rng.uniform(-decades, decades, n)), A, C * 10 ** rng.uniform(-1, 1, m)
        )
        for _ in range(2)
    ]


def within(values, interval):
    return np.all((values >= interval[0] * (1 - SLACK)) & (values <= interval[1] * (1 + SLACK)))


@pytest.mark.parametrize("hessian", ["diagonal", "enhanced_diagonal"])
def test_bounds_hold_on_random_cases(hessian):
    bounded = not_real = 0
    for seed in range(60):
        K0, K = pair(seed)
        found = constraint_spectra(K, 14, K0, rank=seed % 7, hessian=hessian)
        assert within(found.exact.values, found.exact_bounds)
        assert within(found.schur.values, found.schur_bounds)
        values = found.updated.values
        real, others = values[values.imag == 0].real, values[values.imag != 0]
        assert others.size <= 12
        assert (found.bounds is None) == (found.hessian.extent[1] >= 2)
        if found.bounds is not None:
            bounded, not_real = bounded + 1, not_real + others.size
            assert within(real, found.bounds.real)
            assert within(others.real, found.bounds.complex_real_part)
            assert np.all(np.abs(others.imag) <= found.bounds.imaginary_part)
    assert bounded > 40 and not_real > 100


@pytest.mark.parametrize("seed", range(6))
def test_against_dense_algebra(seed):
    K0, K = pair(seed)
    sign = (-1) ** (seed // 3)
    found = constraint_spectra(sign * K, 14, sign * K0, rank=4, thresholds=(0.9, 1.1))
    w0, w = (np.r_[1 / M.diagonal()[:14], -M.diagonal()[14:]] for M in (K0, K))
    gamma = np.divide(w, w0, out=np.ones(20), where=w0 > 0)
    order = np.argsort(gamma)
    np.testing.assert_allclose(found.gamma, gamma)
    assert set(found.corrected) == {*order[:2], *order[-2:]}
    np.testing.assert_allclose(found.schur_bounds, gamma[order[[2, -3]]])
    w0[found.corrected] = w[found.corrected]
    A, G = K[14:, :14], np.diag(1 / w[:14])
    columns = np.c_[A, np.eye(6)]
    for weights, spectrum in ((w, found.exact), (w0, found.updated)):
        M = kkt(G, A, columns * weights @ columns.T - A * w[:14] @ A.T)
        expected = np.linalg.eigvals(np.linalg.solve(M, K))
        for part in (np.real, np.imag):
            np.testing.assert_allclose(
                np.sort(part(spectrum.values)), np.sort(part(expected)), atol=2e-5
            )
    np.testing.assert_allclose(found.matrix.values, np.linalg.eigvalsh(K), atol=1e-10)


def test_the_spectra_are_those_of_the_plug_in():
    K0, K = pair(1)
    options = "-pc_kkt_update_rank 2 -pc_kkt_refresh never"
    solver = make_solver(to_mat(K0), "UpdatedConstraintPC", options=options)
    alone, seeded = constraint_spectra(K0, 14), constraint_spectra(K, 14, K0, rank=2)
    for matrix, spectrum in ((K0, alone.exact), (K, seeded.updated)):
        solver.setOperators(to_mat(matrix))
        expected = np.linalg.eigvals(dense_inverse(solver.pc) @ matrix)
        np.testing.assert_allclose(spectrum.values.real, np.sort(expected.real), atol=1e-6)
    assert seeded.corrected.size == 2
    assert alone.updated is None and "updated" not in read_constraint_spectra(alone)


def test_a_diagonal_hessian_gives_real_eigenvalues():
    K0, K = pair(2, diagonal_h=True)
    found = constraint_spectra(K, 14, K0, rank=2)
    assert not found.updated.values.imag.any() and np.ptp(found.updated.values.real) > 0.5


def test_estimates_are_near_the_extremes():
    K0, K = pair(3, n=300, m=130, decades=1)
    dense, estimated = (constraint_spectra(K, 300, K0, dense_limit=size) for size in (500, 0))
    for name in ("matrix", "hessian", "exact", "updated", "schur"):
        assert getattr(dense, name).complete and not getattr(estimated, name).complete
        np.testing.assert_allclose(
            getattr(estimated, name).extent, getattr(dense, name).extent, rtol=0.02
        )
    assert "estimates" in read_constraint_spectra(estimated)
    assert "estimates" not in read_constraint_spectra(dense)


def test_failed_assumptions_are_named():
    A = np.ones((1, 4))
    K = kkt(0.9 + 0.1 * np.eye(4), A, np.ones((1, 1)))
    found = constraint_spectra(K, 4, kkt(K[:4, :4], A, np.zeros((1, 1))), rank=0)
    assert found.bounds is None
    assert "reach 3.7" in found.failed_assumptions[0] and "finite" in found.failed_assumptions[1]
    assert "do not apply" in " ".join(read_constraint_spectra(found).split())


def test_the_reading_tells_a_stale_seed_from_a_good_one():
    K = kkt(np.eye(20), np.eye(20), np.zeros((20, 20)))
    seed = kkt(1e-4 * np.eye(20), np.eye(20), np.zeros((20, 20)))
    for rank, words in ((0, "gone stale"), (17, "3 of them lie"), (20, "None is far")):
        text = read_constraint_spectra(constraint_spectra(K, 20, seed, rank=rank))
        assert words in " ".join(text.split())


def test_bad_input_is_named():
    K, general = pair(0)[1], kkt(*random_blocks(0, c="general"))
    for message, arguments, keywords in [
        ("must be square", (K[:5], 3), {}),
        ("primal_size is 21", (K, 21), {}),
        ("not symmetric", (K + np.eye(20, k=1), 14), {}),
        ("the same A", (K, 14, pair(1)[0]), {}),
        ("diagonal C", (general, 14, general), {}),
        ("rank must be", (K, 14), {"rank": -1}),
        ("hessian must be", (K, 14), {"hessian": "full"}),
    ]:
        with pytest.raises(InputError, match=message):
            constraint_spectra(*arguments, **keywords)
