"""Which of some methods of known cost comes first, and which next."""

import numpy as np
import pytest
from fake_methods import FLEXIBLE, Fake, factor, tiny_system

from petsc_kktpc import InputError
from petsc_kktpc.linalg.cost.work import Work
from petsc_kktpc.linalg.methods.base import STRONGER, Form, Needs
from petsc_kktpc.linalg.selection.plan import Plan


def plan(*methods, needs=FLEXIBLE, memory=np.inf, abandoned=()):
    return Plan(tiny_system(), needs, memory, methods, abandoned)


def chosen(*methods, **keywords):
    return plan(*methods, **keywords).choice.method.name


@pytest.mark.parametrize("seed", range(10))
def test_the_cheapest_wins(seed):
    costs = np.random.default_rng(seed).uniform(1, 10, (6, 4)) * (10, 1, 3, 10)
    methods = [
        Fake(str(k), *row[:3], analysis=Fake("", row[3]).promise.setup)
        for k, row in enumerate(costs)
    ]
    totals = costs[:, 0] + costs[:, 1] * costs[:, 2] + costs[:, 3]
    choice = plan(*methods).choice
    assert choice.method is methods[totals.argmin()]
    assert choice.seconds == pytest.approx(totals.min(), rel=1e-3)


@pytest.mark.parametrize(
    ("count", "fewer", "more"),
    [
        ("calls", 2500, 25000),
        ("scattered", 5, 50),
        ("sparse_flops", 0.3, 3),
        ("dense_flops", 0.01, 0.1),
    ],
)
def test_each_count_is_worth_so_many_streamed_entries(count, fewer, more):
    own = Fake("own", Work(**{count: 1e9}))
    assert chosen(own, Fake("streams", Work(streamed=1e9 * fewer))) == "streams"
    assert chosen(own, Fake("streams", Work(streamed=1e9 * more))) == "own"


def test_a_dear_method_is_not_asked_until_it_is_next():
    cheap, dear, dearest = Fake("cheap", 5), Fake("dear", 90, least=50), factor(900, least=500)
    made = plan(dearest, dear, cheap)
    assert made.choice.method is cheap and dear.asked == dearest.asked == 0
    assert made.fallback(is_final=True).method is dear and dearest.asked == 0


def test_a_low_bound_does_not_win_for_a_dear_method():
    assert chosen(Fake("dear", 100, least=1), Fake("cheap", 10, least=5)) == "cheap"


def test_a_method_that_does_not_apply_is_passed_over():
    unsuited = Fake("unsuited")
    unsuited.suits = False
    assert chosen(unsuited, factor(100)) == "factor"
    with pytest.raises(InputError, match="unsuited"):
        plan(unsuited, needs=Needs(strategy="unsuited"))


@pytest.mark.parametrize(
    ("needs", "name"),
    [
        (FLEXIBLE, "varying"),
        (Needs(), "fixed"),
        (Needs(Form.FULL), "symmetric"),
        (Needs(Form.DIAG), "definite"),
        (Needs(exact=True), "factor"),
        (Needs(strategy="definite"), "definite"),
        (Needs(barrier=True), "barrier"),
    ],
)
def test_the_cheapest_that_meets_the_needs(needs, name):
    methods = [
        Fake("varying", 1, is_fixed=False),
        Fake("fixed", 2),
        Fake("symmetric", 3, is_symmetric=True),
        Fake("definite", 4, is_symmetric=True, is_definite=True),
        Fake("barrier", 5),
        factor(6),
    ]
    methods[4].suits_barrier = True
    assert chosen(*methods, needs=needs) == name


def test_fallbacks_are_ever_more_robust_and_end_with_an_exact_factor():
    made = plan(
        Fake("first", 1, robustness=STRONGER),
        Fake("weaker", 2),
        Fake("second", 3, robustness=STRONGER),
        factor(4, iterations=2, name="rough"),
        factor(5, iterations=2, name="rough too"),
        factor(20),
        factor(30, name="spare"),
    )
    names = [made.choice.method.name]
    while made.advance():
        names.append(made.choice.method.name)
    assert names == ["first", "second", "rough", "factor"]


def test_an_abandoned_method_is_chosen_only_for_want_of_another():
    assert chosen(Fake("bad"), factor(100), abandoned=["bad"]) == "factor"
    assert chosen(Fake("bad"), abandoned=["bad"]) == "bad"


class Guessed(Fake):
    """A factor that is its own `Fill`. Its bytes are a bound, a forecast, and at last the truth."""

    entries, is_forecast, is_analysed = 1, False, False

    def __init__(self, setup, forecast, truth):
        super().__init__("factor", setup)
        self._forecast, self._truth = forecast, truth

    def sharpen(self):
        self.is_forecast = True

    def analyse(self):
        self.is_analysed = True

    def estimate(self, system, needs):
        size = self._truth if self.is_analysed else self._forecast * self.is_forecast
        return self.promise._replace(bytes=size, fill=self)


@pytest.mark.parametrize(
    ("forecast", "truth", "name", "is_analysed"),
    [
        (1e5, 500, "factor", True),
        (1e5, 2000, "other", True),
        (900, 2000, "other", True),
        (150, 150, "factor", False),
    ],
)
def test_a_factor_is_analysed_if_it_may_not_fit(forecast, truth, name, is_analysed):
    guessed = Guessed(1, forecast, truth)
    assert chosen(guessed, Fake("other", 100), memory=1000) == name
    assert guessed.is_analysed == is_analysed


def test_a_factor_that_cannot_win_is_not_ordered():
    guessed = Guessed(100, 1, 1)
    made = plan(guessed, Fake("other", 1))
    assert made.fallback().method is guessed and not guessed.is_forecast
    assert made.fallback(is_final=True).method is guessed and guessed.is_forecast
