"""Random problems whose answers are known, and checks that share no code with the solver."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

INF = np.inf
# Where the planted point lies within a row's or a variable's bounds.
FREE, EQUAL, AT_LOWER, AT_UPPER, INSIDE = range(5)


class QP(NamedTuple):
    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    l: np.ndarray
    u: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def objective(self, x):
        return x @ (self.P @ x) / 2 + self.q @ x

    def bounds(self):
        return np.r_[self.l, self.lb], np.r_[self.u, self.ub]


def whole(P, q, A=None, l=None, u=None, lb=None, ub=None):
    """A QP with every part spelled out."""
    n = len(q)
    P = np.zeros((n, n)) if P is None else P
    A = np.zeros((0, n)) if A is None else A
    P, A = (M if sp.issparse(M) else np.array(M, float) for M in (P, A))
    m = A.shape[0]
    given = zip((l, u, lb, ub), (-INF, INF, -INF, INF), (m, m, n, n), strict=True)
    bounds = (np.full(size, absent if b is None else b, float) for b, absent, size in given)
    return QP(P, np.array(q, float), A, *bounds)


def parts(problem):
    return QP(*(getattr(problem, name) for name in QP._fields))


def integers(rng, shape, density):
    """Small integers, with which the planted identities hold without rounding."""
    return rng.integers(-4, 5, shape) * (rng.random(shape) < density) * 1.0


def bounds_around(rng, values, weights):
    """Bounds that the values meet, and multipliers that are complementary to them."""
    size = values.size
    kind = rng.choice(5, size, p=np.array(weights) / sum(weights))
    below, above = np.where(rng.random((2, size)) < 0.5, INF, rng.integers(1, 9, (2, size)))
    below[kind == FREE] = above[kind == FREE] = INF
    below[(kind == EQUAL) | (kind == AT_LOWER)] = 0
    above[(kind == EQUAL) | (kind == AT_UPPER)] = 0
    sign = np.choose(kind, [0, rng.choice([-1, 1], size), -1, 1, 0])
    return values - below, values + above, sign * rng.integers(0, 6, size) * 1.0


def planted(seed, kind="semidefinite", n=None, m=None):
    """A problem and a solution x. The kinds are definite, semidefinite and linear."""
    rng = np.random.default_rng(seed)
    n = n or rng.integers(1, 25)
    m = rng.integers(0, 25) if m is None else m
    density = min(rng.uniform(0.1, 0.7), 8 / n)
    B = integers(rng, (0 if kind == "linear" else n // 2 + 1, n), density)
    P = B.T @ B + (kind == "definite") * np.eye(n)
    A, x = integers(rng, (m, n), density), rng.integers(-20, 21, n) / 4
    l, u, y = bounds_around(rng, A @ x, rng.dirichlet([1, 3, 3, 3, 4]))
    lb, ub, z = bounds_around(rng, x, rng.dirichlet([3, 1, 3, 3, 4]))
    return QP(P, -P @ x - A.T @ y - z, A, l, u, lb, ub), x


def permuted(qp, x, rng):
    i, j = rng.permutation(qp.l.size), rng.permutation(x.size)
    return QP(qp.P[j][:, j], qp.q[j], qp.A[i][:, j], qp.l[i], qp.u[i], qp.lb[j], qp.ub[j]), x[j]


def duplicated(qp, x, rng):
    i = np.repeat(np.arange(qp.l.size), rng.integers(1, 4, qp.l.size))
    return qp._replace(A=qp.A[i], l=qp.l[i], u=qp.u[i]), x


def _factors(rng, size=None):
    """Any two differ by up to 1e6. They are powers of two, so the problem stays the same."""
    return np.exp2(rng.integers(-10, 11, size))


def rows_rescaled(qp, x, rng):
    r = _factors(rng, qp.l.size)
    return qp._replace(A=r[:, None] * qp.A, l=r * qp.l, u=r * qp.u), x


def columns_rescaled(qp, x, rng):
    c = _factors(rng, x.size)
    return QP(c[:, None] * qp.P * c, c * qp.q, qp.A * c, qp.l, qp.u, qp.lb / c, qp.ub / c), x / c


def objective_rescaled(qp, x, rng):
    factor = _factors(rng) ** 2
    return qp._replace(P=factor * qp.P, q=factor * qp.q), x


def all_at_once(qp, x, rng):
    for disguise in (duplicated, rows_rescaled, columns_rescaled, permuted):
        qp, x = disguise(qp, x, rng)
    return qp, x


DISGUISES = (permuted, duplicated, rows_rescaled, columns_rescaled, objective_rescaled, all_at_once)


def made_infeasible(qp, rng):
    """Adds a row that contradicts a combination of the other rows and the bounds."""
    lower, upper = qp.bounds()
    w = integers(rng, lower.size, 0.5)
    w *= np.isfinite(np.where(w > 0, upper, lower))
    row = w @ np.vstack([qp.A, np.eye(qp.q.size)])
    least = support(qp, w) + rng.choice([1 / 64, 1, 64])
    most = least + rng.choice([0, 1, INF])
    return qp._replace(A=np.vstack([qp.A, row]), l=np.r_[qp.l, least], u=np.r_[qp.u, most])


def made_infeasible_keeping_rays(qp, rng):
    """Adds two rows that contradict each other, and that no ray of the problem crosses."""
    n = qp.q.size
    row = integers(rng, n, 0.7) * (np.isfinite(qp.lb) & np.isfinite(qp.ub))
    row += integers(rng, qp.l.size, 0.7) * (np.isfinite(qp.l) & np.isfinite(qp.u)) @ qp.A
    row += integers(rng, n, 0.3) @ qp.P
    A = np.vstack([qp.A, row, 2 * row])
    return qp._replace(A=A, l=np.r_[qp.l, 1, -INF], u=np.r_[qp.u, INF, 1])


def unbounded(seed, kind="semidefinite"):
    """A feasible problem with a ray planted in it."""
    qp, x = planted(seed, "linear")
    rng, n = np.random.default_rng([seed, 1]), x.size
    d, pivot = integers(rng, n, 0.5), rng.integers(n)
    d[pivot] = 1

    def orthogonal(M):
        M[:, pivot] -= M @ d
        return M

    B = orthogonal(integers(rng, (0 if kind == "linear" else n // 2, n), 0.4))
    A = np.where((qp.l == qp.u)[:, None], orthogonal(qp.A.copy()), qp.A)
    shift, Ad = (A - qp.A) @ x, A @ d
    q = orthogonal(qp.q[None].copy())[0]
    q[pivot] -= rng.choice([1 / 64, 1, 64])
    l, u = np.where(Ad < 0, -INF, qp.l + shift), np.where(Ad > 0, INF, qp.u + shift)
    return QP(B.T @ B, q, A, l, u, np.where(d < 0, -INF, qp.lb), np.where(d > 0, INF, qp.ub))


def support(qp, multipliers):
    lower, upper = qp.bounds()
    up, down = multipliers > 0, multipliers < 0
    return upper[up] @ multipliers[up] + lower[down] @ multipliers[down]


def largest(*vectors):
    return max(np.abs(vector).max(initial=0) for vector in vectors)


def violation(qp, x):
    (lower, upper), values = qp.bounds(), np.r_[qp.A @ x, x]
    return np.r_[0, lower - values, values - upper].max()


def errors(qp, result):
    """The primal residual, dual residual and gap, and the sizes of their terms."""
    x, y, z = result.x, result.y, result.z
    Px, Aty = qp.P @ x, qp.A.T @ y
    terms = np.array([x @ Px, qp.q @ x, support(qp, np.r_[y, z])])
    values = violation(qp, x), largest(Px + qp.q + Aty + z), abs(terms.sum())
    sizes = largest(qp.A @ x, x), largest(Px, qp.q, Aty, z), largest(terms)
    return np.array(values), np.array(sizes)


def check_optimal(qp, result, eps_abs=1e-8, eps_rel=1e-9):
    assert result.status == "optimal", result
    values, sizes = errors(qp, result)
    assert np.isfinite(values).all()
    assert (values <= 1.01 * (eps_abs + eps_rel * sizes)).all(), values
    assert result.certificate is None


def check_infeasible(qp, result):
    assert result.status == "infeasible", result
    y, z = np.split(result.certificate, [qp.l.size])
    left = qp.A.T @ y + z
    assert largest(left) <= 1e-7 * largest(y)
    assert support(qp, result.certificate) < -1e3 * np.abs(left).sum()


def check_unbounded(qp, result):
    assert result.status == "unbounded", result
    d = result.certificate
    assert violation(qp, result.x) <= 1e-6
    cone = qp._replace(
        **{name: np.where(np.isinf(b := getattr(qp, name)), b, 0) for name in QP._fields[3:]}
    )
    left = max(largest(qp.P @ d), violation(cone, d))
    assert left <= 1e-7 * largest(d)
    assert qp.q @ d < -1e3 * left
