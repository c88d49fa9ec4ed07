"""Build the plan's choice, keep it while that pays, and fall back on the next."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError
from ...runtime.context import Context
from ...runtime.monitor import announce, warn
from ..cost.machine import memory_budget
from ..methods.base import Form, Method, Needs, Preconditioner
from ..solvers.resources import Resources
from ..system.blocks import Change
from ..system.system import System
from ..verification.precedent import Precedent
from .convergence import Progress
from .drift import Probe
from .initial_guess import EarlierSolutions
from .ledger import Ledger
from .plan import Candidate, Plan
from .registry import METHODS

NO_DRIFT, UNLIKE = 1e-12, 0.5  # past the second, what was measured of an old matrix is void
LARGE_BYTES, LARGE_SECONDS = 2e8, 2.0  # a fall-back that takes more is reported
MOST_FORECAST = 20  # times the iterations so far, that count for a solve that was given up


class Controller:
    """The preconditioner for one matrix after another. Every method is collective."""

    preconditioner: Preconditioner | None = None
    # For a host that keeps its preconditioner: what reads the matrix, if that has moved on.
    catch_up: Callable[[], Change] | None = None

    def __init__(
        self, system: System, context: Context, methods: Sequence[Method] = METHODS
    ) -> None:
        self.system, self.context, self._methods = system, context, methods
        self.resources, self.needs = Resources(system.comm, context), Needs()
        self.ledger, self.solutions = Ledger(), EarlierSolutions(system.comm)
        self.drift: float | None = None  # from the preconditioner's own matrix, if they differ
        self.precedent: Precedent | None = None  # for checking answers with this preconditioner
        self.proven_rtol = math.inf  # to which it has been seen to converge
        self.short_trials = 0  # which proved nothing
        self.proven_iterations = 0  # in which the last solve converged
        self.rate = 0.0  # the share of the residual that an application left, in the last solve
        self._plan: Plan | None = None
        self._built: Method | None = None
        self._scale: np.ndarray | None = None
        self._complaint = self._put_off = ""

    @property
    def plan(self) -> Plan:
        assert self._plan is not None
        return self._plan

    @property
    def choice(self) -> Candidate:
        return self.plan.choice

    def fallback(self, is_final: bool = False) -> Candidate | None:
        """What would take over if the solve went badly. See `Plan.fallback`."""
        if self.drift is None:
            return self.plan.fallback(is_final)
        rule = self.ledger.rule
        return self.choice._replace(
            analysis_seconds=0,
            rebuild_seconds=rule.rebuild_seconds,
            iterations=rule.fresh_iterations,
        )

    def reason_against(self, judge: Callable[[Candidate], str]) -> str:
        """What `judge` says of the fallback. That is priced in full only if it says anything."""
        rough = self.fallback()
        final = self.fallback(is_final=True) if rough and judge(rough) else None
        return judge(final) if final else ""

    def refresh(self, change: Change, needs: Needs, is_provisional: bool = False) -> None:
        """Take the system's new matrix. While the needs are provisional, a method that only a
        flexible Krylov method can use is not built."""
        why = self._reason_to_plan(change, needs)
        self.needs = needs
        if why:
            self._make_plan(why, is_provisional)
        else:
            self._reuse_or_rebuild(change)

    def _reason_to_plan(self, change: Change, needs: Needs) -> str:
        if self.preconditioner is None:
            return "it is the first matrix"
        if change == Change.SPLIT:
            self.ledger = Ledger()
            return "the blocks or the fixed rows are new"
        if change == Change.PATTERN:
            self.ledger.step = 1.0
            return "the pattern is new"
        if self._had_schur != (self.system.user_schur is not None):
            return "the stand-in for S has come or gone"
        if self._was_symmetric and not self.system.symmetric:
            return "the matrix is no longer symmetric"
        return "" if self._meets(needs) else "the Krylov method is another one"

    def _meets(self, needs: Needs) -> bool:
        before = self.needs
        is_rigid = before.may_vary and not needs.may_vary and not self.choice.estimate.is_fixed
        return not is_rigid and needs._replace(may_vary=before.may_vary) == before

    def require(self, needs: Needs) -> None:
        """Before a solve. It also carries out what the last solve has shown to be better."""
        meets, self.needs = self._meets(needs), needs
        if not meets:
            self._make_plan(self._put_off or "the Krylov method is another one")
        elif self._put_off:
            self._build(self._put_off)
        elif self._complaint:
            self.fall_back(self._complaint)
        elif self.ledger.not_factoring.is_due:
            self._make_plan(self.ledger.reason_to_change())

    def _reuse_or_rebuild(self, change: Change) -> None:
        system, ledger, built = self.system, self.ledger, self.preconditioner
        rule = ledger.rule
        assert built is not None
        drift, scale = self._probe.drift(system.K, system.properties.scales)
        ledger.step = drift / rule.age
        if self._complaint and self.drift is not None:
            return self._rebuild(self._complaint)
        if self._complaint:
            self._abandon(self._complaint)
        if why := self._complaint or ledger.reason_to_change():
            return self._make_plan(why)
        with suppress(FactorizationError):
            if built.refresh(system, change):
                self.context.stats.updates += 1
                return None
        if not built.is_reusable:
            return self._make_plan("the preconditioner cannot follow the matrix")
        if self.needs.exact and drift > NO_DRIFT:
            return self._rebuild("the Krylov method cannot make up for an old preconditioner")
        analysis = self.choice.analysis_seconds * (system.K is not self._matrix)
        rule.rebuild_seconds = self.choice.rebuild_seconds + analysis
        extra, tolerated = rule.extra_iterations(drift), rule.tolerated_iterations
        why = (
            f"a drift of {drift:.2g} should cost {extra:.1f} more iterations, "
            f"and a rebuild is worth {tolerated:.1f}"
        )
        if extra > tolerated:
            if not rule.affords_trial:
                return self._rebuild(why)
            why += ", but it is time to test that"
        self._scale, self.drift = scale, drift if drift > NO_DRIFT else None
        if drift > max(2 * rule.proven_drift, NO_DRIFT):
            self.proven_rtol = math.inf
        rule.note_reuse(drift)
        self.context.stats.updates += 1
        return announce(self.context, system.comm, f"reuse {self.choice.method.strategy}", why)

    def _rebuild(self, why: str) -> None:
        """What the solves have shown counts for more than a new plan, unless the matrix is unlike
        the one that was planned for."""
        if self.system.properties.drift_from(self._planned_for) > UNLIKE:
            return self._make_plan(why)
        self.plan.choice = self.plan.priced(self.choice.method, self.choice.reason)
        return self._build(why)

    def _make_plan(self, why: str, is_provisional: bool = False) -> None:
        system, last = self.system, self._plan
        self._planned_for, self._was_symmetric = system.properties.fingerprint, system.symmetric
        self._had_schur = system.user_schur is not None
        memory = system.comm.size * memory_budget(system.comm)
        if last is not None:
            self.ledger.settle(last.choice)
            # What the present factor holds is not left, but is there for its successor.
            memory = max(memory, last.memory if last.choice.estimate.bytes else 0.0)
        self._plan = Plan(
            system, self.needs, memory, self._methods, self.ledger.ruled_out(self._methods)
        )
        self.context.stats.strategy = self.choice.method.strategy
        if is_provisional and not self.choice.estimate.is_fixed:
            self.preconditioner, self._put_off = None, why
        else:
            self._build(why)

    def _build(self, why: str) -> None:
        system, stats, method = self.system, self.context.stats, self.choice.method
        self.preconditioner = self.precedent = self.drift = self._scale = None
        self.resources.release(keep_analyses=method is self._built)
        self.short_trials = 0
        self._built, self.proven_rtol, self._complaint, self._put_off = method, math.inf, "", ""
        announce(self.context, system.comm, f"build {method.strategy}", why)
        try:
            with stats.timing("setup"):
                self.preconditioner = method.build(system, self.plan.needs, self.resources)
        except FactorizationError as error:
            if self.fallback(is_final=True) is None:
                raise
            return self.fall_back(str(error))
        if self.choice.estimate.fill is not None:  # which now knows the factor's true size
            self.plan.choice = self.plan.priced(method, self.choice.reason)
        self._matrix, self._was_symmetric = system.K, system.symmetric
        self._probe = Probe(system.K, system.properties.scales, system.noise())
        self.ledger.note_build(self.choice)
        stats.factorizations += 1
        stats.strategy, stats.route = method.strategy, method.route
        return None

    def _abandon(self, why: str) -> None:
        self.ledger.abandon(self.choice, why)
        self.context.stats.fallbacks += 1

    def fall_back(self, why: str) -> None:
        """On a fresh preconditioner if this one is old, and otherwise on a more robust one."""
        catch_up, self.catch_up = self.catch_up, None
        if catch_up is not None:
            return self._make_plan(self._reason_to_plan(catch_up(), self.needs) or why)
        if self.drift is not None:
            return self._rebuild(why)
        why_not = f"{self.choice.method.name} was given up: {why}"
        self._abandon(why)
        self.plan.advance()
        later = self.choice
        if later.estimate.bytes > LARGE_BYTES or (
            later.factors_k and later.seconds > LARGE_SECONDS
        ):
            cost = f"about {later.estimate.bytes / 1e6:.0f} MB and {later.seconds:.0f} s"
            warn(self.system.comm, f"{why_not}. Falling back on {later.method.name}, at {cost}")
        return self._build(why_not)

    def note_progress(self, progress: Progress, given_up: bool = False) -> None:
        """Learn from the part of a solve that this preconditioner has taken."""
        done = len(progress.norms) - 1
        to_come = min(progress.forecast(), MOST_FORECAST * done) if given_up and done else 0
        self.ledger.note_iterations(self.choice, done)
        self.ledger.rule.note_solve(done + to_come, progress.digits(given_up), self.drift)

    def note_end(self, progress: Progress, failed: bool) -> None:
        """After a solve. Any change of mind is carried out before the next."""
        done, ledger = len(progress.norms) - 1, self.ledger
        self.note_progress(progress)
        self.proven_iterations = 0 if failed else done
        self.rate = 10 ** (-progress.digits(to_target=False) / max(done, 1))
        self._complaint = self.reason_against(lambda other: progress.review(other, failed))
        is_compared = ledger.solves and not self.choice.factors_k
        ledger.close_solve(self.plan.factorization() if is_compared else None)

    def keep_solution(self, x: np.ndarray, b_norm: float) -> None:
        system, found, x = self.system, self.system.properties, x.copy()
        if self.drift is None and self._scale is None:
            self._probe.add_solution(system.K, x if system.units is None else x / system.units)
        if system.m and found.constant_is_free:  # or the guesses would let its level wander
            rows = np.flatnonzero(~system.is_primal)[found.ordinary_rows]
            total, count = system.comm.sum([x[rows].sum(), rows.size])
            x[rows] -= total / count
        self.solutions.add(x, b_norm)

    def _solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        built, scale = self.preconditioner, self._scale
        assert built is not None
        return (
            built.apply(rhs, transposed)
            if scale is None
            else built.apply_rescaled(rhs, transposed, scale)
        )

    def apply(self, rhs: np.ndarray, transposed: bool = False) -> np.ndarray:
        """For the host's own matrix."""
        if self.needs.form is Form.DIAG:  # whatever the signs of K
            scale, solve = self.system.row_scale, self.system.in_host_units(self._solve)
            return solve(rhs if scale is None else np.abs(scale) * rhs, transposed)
        return self.system.solve_with(self._solve, rhs, transposed)

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        return self.apply(rhs, transposed=True)

    def view(self, viewer: PETSc.Viewer) -> None:
        for _, solver in self.resources.solvers:
            solver.view(viewer)
        if self.preconditioner is not None:
            self.preconditioner.view(viewer)

    def destroy(self) -> None:
        self.preconditioner = self.catch_up = None
        self.resources.release()
