"""How far a preconditioned residual may fall short of the error that it stands for."""

import math

LEAST_SHORTFALL, MOST_SHORTFALL = 4.0, 1000.0
USUAL_SHORTFALL = 20.0  # at least this after a restart, whose first steps hide the slow modes
# Past this condition number, a slow rate comes from a few outliers, which lie lower than it shows.
CLUSTERED = 10.0


def shortfall_at(rate: float) -> float:
    """From the share of the residual that an iteration leaves, as if by Chebyshev's bound."""
    condition = ((1 + rate) / (1 - rate)) ** 2 if rate < 1 else math.inf
    return min(max(condition * max(condition / CLUSTERED, 1.0), LEAST_SHORTFALL), MOST_SHORTFALL)
