"""Build the first strategy of the plan, keep it while that pays, and fall back on the next."""

from contextlib import suppress

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError
from ...runtime.context import Context
from ...runtime.parallel import Communicator
from ..factor.analysed import AnalysedSolvers
from ..sequence.drift import Probe
from ..sequence.guess import EarlierSolutions
from ..sequence.monitor import announce
from ..verification.precedent import Precedent
from .accounts import Accounts
from .convergence import Progress
from .measure import Measurements
from .plan import Candidate, Needs, Planner
from .solvers import Parts
from .strategies import Form, Strategy
from .system import Change, SaddleSystem

TRIAL_LIMIT = 1000
NO_DRIFT, UNLIKE = 1e-12, 0.5
NEWS = {
    Change.VALUES: "the Krylov method is another one",
    Change.SYMMETRY: "the matrix is no longer symmetric",
    Change.PATTERN: "the pattern is new",
    Change.SPLIT: "the blocks or the fixed rows are new",
}


class AutoInverse:
    """The preconditioner for one matrix after another, of one size."""

    def __init__(self, comm: Communicator, context: Context) -> None:
        self.context, self.system = context, SaddleSystem(comm, context)
        self.strategy: Strategy | None = None
        self.needs = Needs()
        self.accounts, self.solutions = Accounts(), EarlierSolutions(comm)
        self.drift: float | None = None  # of the matrix from the strategy's own, if they differ
        self.precedent: Precedent | None = None  # for checking answers with this strategy
        self.proven_iterations = 0  # in which the last solve converged
        self.rate = 0.0  # the share of the residual that an application left, in the last solve
        self._analysed, self._name, self.complaint = AnalysedSolvers(), "", ""

    @property
    def choice(self) -> Candidate:
        return self.candidates[0]

    @property
    def more_robust(self) -> Candidate | None:
        return self.candidates[1] if len(self.candidates) > 1 else None

    @property
    def rival(self) -> Candidate | None:
        """What would take over if the solve went badly."""
        if self.drift is None:
            return self.more_robust
        rule = self.accounts.rule
        return self.choice._replace(
            setup_seconds=rule.rebuild_seconds, iterations=rule.fresh_iterations
        )

    def follow(self, pc: PETSc.PC, needs: Needs) -> None:
        """Take the PC's new matrix, and reuse the strategy or build it again."""
        first_time, change = self.strategy is None, self.system.read(pc)
        if change >= Change.PATTERN:
            self.measured = Measurements(self.system)
            self.accounts = Accounts() if change is Change.SPLIT else self.accounts
            self.accounts.step = 1.0
        else:
            self.measured.of_new_values()
        if change > Change.VALUES or needs[:2] != self.needs[:2]:
            self.needs = needs
            self._plan("it is the first matrix" if first_time else NEWS[change])
        else:
            self._reuse_or_rebuild()

    def meet(self, needs: Needs) -> None:
        before, self.needs = self.needs, needs
        varies = self.choice.schur_type in ("unformed", "primal")
        if needs[:2] != before[:2] or (varies and before.may_vary and not needs.may_vary):
            self._plan(NEWS[Change.VALUES])

    def _reuse_or_rebuild(self) -> None:
        assert self.strategy is not None
        accounts, (drift, scale) = (
            self.accounts,
            self._probe.drift(self.system.K, self.measured.scales),
        )
        accounts.step = drift / accounts.rule.age
        if self.complaint and self.drift is None:
            accounts.abandon(self.choice, self.complaint)
            self.context.stats.fallbacks += 1
        elif self.complaint:
            return self._rebuild(self.complaint)
        if why := self.complaint or accounts.reason_to_change(self.choice):
            return self._plan(why)
        with suppress(FactorizationError):
            if self.strategy.follow():
                self.context.stats.updates += 1
                return None
        if self.choice.schur_type in ("unformed", "primal"):
            return self._plan("the complement has changed its form")
        if self.needs.exact and drift > NO_DRIFT:
            return self._rebuild("the Krylov method cannot make up for an old preconditioner")
        accounts.price_rebuild(self.choice, self.system.K is self._matrix)
        extra, tolerated = accounts.rule.extra_iterations(drift), accounts.rule.tolerated_iterations
        why = (
            f"a drift of {drift:.2g} should cost {extra:.1f} more iterations, "
            f"and a rebuild is worth {tolerated:.1f}"
        )
        if extra > tolerated:
            if not accounts.rule.affords_trial:
                return self._rebuild(why)
            why += ", but it is time to test that"
        self.strategy.scale = scale
        self.drift = drift if drift > NO_DRIFT else None
        self.is_proven &= drift <= max(2 * accounts.rule.proven_drift, NO_DRIFT)
        accounts.rule.note_reuse(drift)
        self.context.stats.updates += 1
        return announce(self.context, self.system.comm, f"reuse {self.choice.strategy}", why)

    def _rebuild(self, why: str) -> None:
        """What the solves have shown counts for more than a new plan, unless the matrix is unlike
        the one that was planned for."""
        if self.measured.drift_from(self._planned_for) > UNLIKE:
            return self._plan(why)
        self.candidates[0] = self.planner.repriced(self.choice)
        return self._build(why)

    def _plan(self, why: str) -> None:
        self._planned_for = self.measured.fingerprint
        # What the present factor holds is not left, but is there for the one that replaces it.
        earlier = self.planner.memory if self._name == "direct" else 0.0
        self.planner: Planner = Planner(self.measured, self.context, self.needs, earlier)
        self.candidates = self.accounts.viable(self.planner.candidates())
        self._build(why)

    def _build(self, why: str) -> None:
        self._drop_strategy()
        stats, choice, self.precedent = self.context.stats, self.choice, None
        if choice.name != self._name:
            self._analysed.clear()
        self._name, self.is_proven, self.drift, self.complaint = choice.name, False, None, ""
        announce(self.context, self.system.comm, f"build {choice.strategy}", why)
        unsymmetric = self.needs.form is Form.TRIANGULAR
        parts = Parts(self.system.comm, self.context, unsymmetric, self._analysed)
        try:
            with stats.timing("setup"):
                self.strategy = choice.build(parts)
        except BaseException as error:
            parts.destroy()
            if not isinstance(error, FactorizationError) or self.rival is None:
                raise
            return self.fall_back(str(error))
        if choice.strategy == "direct" and (factor := parts.solvers[0][1]).flops:
            self.candidates[0] = self.planner.repriced_direct(choice, factor.nonzeros, factor.flops)
        self._matrix = self.system.K
        self._probe = Probe(self._matrix, self.measured.scales, self.system.noise())
        self.accounts.note_build(self.choice)
        stats.factorizations += 1
        stats.strategy = choice.strategy
        stats.route = "augmented" if choice.strategy == "direct" else "schur"
        return None

    def fall_back(self, why: str) -> None:
        """On a fresh preconditioner if this one is old, and otherwise on a more robust one."""
        if self.drift is not None:
            return self._rebuild(why)
        self.accounts.abandon(self.choice, why)
        self.context.stats.fallbacks += 1
        del self.candidates[0]
        return self._build(f"{self._name} was given up: {why}")

    def note_progress(self, progress: Progress, given_up: bool = False) -> None:
        """Learn from the part of a solve that this strategy has taken."""
        done = len(progress.norms) - 1
        iterations = done + min(progress.forecast(), 20 * done) if given_up and done else done
        self.accounts.note_iterations(self.choice, done)
        self.accounts.rule.note_solve(iterations, progress.digits(given_up), self.drift)

    def note_end(self, progress: Progress, failed: bool) -> None:
        """After a solve. Any change of mind is carried out before the next."""
        self.note_progress(progress)
        self.proven_iterations = 0 if failed else len(progress.norms) - 1
        self.rate = 10 ** (-progress.digits(to_target=False) / max(len(progress.norms) - 1, 1))
        self.complaint = progress.review(self.rival, failed) if self.rival else ""
        self.accounts.close_solve(self.choice, self.candidates[-1])

    def keep_solution(self, x: np.ndarray, b_norm: float) -> None:
        system, x = self.system, x.copy()
        if self.drift is None and self.strategy is not None and self.strategy.scale is None:
            self._probe.add_solution(system.K, x)
        if system.m and self.measured.constant_is_free:  # or the guesses would let its level wander
            rows = np.flatnonzero(~system.is_primal)[self.measured.ordinary_rows]
            total, count = system.comm.sum([x[rows].sum(), rows.size])
            x[rows] -= total / count
        self.solutions.add(x, b_norm)

    def prepare_solve(self) -> None:
        if complaint := self.complaint:
            self.fall_back(complaint)
        elif self.accounts.wants_factor(self.choice):
            self._plan(self.accounts.reason_to_change(self.choice))

    def _solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        strategy, system = self.strategy, self.system
        assert strategy is not None
        if self.needs.form is Form.DEFINITE:  # whatever the signs of K
            scale = 1.0 if system.row_scale is None else np.abs(system.row_scale)
            return strategy.solve(scale * rhs, transposed)
        return system.solve_with(lambda b: strategy.solve(b, transposed), rhs, transposed)

    def apply(self, rhs: np.ndarray) -> np.ndarray:
        return self._solve(rhs, False)

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray:
        return self._solve(rhs, True)

    @property
    def needs_trial(self) -> bool:
        return self.rival is not None and not self.is_proven

    def try_out(self, amat: PETSc.Mat, b: PETSc.Vec, rtol: float) -> None:
        """Before a solve that cannot change its PC, iterate until the outcome is clear."""
        while (rival := self.rival) and not self.is_proven:
            complaint = self._trial(amat, b, rtol, rival)
            self.is_proven = not complaint
            if complaint:
                self.fall_back(f"in a trial, {complaint}")

    def _trial(self, amat: PETSc.Mat, b: PETSc.Vec, rtol: float, rival: Candidate) -> str:
        progress, complaints = Progress(self.choice, rtol * b.norm(), TRIAL_LIMIT), []

        def test(ksp: PETSc.KSP, iteration: int, norm: float) -> bool:
            progress.norms.append(norm)
            complaints.append(progress.complaint(rival))
            return bool(complaints[-1]) or progress.is_promising(rival) or not progress.forecast()

        ksp, x = PETSc.KSP().create(amat.getComm()), b.duplicate()
        pc = PETSc.PC().createPython(_Borrowed(self), amat.getComm())
        try:
            ksp.setType("fgmres")
            ksp.setPC(pc)
            ksp.setOperators(amat)
            ksp.setTolerances(max_it=TRIAL_LIMIT)
            ksp.setConvergenceTest(test)
            ksp.solve(b, x)
            broke_down = ksp.getConvergedReason() < 0
        finally:
            for made in (ksp, pc, x):
                made.destroy()
        return "the Krylov method failed" if broke_down else "".join(complaints[-1:])

    def view(self, viewer: PETSc.Viewer) -> None:
        for _, solver in self.strategy.parts.solvers if self.strategy else ():
            solver.view(viewer)

    def _drop_strategy(self) -> None:
        strategy, self.strategy = self.strategy, None
        if strategy is not None:
            strategy.parts.destroy()

    def destroy(self) -> None:
        self._drop_strategy()
        self._analysed.clear()
        self.system.destroy()


class _Borrowed:
    """The context of a trial's PC."""

    def __init__(self, inverse: AutoInverse) -> None:
        self._inverse = inverse

    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as rhs, y as result:
            result[:] = self._inverse.apply(rhs)
