import sys

import numpy as np
import pytest
from support import ROOT, run


@pytest.mark.parametrize("ranks", [1, 2])
def test_the_frontier_is_efficient_and_warm_starts_pay(ranks):
    done = run([sys.executable, ROOT / "examples" / "portfolio_sweep.py"], ranks)
    assert done.returncode == 0, done.stderr
    table = np.array([line.split()[1::2] for line in done.stdout.splitlines()], float)
    weight, gain, risk, iterations = table.T
    # Each portfolio is the best of them all at its own weight.
    utility = gain - weight[:, None] * risk**2
    assert np.array_equal(utility.argmax(axis=1), np.arange(21))
    assert iterations[1:].mean() < 0.7 * iterations[0]
