"""Problems with extreme numbers, whose answers are planted or come from exact arithmetic.

All factors are powers of two, so the planted optimality conditions hold without rounding.
"""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from qp import oracle
from qp.oracle import INF, QP, whole

KINDS = ("definite", "semidefinite", "linear")


class Case(NamedTuple):
    qp: QP
    status: str
    objective: float = np.nan
    unit: float = 1.0  # of the objective, which an optimum of 0 does not show


def verdict(case, result):
    """Right, wrong, or unsolved if the status claims nothing."""
    if result.status not in ("optimal", "infeasible", "unbounded"):
        return "unsolved"
    if result.status != case.status:
        return "wrong"
    allowed = 1e-5 * abs(case.objective) or 1e-7 * min(case.unit, 1)
    return "wrong" if abs(result.objective - case.objective) > allowed else "right"


def drawn(family, seed):
    """A case, with its rows and variables in any order and of either sign."""
    case = family(rng := np.random.default_rng(seed))
    qp, _ = oracle.permuted(case.qp, case.qp.q, rng)
    r, c = (rng.choice([-1.0, 1], part.size) for part in (qp.l, qp.q))
    rows, bounds = np.sort([r * qp.l, r * qp.u], 0), np.sort([c * qp.lb, c * qp.ub], 0)
    return case._replace(
        qp=QP(c[:, None] * qp.P * c, c * qp.q, r[:, None] * qp.A * c, *rows, *bounds)
    )


def _planted(rng):
    return oracle.planted(rng.integers(2**31), KINDS[rng.integers(3)])


def _solved(qp, x, unit=1.0):
    return Case(qp, "optimal", qp.objective(x), unit)


def _about(qp, x):
    """With x as its origin, so that the optimum is 0."""
    Ax = qp.A @ x
    return QP(qp.P, qp.q + qp.P @ x, qp.A, qp.l - Ax, qp.u - Ax, qp.lb - x, qp.ub - x), 0 * x


def _boxed(qp, rng):
    """With a huge number in place of each infinite bound on a variable."""
    big = 10.0 ** rng.integers(4, 16)
    return qp._replace(lb=np.maximum(qp.lb, -big), ub=np.minimum(qp.ub, big))


def _priced(qp, factor):
    return qp._replace(P=factor * qp.P, q=factor * qp.q)


def _in_units(qp, rng, rows=0, columns=0):
    r = np.exp2(rng.integers(-rows, rows + 1, qp.l.size))
    c = np.exp2(rng.integers(-columns, columns + 1, qp.q.size))
    A = r[:, None] * qp.A * c
    return QP(c[:, None] * qp.P * c, c * qp.q, A, r * qp.l, r * qp.u, qp.lb / c, qp.ub / c)


def _from_conditions(rng, A, decades=0):
    """An LP on this matrix, whose multipliers span so many decades."""
    x = rng.integers(-20, 21, A.shape[1]) / 4
    l, u, y = oracle.bounds_around(rng, A @ x, [1, 3, 3, 3, 4])
    lb, ub, z = oracle.bounds_around(rng, x, [1, 1, 3, 3, 4])
    y, z = (v * np.exp2(rng.integers(0, 1 + 10 * decades // 3, v.size)) for v in (y, z))
    return whole(None, -A.T @ y - z, A, l, u, lb, ub), x


def _small_matrix(rng):
    return oracle.integers(rng, rng.integers(2, 16, 2), rng.uniform(0.2, 0.7))


def shortfall(rng):
    """Plants that can meet all demand, or all but a little, and a high price on what is short."""
    m, price, capacity = (
        rng.integers(1, 6),
        10.0 ** rng.integers(2, 10),
        10.0 ** rng.integers(3, 14),
    )
    demand, missing = rng.integers(1, 100, m), rng.choice([0, 0, 0.5])
    ub = np.r_[np.full(m, INF), np.full(m, capacity)]
    ub[m] = demand[0] - missing if missing else capacity
    q, A = np.r_[np.full(m, price), np.zeros(m)], np.c_[np.eye(m), np.eye(m)]
    return Case(whole(None, q, A, demand, None, 0, ub), "optimal", price * missing)


def zero_optimum(rng):
    qp, x = _about(*_planted(rng))
    unit = np.exp2(rng.integers(-20, 21))
    return _solved(_priced(qp, unit), x, unit)


def zero_optimum_in_a_huge_box(rng):
    qp, x = _about(*_planted(rng))
    return _solved(_priced(_boxed(qp, rng), np.exp2(rng.integers(0, 21))), x)


def zero_by_cancellation(rng):
    """A buyer and a seller at one high price, with room to trade far more than they must."""
    m, price, room = rng.integers(1, 5), 10.0 ** rng.integers(0, 8), 10.0 ** rng.integers(3, 15)
    weights, least = rng.integers(1, 9, m), rng.integers(0, 20, m) * rng.integers(2)
    q, A = price * np.r_[weights, -weights], np.c_[np.eye(m), -np.eye(m)]
    return Case(whole(None, q, A, 0, None, np.r_[np.zeros(m), least], room), "optimal", 0.0)


def small_optimum(rng):
    """One small cost is all that cannot be avoided, beside large ones that can."""
    qp = _priced(_boxed(_about(*_planted(rng))[0], rng), np.exp2(rng.integers(0, 14)))
    cost, A = 10.0 ** rng.integers(-6, 1), np.pad(qp.A, ((0, 0), (0, 1)))
    rest = np.r_[qp.q, cost], A, qp.l, qp.u, np.r_[qp.lb, 1], np.r_[qp.ub, 1e9]
    return Case(QP(np.pad(qp.P, (0, 1)), *rest), "optimal", cost)


def zero_optimum_in_units(rng):
    case = zero_optimum_in_a_huge_box(rng)
    return case._replace(qp=_in_units(case.qp, rng, 10, 10))


def far_origin(rng):
    (qp, x), unit = _planted(rng), np.exp2(rng.integers(-20, 21))
    origin = np.exp2(rng.integers(10, 25)) * rng.integers(-3, 4, x.size)
    return _solved(_priced(_about(qp, origin)[0], unit), x - origin, unit)


def huge_box(rng):
    qp, x = _planted(rng)
    unit = np.exp2(rng.integers(-30, 31))
    return _solved(_priced(_boxed(qp, rng), unit), x, unit)


def costs_over_decades(rng):
    return _solved(*_from_conditions(rng, _small_matrix(rng), decades=9))


def coefficients_over_decades(rng):
    A = _small_matrix(rng)
    A *= np.exp2(rng.integers(-20, 1, A.shape) * (rng.random(A.shape) < 0.4))
    return _solved(*_from_conditions(rng, A))


def _greatest_last(A, lb, ub):
    """The greatest x[-1] with A x = 0, by the simplex method in fractions, from x = 0."""
    (m, n), exact = A.shape, np.vectorize(Fraction, otypes=[object])
    table, x = exact(np.r_[np.c_[A, np.eye(m)], np.eye(1, n + m, n - 1)]), exact(np.zeros(n + m))
    lb, ub, basis = exact(np.r_[lb, np.zeros(m)]), exact(np.r_[ub, np.zeros(m)]), np.r_[n : n + m]
    while (gains := np.where(table[-1] > 0, ub - x, lb - x) * table[-1] > 0).any():
        j, d = gains.argmax(), 0 * x  # Bland's rule
        d[j] = 1 if table[-1, j] > 0 else -1
        d[basis] = -d[j] * table[:-1, j]
        step, k = min((((ub if d[k] > 0 else lb)[k] - x[k]) / d[k], k) for k in np.flatnonzero(d))
        x += step * d
        if k != j:
            i = (basis == k).argmax()
            row, others = table[i] / table[i, j], np.flatnonzero(table[:, j])
            table[others] -= np.outer(table[others, j], row)
            table[i], basis[i] = row, j
    return float(x[n - 1])


def flux_balance(rng):
    """Growth draws on a network of reactions, through coefficients over six decades."""
    m = rng.integers(5, 20)
    n, limit = 2 * m, 10.0 ** rng.choice([3, 6])
    A = rng.choice([-2.0, -1, 1, 2], (m, n)) * (rng.random((m, n)) < 2.2 / m)
    A[:, -1] = -(10 ** rng.uniform(-6, 0, m)) * (rng.random(m) < 0.5)
    q, lb = -np.eye(n)[-1], np.r_[-limit * (rng.random(n - 1) < 0.4), 0]
    qp = whole(None, q, A, 0, 0, lb, limit)
    return Case(qp, "optimal", -_greatest_last(A, qp.lb, qp.ub))


def stoichiometry(rng):
    """The same, with small coefficients anywhere in the network."""
    qp = flux_balance(rng).qp
    A = qp.A * 10 ** (rng.uniform(-5, 1, qp.A.shape) * (rng.random(qp.A.shape) < 0.15))
    return Case(qp._replace(A=A), "optimal", -_greatest_last(A, qp.lb, qp.ub))


def row_units(rng):
    qp, x = _planted(rng)
    return _solved(qp, x)._replace(qp=_in_units(qp, rng, rows=33))


def variable_units(rng):
    qp, x = _planted(rng)
    return _solved(qp, x)._replace(qp=_in_units(qp, rng, columns=27))


def all_units(rng):
    (qp, x), unit = _planted(rng), np.exp2(rng.integers(-20, 21))
    qp = _priced(qp, unit)
    return _solved(qp, x, unit)._replace(qp=_in_units(qp, rng, 17, 17))


def extreme_units(rng):
    """All variables share one unit, and so do all rows."""
    (qp, x), (unit, c, r) = _planted(rng), np.exp2(rng.integers(-40, 31, 3) // [1, 1, 2])
    case = _solved(qp := _priced(qp, unit), x, unit)
    sides = r * c * qp.l, r * c * qp.u, c * qp.lb, c * qp.ub
    return case._replace(qp=QP(qp.P / c**2, qp.q / c, r * qp.A, *sides))


def noise_rows(rng):
    """Rows that should have cancelled to nothing, as equations and as inequalities."""
    qp, x = _planted(rng)
    count, n = rng.integers(1, 4), x.size
    noise = rng.normal(size=(count, n)) * 10 ** rng.uniform(-19, -16) * (rng.random(n) < 0.8)
    l, u = np.array([(0, 0), (0, 0), (0, INF), (-INF, 0), (0, 5)])[rng.integers(5, size=count)].T
    A = np.vstack([qp.A, np.ones(n), noise])
    return _solved(qp._replace(A=A, l=np.r_[qp.l, x.sum(), l], u=np.r_[qp.u, INF, u]), x)


def noise_entries(rng):
    """Noise where the matrix should have zeros."""
    qp, x = _planted(rng)
    is_noise = (
        (qp.A == 0) & np.outer(qp.A.any(axis=1), qp.A.any(axis=0)) & (rng.random(qp.A.shape) < 0.3)
    )
    return _solved(qp._replace(A=qp.A + 1e-17 * rng.normal(size=qp.A.shape) * is_noise), x)


def noise_sides(rng):
    """Noise where a right-hand side should be 0."""
    qp, x = _about(*_planted(rng))
    noise = 1e-16 * rng.normal(size=qp.l.size)
    return _solved(qp._replace(l=qp.l + noise, u=qp.u + noise, ub=np.minimum(qp.ub, 9)), x)


def noise_costs(rng):
    """Noise where the objective should have zeros."""
    qp, x = _planted(rng)
    noise = 1e-17 * rng.normal(size=(x.size + 1, x.size)) * np.sign(qp.q).any()
    P = qp.P + (noise[1:] + noise[1:].T) * qp.P.any() * (1 - np.eye(x.size))
    return _solved(qp, x)._replace(qp=qp._replace(P=P, q=qp.q + noise[0]))


def infeasible_in_units(rng):
    qp = oracle.made_infeasible(_planted(rng)[0], rng)
    qp = _boxed(qp, rng) if rng.random() < 0.3 else qp
    return Case(_in_units(_priced(qp, np.exp2(rng.integers(-20, 21))), rng, 17, 17), "infeasible")


def unbounded_in_units(rng):
    qp = oracle.unbounded(rng.integers(2**31), KINDS[rng.integers(1, 3)])
    return Case(_in_units(_priced(qp, np.exp2(rng.integers(-30, 21))), rng, 13, 13), "unbounded")


def ray_but_infeasible(rng):
    qp = oracle.unbounded(rng.integers(2**31), KINDS[rng.integers(1, 3)])
    return Case(_in_units(oracle.made_infeasible_keeping_rays(qp, rng), rng, 30), "infeasible")


def unbounded_in_row_units(rng):
    qp = oracle.unbounded(rng.integers(2**31), KINDS[rng.integers(1, 3)])
    return Case(_in_units(qp, rng, 30), "unbounded")


FAMILIES = [
    shortfall,
    zero_optimum,
    zero_optimum_in_a_huge_box,
    zero_by_cancellation,
    small_optimum,
    zero_optimum_in_units,
    far_origin,
    huge_box,
    costs_over_decades,
    coefficients_over_decades,
    flux_balance,
    stoichiometry,
    row_units,
    variable_units,
    all_units,
    extreme_units,
    noise_rows,
    noise_entries,
    noise_sides,
    noise_costs,
    infeasible_in_units,
    unbounded_in_units,
    ray_but_infeasible,
    unbounded_in_row_units,
]
