import numpy as np
import pytest
from petsc4py import PETSc

from petsc_kktpc.linalg.selection.initial_guess import KEPT, EarlierSolutions
from petsc_kktpc.linalg.selection.ledger import Abandoned, ExcessCost
from petsc_kktpc.linalg.selection.reuse import ReuseRule
from petsc_kktpc.runtime.parallel import Communicator


@pytest.mark.parametrize("seed", range(10))
def test_the_guess_is_the_least_squares_fit_of_the_last_solutions(seed):
    rng, solutions = np.random.default_rng(seed), EarlierSolutions(Communicator(PETSc.COMM_SELF))
    K, X = rng.normal(size=(40, 40)), rng.normal(size=(rng.integers(1, 15), 40))
    for x in X:
        solutions.add(x.copy(), np.linalg.norm(K @ x))
    span = X[-KEPT:].T
    b = K @ span @ rng.normal(size=span.shape[1]) + 0.01 * rng.normal(size=40)
    guess = solutions.guess(lambda x, out: np.matmul(K, x, out=out), b)
    np.testing.assert_allclose(guess.x, span @ np.linalg.lstsq(K @ span, b, rcond=None)[0], 1e-7)
    np.testing.assert_allclose(guess.residual, b - K @ guess.x, atol=1e-10)


@pytest.mark.parametrize("rebuild", [5, 30, 200])
@pytest.mark.parametrize("sensitivity", [0.3, 3, 30])
def test_the_rule_is_near_the_best_fixed_interval(rebuild, sensitivity):
    def iterations(age):
        return 1 + 8 * sensitivity * (0.01 * age) ** 0.5

    best = min((rebuild + sum(map(iterations, range(n)))) / n for n in range(1, 200))
    rule, total = ReuseRule(rebuild, 1.0, 1, 8), 0.0
    for _ in range(500):
        drift = 0.01 * rule.age
        doubtful = rule.extra_iterations(drift) > rule.tolerated_iterations
        if doubtful and not rule.affords_trial:
            rule.note_rebuild()
            drift, total = None, total + rebuild
        else:
            rule.note_reuse(drift)
        rule.note_solve(count := iterations(rule.age - 1), 8, drift)
        total += count
    assert total / 500 < 1.2 * best


def test_a_failed_strategy_is_tried_again_only_after_much_work():
    failed, cheaper = (Abandoned("", seconds, ExcessCost(1.0)) for seconds in (np.inf, 0.4))
    due = []
    for _ in range(40):
        failed.add(1.0)
        cheaper.add(1.0)
        due.append((failed.excess.is_due, cheaper.excess.is_due))
    assert np.argmax(due, axis=0).tolist() == [33, 1]
