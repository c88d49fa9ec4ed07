import numpy as np
import pytest
import scipy.sparse as sp
from petsc4py import PETSc
from support import WORLD, gather, own

from petsc_kktpc.runtime.matrix import Matrix, Rows, read_rows
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("size", [2, 9, 60000])
def test_products_follow_the_diagonal(size):
    rng, part = np.random.default_rng(size), own(size)
    offsets = sorted({-1, 0, size // 2})
    M = sp.diags([rng.uniform(1, 2, size - abs(k)) for k in offsets], offsets, format="csr")
    matrix = Matrix(Communicator(WORLD), Rows.of(M[part]), part.stop - part.start)
    x, diagonal = rng.normal(size=(2, size))
    other = M + sp.diags(diagonal - M.diagonal())
    with matrix.with_diagonal(diagonal[part]):
        np.testing.assert_allclose(gather(matrix.mult(x[part])), other @ x, atol=1e-13)
    np.testing.assert_allclose(gather(matrix.mult_transpose(x[part])), M.T @ x, atol=1e-13)
    matrix.set_diagonal(diagonal[part])
    total = x[part].copy()
    matrix.add_mult_transpose(x[part], total)
    np.testing.assert_allclose(gather(total), x + other.T @ x, atol=1e-13)
    matrix.destroy()


def test_a_diagonal_entry_that_is_not_stored_is_zero():
    M, part = sp.csr_matrix([[0, 1.0, 0], [1, 2, 0], [0, 3, 0]]), own(3)
    matrix = Matrix(Communicator(WORLD), Rows.of(M[part]), part.stop - part.start)
    assert gather(matrix.diagonal()).tolist() == [0, 2, 0]
    matrix.destroy()


@pytest.mark.parametrize("kind", ["aij", "baij", "sbaij"])
def test_reading_does_not_mark_a_matrix_as_changed(kind):
    # Or PETSc would set the preconditioner up again at every application.
    grid = PETSc.DMDA().create([6, 6], dof=2, stencil_width=1)
    grid.setMatType(kind)
    mat = grid.createMat()
    mat.shift(3.0)
    state = mat.stateGet()
    assert read_rows(mat).values.sum() == 3 * mat.getLocalSize()[0]
    assert mat.stateGet() == state
