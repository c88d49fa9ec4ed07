"""Confirm an answer, improve it until it can be confirmed, or say why it cannot."""

import math

import numpy as np

from ...runtime.stats import FieldAccuracy
from .assessment import Assessment
from .corrector import Corrector
from .extended import is_available
from .improvement import Improvement
from .precedent import Precedent
from .singularity import is_unbalanced
from .verdict import Goal, Outcome, Verdict

SLIGHT = 0.3  # an imbalance below this share of the residual says nothing
ROUGH = 1e-6  # an error that is worth extended precision in an exact solve, though it would pass
NULL_VECTOR = 1e-6  # what is left of the terms of an x that an iteration on K x = 0 has settled on


def verify(
    corrector: Corrector,
    b: np.ndarray,
    x: np.ndarray,
    goal: Goal,
    limit: int,
    largest: dict[str, float],
) -> Verdict:
    """With at most `limit` iterations. It keeps the `largest` size of each field. Collective."""
    equations, improvement = corrector.equations, Improvement(corrector, b, goal, limit)
    if not goal.b_norm:  # what is left of a guess is all error
        now = improvement.assess(x * equations.annihilates(x, NULL_VECTOR))
        return _verdict(Outcome.CONFIRMED, now, np.zeros(len(equations.fields.names)), 0)
    outcome, now = Outcome.CONFIRMED, improvement.assess(x)
    if (errors := _errors_if_plainly_right(corrector, now, goal)) is None:
        now = improvement.assess(x) if equations.refutes_level() else now
        outcome, now, errors = _improved(improvement, now, goal)
        if outcome in (Outcome.CONFIRMED, Outcome.STALLED) and is_unbalanced(now, goal, largest):
            outcome = Outcome.NO_SOLUTION
    if outcome is Outcome.CONFIRMED:
        sizes = zip(equations.fields.names, equations.fields.by_field(now.sizes), strict=True)
        largest.update({name: max(largest.get(name, 0.0), size) for name, size in sizes})
    return _verdict(outcome, now, errors, improvement.iterations)


def _improved(
    improvement: Improvement, now: Assessment, goal: Goal
) -> tuple[Outcome, Assessment, np.ndarray]:
    outcome, now = improvement.run(now)
    wanted = max(goal.error, min(goal.worst_error, ROUGH))
    is_rough = outcome is Outcome.CONFIRMED and not goal.is_loose
    is_rough = is_rough and (now.forgives_beyond(wanted) or now.field_errors().max() > wanted)
    if (is_rough or outcome is Outcome.ILL_CONDITIONED) and is_available(now.equations.K):
        extended_outcome, better = improvement.run_in_extended_precision(now)
        if extended_outcome is Outcome.CONFIRMED:
            return extended_outcome, improvement.assess(better.x), better.field_errors()
    if outcome is Outcome.STALLED:  # which may be an answer from before a conflict was found
        now = improvement.assess(now.x)
    return outcome, now, now.field_errors()


def _errors_if_plainly_right(
    corrector: Corrector, now: Assessment, goal: Goal
) -> np.ndarray | None:
    """For at most two products and one application, which is all that most answers need."""
    equations, precedent, aim = now.equations, corrector.precedent, goal.error / corrector.shortfall
    if not now.residual_norm + now.imbalance <= goal.residual:
        return None
    if goal.is_loose:
        return np.full(len(equations.fields.names), math.nan)
    if now.imbalance > SLIGHT * now.residual_norm:
        return None
    if precedent and (errors := precedent.errors_within(aim, now)) is not None:
        return errors
    if not (glance := now.glance(aim)).worst_error <= aim:
        return None
    fields, transposed = equations.fields, equations.transposed
    corrector.precedent = Precedent(fields, transposed, now.sizes, now.residuals, glance)
    return glance.field_errors


def _verdict(outcome: Outcome, now: Assessment, errors: np.ndarray, iterations: int) -> Verdict:
    fields = now.equations.fields
    residuals = fields.rms(now.whole_residual)[0] if now.imbalance else now.residuals
    norms = fields.by_field(residuals) * np.sqrt(fields.field_counts)
    accuracy = map(FieldAccuracy, norms.tolist(), errors.tolist())
    by_name = dict(zip(fields.names, accuracy, strict=True))
    unmet = now.whole_residual - now.residual if outcome is Outcome.NO_SOLUTION else None
    return Verdict(outcome, now.x, iterations, float(np.linalg.norm(norms)), by_name, unmet)
