import numpy as np
import pytest
from gallery.peer import peer_solve

from petsc_kktpc import InputError, LimitError, gallery, read_problem

# Some Maros–Mészáros files keep only six digits.
TWINS = [
    *[
        (f"maros_meszaros/CVXQP{kind}_{letter}", gallery.cvxqp, (kind, n), 0)
        for kind in (1, 2, 3)
        for letter, n in (("S", 100), ("M", 1000), ("L", 10000))
    ],
    ("maros_meszaros/STCQP1", gallery.stcqp, (1, 12), 0),
    ("maros_meszaros/STCQP2", gallery.stcqp, (2, 12), 0),
    ("maros_meszaros/MOSARQP1", gallery.mosarqp1, (2500, 700, 1), 1e-5),
    ("maros_meszaros/GOULDQP2", gallery.gouldqp, (2, 350), 1e-4),
    ("maros_meszaros/GOULDQP3", gallery.gouldqp, (3, 350), 1e-4),
    ("maros_meszaros/AUG2DCQP", gallery.build, ("AUG2DCQP",), 0),
    ("maros_meszaros/AUG2DQP", gallery.build, ("AUG2DQP",), 0),
    ("maros_meszaros/AUG3DCQP", gallery.build, ("AUG3DCQP", 3873), 0),
    ("maros_meszaros/AUG3DQP", gallery.build, ("AUG3DQP", 3873), 0),
    ("maros_meszaros/UBH1", gallery.build, ("UBH1",), 0),
    ("maros_meszaros/YAO", gallery.yao, (2000,), 1e-6),
    ("cutest/MOSARQP1_n22500_m20000_cond3", gallery.build, ("MOSARQP1",), 1e-13),
    ("cutest/QPBAND_n50000", gallery.build, ("QPBAND",), 0),
    ("cutest/STCQP2_n16385", gallery.build, ("STCQP2",), 0),
]


@pytest.mark.parametrize("file, generate, arguments, tolerance", TWINS, ids=[t[0] for t in TWINS])
def test_equals_the_public_file(data, file, generate, arguments, tolerance):
    ours, theirs = generate(*arguments), read_problem(data / f"{file}.mat")
    assert abs(ours.P - theirs.P).max() <= tolerance
    assert (ours.A != theirs.A).nnz == 0
    for part in ("q", "l", "u", "lb", "ub"):
        np.testing.assert_allclose(getattr(ours, part), getattr(theirs, part), 0, tolerance)
    assert ours.constant == pytest.approx(theirs.constant, rel=1e-5)


@pytest.mark.parametrize(
    "generate, arguments, optimum",
    [
        (gallery.cvxqp, (1, 100), 1.1590718e4),
        (gallery.cvxqp, (2, 100), 8.1209405e3),
        (gallery.cvxqp, (3, 100), 1.1943432e4),
        (gallery.stcqp, (1, 2), 3.714286),
        (gallery.stcqp, (1, 6), 494.5209),
        (gallery.stcqp, (2, 4), 38.19788),
        (gallery.stcqp, (2, 8), 1429.402),
        (gallery.mosarqp1, (2500, 700, 1), -952.8754378),
        (gallery.aug3d, (10, 10, 10), 993.36215),
    ],
)
def test_has_the_published_optimum(generate, arguments, optimum):
    assert peer_solve(generate(*arguments)) == ("Solved", pytest.approx(optimum, rel=2e-6))


def test_an_oblong_grid_has_one_start_and_at_most_one_end_for_each_edge():
    for problem, n in ((gallery.aug2d(3, 5), 2 * 15 + 3 + 5), (gallery.aug3d(3, 4, 5), 312)):
        A = problem.A.toarray()
        assert problem.n == n and peer_solve(problem)[0] == "Solved"
        assert ((A == 1).sum(axis=0) == 1).all()
        assert ((A == -1).sum(axis=0) <= 1).all()


def test_mosarqp1_has_the_condition_number_asked_for_at_a_size_that_is_not_square():
    assert np.linalg.cond(gallery.mosarqp1(130, 50, 2.0).P.toarray()) == pytest.approx(np.exp(2))


@pytest.mark.parametrize(
    "generate, arguments, error, cause",
    [
        (gallery.cvxqp, (4, 100), InputError, "kind of CVXQP"),
        (gallery.cvxqp, (1, 3), InputError, "at least 4"),
        (gallery.qpband, (10.5,), InputError, "integer"),
        (gallery.mosarqp1, (100, 95), InputError, "at most 90 rows"),
        (gallery.stcqp, (1, 4097), LimitError, "KKTPC_MAX_DIMENSION"),
        (gallery.aug3d, (10**4, 10**4, 10**4), LimitError, "KKTPC_MAX_DIMENSION"),
    ],
)
def test_refuses_bad_arguments(generate, arguments, error, cause):
    with pytest.raises(error, match=cause):
        generate(*arguments)
