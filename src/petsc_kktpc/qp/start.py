"""Starting points."""

import numpy as np

from ..linalg.parallel import norm_max
from .model import Model, Point
from .newton import NewtonSystem

TOLERANCE = 1e-3
WIDENING = 100  # of the multipliers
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
    x_size, y_size = max(x_size, t_deficit, 1.0), max(y_size, 1.0)
    t += max(1.5 * t_deficit, 1e-2 * x_size)
    z += max(1.5 * z_deficit, 1e-2 * y_size)
    near = np.minimum(t, FAR * x_size)
    gap, t_sum, z_sum = ranks.sum([near @ z, near.sum(), z.sum()])
    z = (z + 0.5 * gap / t_sum) * near / t
    t += 0.5 * gap / z_sum
    return model.point(w, t, z)


def widened(model: Model, point: Point) -> Point:
    """A new start, far inside the bounds, for iterates that jam because they began too small."""
    # Means, because a few huge entries would throw all the others too far to come back.
    x_sum, n, z_sum = model.ranks.sum([np.abs(point.w[: model.n]).sum(), model.n, point.z.sum()])
    x_size, y_size = x_sum / max(n, 1), z_sum / model.pairs
    t = point.t + x_size
    z = point.z + WIDENING * y_size * np.minimum(1, FAR * x_size / t)
    return model.point(point.w.copy(), t, z)
