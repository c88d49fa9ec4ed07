"""A starting point from a guess at the solution."""

import numpy as np

from ..linalg.parallel import norm_max
from .model import Model, Point


def warm_start(model: Model, x: np.ndarray, y: np.ndarray, z: np.ndarray) -> Point:
    """A guess in the user's units, moved inside the bounds by about as much as it is wrong."""
    n, ranks, A = model.n, model.ranks, model.problem.A
    dropped = model.removed[n:]
    z = z + A.transpose_times(y * dropped)  # rows that presolve has turned into bounds
    w = np.concatenate([x, y]) / model.scale * ~model.removed
    net = np.concatenate([z * model.scale[:n], w[n:]])
    t = np.maximum(model.distances(w, model.matrix.times(w)), 0)
    z = np.maximum(-model.sign * net[model.index], 0)
    residuals = model.residuals(model.point(w, t, z))
    primal, dual, x_size, y_size = ranks.max(
        [
            norm_max(np.r_[residuals.equations[n:], residuals.slacks]),
            norm_max(residuals.equations[:n]),
            norm_max(w[:n]),
            norm_max(np.r_[z, w[n:]]),
        ]
    )
    x_size, y_size = max(x_size, primal) or 1.0, max(y_size, dual) or 1.0
    wrongness = max(primal / x_size, dual / y_size, model.mu(t, z) / (x_size * y_size), 1e-4)
    # The nearest point on the hyperbola t z = μ that keeps each pair's difference.
    difference = t / x_size - z / y_size
    root_mu = 0.3 * wrongness
    larger = np.abs(difference) / 2 + np.hypot(difference / 2, root_mu)
    smaller = root_mu**2 / larger
    t, z = np.where(difference > 0, larger, smaller), np.where(difference > 0, smaller, larger)
    return model.point(w, t * x_size, z * y_size)
