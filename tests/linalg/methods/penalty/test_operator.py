import numpy as np
import pytest
from penalty_support import error, operator, parts
from petsc4py import PETSc
from support import WORLD, gather, make_solver, random_blocks, solve, to_mat, to_vec

from petsc_kktpc import InputError, penalty_operator

pytestmark = pytest.mark.parallel
H, A, C = random_blocks(1, c="diagonal")
D = np.diag(C)
FORMED = H + A.T @ (A / D[:, None])


def test_multiplies_as_the_formed_matrix():
    mat, values = operator(H, A, D), np.arange(14.0)
    x, y = to_vec(values, mat), mat.createVecLeft()
    for multiply in (mat.mult, mat.multTranspose):
        multiply(x, y)
        np.testing.assert_allclose(gather(y.array), FORMED @ values)
    np.testing.assert_allclose(gather(mat.getDiagonal().array), np.diag(FORMED))


def test_serves_petsc_cg_with_jacobi_after_the_caller_destroys_the_parts():
    mine = parts(H, A, D)
    mat = penalty_operator(*mine)
    for part in mine:
        part.destroy()
    x = solve(make_solver(mat, "jacobi", "cg"), np.ones(14))
    assert error(x, np.linalg.solve(FORMED, np.ones(14))) < 1e-8


@pytest.mark.parametrize("value", [0.0, -1e-8, np.nan, np.inf])
def test_refuses_a_bad_penalty(value):
    with pytest.raises(InputError, match=f"D must be positive and finite, but entry 5 is {value}"):
        operator(H, A, np.r_[D[:5], value])


def test_refuses_mismatched_sizes():
    with pytest.raises(InputError, match="H has 14 rows, but H has 13 columns"):
        operator(H[:, :13], A, D)
    with pytest.raises(InputError, match="A has 13 columns, but H has 14 rows"):
        operator(H, A[:, :13], D)
    with pytest.raises(InputError, match="d has 5 entries, but A has 6 rows"):
        penalty_operator(to_mat(H), to_mat(A), parts(H, A[:5], 1.0)[2])


@pytest.mark.skipif(WORLD.size == 1, reason="one rank has one layout")
def test_refuses_mismatched_layouts():
    with pytest.raises(InputError, match="do not match on rank 0"):
        penalty_operator(to_mat(H, [14] + [0] * (WORLD.size - 1)), *parts(H, A, D)[1:])


def test_refuses_other_types():
    with pytest.raises(InputError, match="d must be a PETSc Vec, not ndarray"):
        penalty_operator(to_mat(H), to_mat(A), D)
    with pytest.raises(InputError, match="H has not been set up"):
        penalty_operator(PETSc.Mat(), *parts(H, A, D)[1:])
