"""The signs of a singular system: a huge null vector, and equations that contradict each other."""

import math
from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from ...runtime.native import can_transpose
from .assessment import EPS, PROBES, ROUNDING_SPREAD, Assessment
from .equations import Equations
from .verdict import Goal
from .weighted_gmres import RESTART, Cycle

CANCELLED = 1e-10  # what is left of a null vector's terms, with room for an iteration's errors
UNEXPLAINED = 1e-9  # the share of a load that rounding leaves only if the answer is far too large
UNCANCELLED = 1e-4  # the least that a conflict must leave of its terms in the residual
NOTICEABLE = 1e-8  # the share of an imbalance from which an equation takes part in it
OWN_SHARE = 10.0  # times rtol, of the terms of its own equations, an imbalance counts in any units
PAST_EXACT = 1e3  # times its goal, a residual is no exact solve's, whatever the tolerance
STATE_OVER_STEP = 100.0  # by which a state may exceed the largest of the steps that led to it
MOST_CONFLICTS = 4  # one is enough in theory, as it is fitted to the whole residual
CYCLES, REDUCTION = 3, 1e-8  # of the search for one. Two such cycles reach the level of rounding


def is_blown_up(now: Assessment) -> bool:
    """Whether a field is a null vector so large that its rounding errors drown a load."""
    equations, fields = now.equations, now.equations.fields
    loads = fields.rms(now.b)[0]
    if not np.any((loads > 0) & (now.residuals > UNEXPLAINED * loads)):
        return False
    parts = (now.x * fields.mask(field) for field in range(len(fields.names)))
    return any(equations.norm(part) and equations.annihilates(part, CANCELLED) for part in parts)


def is_unbalanced(now: Assessment, goal: Goal, largest: dict[str, float]) -> bool:
    """Whether what no x can meet is past the tolerance, and more than rounding has put in b.

    In a Newton loop or a time stepper, b carries the rounding errors of a state that is far larger
    than x. All that shows of that state is the `largest` size that each field has had so far.
    """
    if not now.imbalance:
        return False
    equations, fields = now.equations, now.equations.fields
    takes_part = np.abs(now.whole_residual - now.residual) > NOTICEABLE * now.imbalance

    def terms(sizes: np.ndarray) -> float:
        return equations.norm(takes_part * equations.terms(sizes[fields.groups]))

    natural = now.natural_sizes * fields.is_free
    own = math.inf if goal.is_loose else terms(np.maximum(now.sizes, natural))
    if now.imbalance <= min(
        goal.worst_residual, PAST_EXACT * goal.residual, OWN_SHARE * goal.rtol * own
    ):
        return False
    earlier = np.array([largest.get(name, 0.0) for name in fields.names])[fields.field_of]
    noise = equations.norm(now.rounding * takes_part) + STATE_OVER_STEP * EPS * terms(earlier)
    return now.imbalance > ROUNDING_SPREAD * noise


def add_conflict(now: Assessment, solve_transposed: Callable[[np.ndarray], np.ndarray]) -> bool:
    """Look for a y with Kᵀy = 0 and yᵀb ≠ 0, from a residual that will not fall.

    If there is one, the equations take note of it, and then lead to a least-squares answer.
    """
    equations, fields, residual = now.equations, now.equations.fields, now.residual
    if len(equations.dependences) >= MOST_CONFLICTS or not can_transpose(equations.K.mat):
        return False
    transposed, sizes = equations.transpose(), now.row_sizes
    weights = np.divide(1.0, sizes, out=np.zeros(sizes.size), where=sizes > 0)
    for y in _candidates(transposed, solve_transposed, residual, weights):
        total, terms = equations.comm.sum([y @ residual, np.abs(y) @ np.abs(residual)])
        if abs(total) > UNCANCELLED * terms and transposed.annihilates(y, CANCELLED):
            units = fields.diagonal / (1.0 if equations.transposed else fields.row_scale**2)
            equations.dependences.append((y, equations.inside_range(units * y)))
            return True
    return False


def _candidates(
    transposed: Equations,
    precondition: Callable[[np.ndarray], np.ndarray],
    residual: np.ndarray,
    weights: np.ndarray,
) -> Iterator[np.ndarray]:
    column_sizes = transposed.terms(weights, PROBES)
    yield precondition(column_sizes * transposed.probe(0))  # if a factor has a tiny pivot
    y, size = weights**2 * residual, transposed.norm(weights * residual)
    for _ in range(CYCLES):
        cycle = Cycle(transposed, precondition, column_sizes, -transposed.mult(y))
        goal = max(REDUCTION * cycle.start, EPS * size)
        for norm in islice(cycle.steps(), RESTART):
            if norm <= goal:
                break
        y = y + cycle.correction()
        yield y
