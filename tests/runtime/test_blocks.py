"""The loops on blocks and on graphs, against dense linear algebra and Python's sets."""

import numpy as np
import pytest
import scipy.sparse as sp

from petsc_kktpc.linalg.cost.dissection import dissection
from petsc_kktpc.runtime import graphs, kernels
from petsc_kktpc.runtime.blocks import LARGEST_BLOCK, BlockFactors, BlockPattern
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.orderings import has_dissection

pytestmark = pytest.mark.skipif(bool(kernels.why_not_compiled()), reason="needs the C kernels")


def random_graph(rng, count, density=0.12):
    links = rng.random((count, count)) < density
    return links | links.T | np.eye(count, dtype=bool)


def dense_factors(A, links, size, shift):
    """(D + L) D⁻¹ (D + U) by the textbook's loops."""
    count, eliminates = len(links), shift is not None
    B = (A * np.kron(links, np.ones((size, size)))).reshape(count, size, count, size)
    B = B.transpose(0, 2, 1, 3).copy()
    for i in range(count):
        B[i, i] *= 1 + (shift or 0)
        for k in np.flatnonzero(links[i, :i]) if eliminates else ():
            later = k + 1 + np.flatnonzero(links[i, k + 1 :])
            B[i, later] -= B[i, k] @ np.linalg.inv(B[k, k]) @ B[k, later]
    whole, node = B.transpose(0, 2, 1, 3).reshape(A.shape), np.arange(len(A)) // size
    lower, diagonal, upper = (
        whole * test(node[:, None], node) for test in (np.greater_equal, np.equal, np.less_equal)
    )
    return lower @ np.linalg.solve(diagonal, upper)


@pytest.mark.parametrize("is_symmetric", [False, True])
@pytest.mark.parametrize("shift", [None, 0.0, 0.1])
@pytest.mark.parametrize("size", range(1, LARGEST_BLOCK + 1))
def test_the_factors_and_their_transpose(size, shift, is_symmetric):
    rng, count = np.random.default_rng(size), 25
    links, order = random_graph(rng, count), rng.permutation(size * count)
    # Each diagonal block needs pivoting, and some entries lie outside the pattern.
    A = rng.normal(size=(order.size,) * 2) * np.kron(
        random_graph(rng, count) | links, [[1] * size] * size
    )
    A += np.kron(np.eye(count), 20 * np.eye(size)[::-1])
    A = A + A.T if is_symmetric else A
    scales, places = 10 ** rng.uniform(-25, 25, order.size), np.argsort(order)
    stored = sp.csr_matrix(A[places][:, places] / np.outer(scales, scales))
    lower = sp.csr_matrix(np.tril(links, -1))
    pattern = BlockPattern(order.reshape(count, size), lower, order.size)
    shifts = None if shift is None else np.full(order.size, shift)
    factors = BlockFactors(pattern, Rows.of(stored), scales, shifts, is_symmetric)
    M, b = dense_factors(A, links, size, shift)[places][:, places], rng.normal(size=order.size)
    for transposed in False, True:
        x = factors.solve(b / scales, transposed) / scales
        np.testing.assert_allclose((M.T if transposed else M) @ x, b, atol=1e-5)


def test_unknowns_in_no_node_get_zero():
    A = sp.csr_matrix(np.array([[2.0, 1, 7], [7, 7, 7], [1, 7, 4]]))
    members = np.array([[0, -1], [-1, 2]])
    pattern = BlockPattern(members, sp.csr_matrix(np.tril(np.ones((2, 2)), -1)), 3)
    x = BlockFactors(pattern, Rows.of(A), np.ones(3), np.zeros(3)).solve(np.array([9.0, 1, 5]))
    np.testing.assert_allclose(x, [1, 0, 1])


@pytest.mark.parametrize("seed", range(5))
def test_the_searches_of_a_graph(seed):
    rng = np.random.default_rng(seed)
    links = random_graph(rng, 30, rng.choice([0.02, 0.1, 0.5]))
    graph, sets = sp.csr_matrix(links), [set(np.flatnonzero(row)) for row in links]
    under = {(i, j) for i, j in np.ndindex(links.shape) if i != j and sets[i] <= sets[j]}
    assert set(zip(*graphs.nodes_under(graph), strict=True)) == under

    lower = np.tril(links, -1)
    with_fill = graphs.filled(sp.csr_matrix(lower), lower.size)
    assert np.array_equal(with_fill.toarray(), lower | np.tril(lower @ lower.T, -1))

    numbers, count = graphs.aggregates(graph.astype(float))
    assert set(numbers) == set(range(count))
    for number in range(count):
        inside = links[np.ix_(*[numbers == number] * 2)]
        assert (inside @ inside).all(axis=1).any()  # all lie within two links of one

    matrix, members = rng.random((40, 40)) < 0.05, rng.permutation(40)[:36].reshape(12, 3)
    nodes = matrix[members.ravel()][:, members.ravel()].reshape(12, 3, 12, 3).any(axis=(1, 3))
    found = graphs.node_graph(Rows.of(sp.csr_matrix(matrix)), members)
    assert np.array_equal(found.toarray(), nodes | nodes.T | np.eye(12, dtype=bool))


@pytest.mark.skipif(not has_dissection(), reason="needs METIS")
def test_a_dissection_by_vertices_fills_little_more_than_one_of_all_unknowns():
    from auto_support import system
    from scipy.sparse.linalg import splu

    from petsc_kktpc.runtime.orderings import nested_dissection

    pattern = abs(system("beam3d", 0.1).matrix()).astype(bool)
    definite = sp.csc_matrix(pattern + 1000.0 * sp.identity(pattern.shape[0]))
    fills = []
    for places in dissection(Rows.of(pattern)) - 1, nested_dissection(pattern):
        assert np.array_equal(np.sort(places), np.arange(places.size))
        order = np.argsort(places)
        fills.append(splu(definite[order][:, order], "NATURAL", diag_pivot_thresh=0).nnz)
    assert fills[0] < 1.3 * fills[1]
