"""Ek and Forsgren's modified Newton method: a stale Jacobian, brought up to date pair by pair."""

import numpy as np

from ...errors import FactorizationError
from ...linalg.methods.updated.selection import greatest
from ...runtime.options import Option, count_or_auto
from ..data.parameters import PARAMETERS
from ..ipm.steps import norm_2, steps_to_boundary
from ..kkt.corrected_solver import CorrectedSolver
from ..kkt.linear_solver import read_options
from ..kkt.reduced import NewtonSystem
from ..preprocess.scaled_problem import Point, Residuals, ScaledProblem

OPTIONS = (
    Option("qp_modified_rank", "auto", "Pairs brought up to date a step", parse=count_or_auto),
    Option("qp_modified_heuristic", "h2", "Which pairs go first", ("h2", "h1", "none")),
    Option("qp_modified_corrections", "auto", "Most corrections of a seed", parse=count_or_auto),
    Option("qp_modified_refresh", "auto", "When to factor afresh", ("auto", "count")),
    Option("qp_modified_centring", "mean", "When to lower mu", ("mean", "norm")),
)


class ModifiedNewton:
    """Solves z̄ Δt + t̄ Δz = μ − t z, with stale pairs (t̄, z̄) but the current right-hand side.

    A step brings only `rank` pairs up to date. Each changes one diagonal entry of the reduced
    matrix, so the factors are corrected, and no Krylov method runs. The system holds (t̄, z̄).

    References
    ----------
    .. [1] D. Ek and A. Forsgren, A structured modified Newton approach for solving systems of
       nonlinear equations arising in interior-point methods for quadratic programming, 2020.
    """

    MAX_ITER = PARAMETERS.modified_max_iter
    PATIENCE = PARAMETERS.modified_patience

    def __init__(self, qp: ScaledProblem, system: NewtonSystem, options: dict[str, str]) -> None:
        assert isinstance(system.solver, CorrectedSolver)
        self._qp, self._system, self._solver = qp, system, system.solver
        settings = read_options(OPTIONS, options).values()
        rank, self._heuristic, corrections, self._refresh, self._centring = settings
        size = qp.comm.count(qp.size)
        unknowns = size + qp.pairs
        self._rank = (2 if unknowns < PARAMETERS.modified_small else 16) if rank is None else rank
        if corrections is None:
            share = (
                2
                if unknowns < PARAMETERS.modified_small
                else 10
                if unknowns < PARAMETERS.modified_medium
                else 100
            )
            pairs = min(qp.pairs // share, PARAMETERS.modified_greatest_entries // max(size, 1))
            corrections = max(pairs // max(self._rank, 1), PARAMETERS.modified_least_corrections)
        too_dense = (
            qp.pairs > PARAMETERS.modified_greatest_rank
            and self._rank * corrections > PARAMETERS.modified_greatest_rank
        )
        self._limit = PARAMETERS.modified_greatest_rank // self._rank if too_dense else corrections
        self._mu: float | None = None
        self._last: tuple[Point, Point] | None = None  # the last iterate and its direction
        self._reached: Point | None = None
        self._corrections, self._step, self._choice = 0, 1.0, self._solver.choice

    def step(self, point: Point, least_mu: float) -> tuple[Point, float]:
        qp = self._qp
        if point is not self._reached:  # a new start
            self._mu = self._last = None
        residuals = qp.residuals(point)
        mu = self._target(point, residuals, least_mu)
        direction = self._direction(point, residuals, mu - point.t * point.z)
        steps = steps_to_boundary(qp, point, direction)
        primal, dual = (min(1.0, PARAMETERS.modified_to_boundary * step) for step in steps)
        self._last, self._mu, self._step = (point, direction), mu, min(primal, dual)
        self._reached = qp.moved(point, direction, primal, dual)
        return self._reached, self._step

    def _target(self, point: Point, residuals: Residuals, least_mu: float) -> float:
        qp = self._qp
        if self._mu is None:
            return PARAMETERS.modified_shrink * qp.mu(point.t, point.z)
        off_centre = point.t * point.z - self._mu
        if self._centring == "norm":
            distance = norm_2(qp, off_centre, *residuals)
        else:
            distance = norm_2(qp, off_centre) / max(qp.pairs, 1) ** 0.5
        if distance > self._mu:
            return self._mu
        return max(PARAMETERS.modified_shrink * self._mu, min(least_mu, self._mu))

    def _direction(
        self, point: Point, residuals: Residuals, complementarity_rhs: np.ndarray
    ) -> Point:
        if not self._refresh_is_due():
            try:
                self._correct(point)
                return self._system.solve(residuals, complementarity_rhs)
            except FactorizationError:
                pass  # the correction has lost too many digits; fresh factors may do
        self._factor(point)
        return self._system.solve(residuals, complementarity_rhs)

    def _refresh_is_due(self) -> bool:
        if self._last is None or self._choice != self._solver.choice:
            return True
        too_stale = (
            self._step < PARAMETERS.modified_short_step
            and self._corrections >= PARAMETERS.modified_least_corrections
        )
        return self._corrections >= self._limit or (too_stale and self._refresh == "auto")

    def _factor(self, point: Point) -> None:
        last, self._last = self._last, None  # after a failure there is nothing to correct
        if last is not None:  # it changes the whole diagonal, so this is the only time for it
            self._system.adapt_regularization(last[1])
        self._corrections, self._choice = 0, self._solver.choice
        self._system.linearize(point.t, point.z)

    def _correct(self, point: Point) -> None:
        system, chosen = self._system, self._choose(point)
        t, z = np.where(chosen, point.t, system.t), np.where(chosen, point.z, system.z)
        self._corrections += 1
        with self._solver.correcting():
            system.linearize(t, z)

    def _choose(self, point: Point) -> np.ndarray:
        """A mask of the pairs that the heuristic names, and then of those that moved farthest."""
        assert self._last is not None
        comm, stale, (before, direction) = self._qp.comm, self._system, self._last
        chosen = np.zeros(point.t.size, dtype=bool)

        def add(scores: np.ndarray, eligible: np.ndarray, most: int) -> None:
            room = min(most, self._rank - comm.count(int(chosen.sum())))
            chosen[greatest(comm, scores, eligible, room)] = True

        # A pair whose entry passes 1 kept the last step from being a full one.
        cuts = (
            -direction.t / before.t / PARAMETERS.modified_to_boundary,
            -direction.z / before.z / PARAMETERS.modified_to_boundary,
        )
        if self._heuristic == "h1":
            for cut in cuts:
                add(cut, cut > 1, 1)
        elif self._heuristic == "h2":
            error = np.abs(stale.z / stale.t * point.t / point.z - 1)
            add(error, np.maximum(*cuts) > 1, self._rank)
        add(np.hypot(point.t - stale.t, point.z - stale.z), ~chosen, self._rank)
        return chosen
