"""Starting points."""

import numpy as np

from ..linalg.parallel import norm_max
from .model import Model, Point
from .newton import NewtonSystem

TOLERANCE = 1e-3
FAR = 1e3  # a slack this many times the size of x belongs to a bound that hardly matters


def cold_start(model: Model, system: NewtonSystem) -> Point:
    """Mehrotra's: least-squares estimates of both sides, shifted well inside the bounds."""
    n, rows, ranks = model.n, model.inequalities, model.ranks
    if not model.pairs:
        return Point(np.zeros(model.size), np.zeros(0), np.zeros(0))
    system.set_barrier(np.ones(model.size))
    w = system.solve_reduced(np.clip(0.0, model.lower, model.upper), TOLERANCE)
    w[n:] = 0.0
    product = model.matrix.times(w)
    gradient = product - model.rhs
    gradient[n:] = 0.0
    w[n:] = system.solve_reduced(-gradient, TOLERANCE)[n:]
    net = model.rhs - model.matrix.times(w)
    net[rows] = w[rows]
    t = model.distances(w, product)
    z = -model.sign * net[model.index]
    z = np.where(model.per_unknown(np.ones(t.size))[model.index] > 1, np.maximum(z, 0), z)

    x_size, y_size, t_deficit, z_deficit = ranks.max(
        [norm_max(w[:n]), norm_max(np.r_[net[:n], w[n:]]), -t.min(initial=0), -z.min(initial=0)]
    )
    x_size, y_size = max(x_size, t_deficit) or 1.0, y_size or 1.0
    t += max(1.5 * t_deficit, 1e-2 * x_size)
    z += max(1.5 * z_deficit, 1e-2 * y_size)
    near = np.minimum(t, FAR * max(x_size, 1.0))
    gap, t_sum, z_sum = ranks.sum([near @ z, near.sum(), z.sum()])
    z = (z + 0.5 * gap / t_sum) * near / t
    t += 0.5 * gap / z_sum
    point = model.point(w, t, z)
    return point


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
