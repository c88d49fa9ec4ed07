import numpy as np
import pytest

from petsc_kktpc.linalg.solvers.refinement import refine

B = np.array([1.0, -2.0])


def refined(share, **keywords):
    """Solve x = B from zero, with a solver that removes that share of the residual."""
    solves = []
    x, residual = refine(
        0 * B, lambda x: B - x, lambda r: solves.append(r) or share * r, **keywords
    )
    assert residual is None or residual == pytest.approx(B - x)
    return x, len(solves)


def test_without_a_norm_every_round_is_taken():
    x, solves = refined(0.5, rounds=3)
    assert solves == 3 and x == pytest.approx(0.875 * B)


@pytest.mark.parametrize(
    ("share", "limits", "solves", "reached"),
    [
        (0.9, {"target": 0.05}, 2, 0.99),
        (0.9, {"target": 3.0}, 0, 0.0),
        (0.1, {"gain": 0.5}, 1, 0.1),
        (3.0, {}, 1, 0.0),
        (np.nan, {}, 1, 0.0),
    ],
)
def test_a_norm_ends_it_early_with_the_best_iterate(share, limits, solves, reached):
    x, count = refined(share, rounds=9, norm=np.linalg.norm, **limits)
    assert count == solves and x == pytest.approx(reached * B)
