import numpy as np
import pytest


def test_the_refit_finds_the_rates_that_made_the_times():
    pytest.importorskip("skfem")
    from benchmarks.saddle.prices import refitted

    rates = np.array([3e-6, 1e-9, 2e-8, 5e-10, 1e-11])
    work = 10 ** np.random.default_rng(0).uniform(-2, 0, (30, 5)) / rates
    assert refitted(work, work @ rates) == pytest.approx(rates, rel=1e-6)
