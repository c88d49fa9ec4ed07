"""The public entry points: `solve_qp` and `Solver`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..linalg.parallel import Ranks
from ..linalg.stats import Stats
from .convexity import check_convex
from .diagnosis import Diagnosis, crossed_bounds
from .distributed import FIELDS, DistributedProblem, is_petsc
from .engine import Engine, Guess
from .iterations import Outcome
from .monitor import Monitor
from .problem import Problem
from .progress import Progress
from .result import Iteration, Result
from .settings import Settings
from .termination import Referee

CHEAP_FACTOR = 0.05  # modelled seconds


class Solver:
    """Solves a problem, and again after `update`, keeping the analysis and the seed.

    `problem` is a Problem, or a dict of `solve_qp`'s first seven arguments, which may be
    distributed PETSc objects. The settings are `solve_qp`'s. Under MPI every method is
    collective, and `close` (or a `with` block) should free the solver on all ranks together.

    If `kkt_callback` is set, it is called before each linear solve with the iteration, the PETSc
    matrix, the number of this rank's primal unknowns (its first) and the local right-hand side.
    """

    def __init__(self, problem: Problem | Mapping[str, Any], **settings: Any) -> None:
        self._settings = Settings(**settings)
        self.kkt_callback: Callable[[int, PETSc.Mat, int, np.ndarray], None] | None = None
        self._engine: Engine | None = None
        self._last: Guess | None = None
        self._changed = self._convexity_checked = self._closed = False
        if isinstance(problem, Problem):
            data, source = {name: getattr(problem, name) for name in FIELDS}, problem
        elif isinstance(problem, Mapping) and problem.keys() <= set(FIELDS):
            data, source = {name: problem.get(name) for name in FIELDS}, None
        else:
            raise InputError(f"problem must be a Problem, or a dict with keys among {FIELDS}")
        comm = self._settings.comm
        if comm is None:
            comm = next((v.comm for v in data.values() if is_petsc(v)), PETSc.COMM_WORLD)
        self._problem = DistributedProblem(Ranks(comm), data, source)

    def update(self, **data: Any) -> None:
        """Replace any of P, q, A, l, u, lb and ub. None leaves one as it is."""
        self._check_open()
        for name in data.keys() - set(FIELDS):
            raise InputError(f"update takes {', '.join(FIELDS)}, not {name!r}")
        given = {name: data[name] for name in FIELDS if data.get(name) is not None}
        self._problem.update(given)
        self._changed = True
        self._convexity_checked &= "P" not in given

    def solve(self, warm_start: bool | tuple[Any, Any, Any] = False) -> Result:
        """`warm_start` is True to start from the last solution, or a guess (x, y, z) in which
        y and z may be None."""
        self._check_open()
        problem, settings = self._problem, self._settings
        guess = self._guess(warm_start)
        speaks = settings.verbose and problem.ranks.rank == 0
        with Progress() if speaks else nullcontext() as progress:
            monitor = Monitor(problem, settings, progress)
            if progress:
                progress.start(self._description())
            with monitor.catching_interrupt():
                result = self._solve(guess, monitor)
            if progress:
                progress.finish(result)
        return result

    def close(self) -> None:
        """Free the factors and the PETSc objects."""
        if not self._closed:
            self._closed = True
            self._drop_engine()
            self._problem.destroy()

    def __enter__(self) -> "Solver":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _check_open(self) -> None:
        if self._closed:
            raise InputError("the solver is closed")

    def _drop_engine(self) -> None:
        engine, self._engine = self._engine, None
        if engine is not None:
            engine.destroy()

    def _description(self) -> str:
        problem = self._problem
        name = f"{problem.source.name}: " if problem.source and problem.source.name else ""
        return (
            f"{name}{problem.n} variables, {problem.m} rows, {problem.P.nonzeros} entries in P "
            f"and {problem.A.nonzeros} in A, on {problem.ranks.size} rank(s)"
        )

    def _guess(self, warm_start: Any) -> Guess | None:
        if isinstance(warm_start, bool) or warm_start is None:
            return self._last if warm_start else None
        problem = self._problem
        with problem.ranks.together():
            if not isinstance(warm_start, tuple | list) or len(warm_start) != 3:
                raise InputError("warm_start must be True, False or a tuple (x, y, z)")
            x, y, z = (
                problem.local_vector(0.0 if v is None else v, f"warm_start's {name}", name == "y")
                for name, v in zip("xyz", warm_start, strict=True)
            )
        return x, y, z

    def _ready_engine(self) -> Engine:
        if self._engine is None:
            self._engine = Engine(self._problem, self._settings)
        elif self._changed:
            self._engine.reload()
        else:
            self._engine.restart()
        self._changed = False
        if not self._convexity_checked:
            # P's factor is no larger than that of the whole matrix.
            ladder = self._engine.ladder
            direct = [c.factor_seconds for c in ladder if c.solves_exactly] or [np.inf]
            affordable = min(direct) <= max(CHEAP_FACTOR, 3 * ladder[0].iteration_seconds())
            check_convex(self._problem, affordable or self._problem.n <= 1000)
            self._convexity_checked = True
        return self._engine

    def _solve(self, guess: Guess | None, monitor: Monitor) -> Result:
        problem = self._problem
        if (message := crossed_bounds(problem)) or not problem.n + problem.m:
            origin = Referee(problem, self._settings).assess(
                *(np.zeros(part.size) for part in (problem.q, problem.l, problem.q))
            )
            status = "infeasible" if message else "optimal"
            return self._result(Outcome(status, message or "the problem is empty", origin), monitor)
        engine = self._ready_engine()
        solver, prepared = engine.solver, perf_counter()
        before, steps_before = solver.totals(), solver.steps
        monitor.attach(solver, engine.method.MAX_ITER)
        if (observer := self.kkt_callback) is not None:
            engine.system.observer = lambda *system: observer(len(monitor.history), *system)
        outcome = engine.run(guess, monitor.record)
        if guess is not None and outcome.status in ("failed", "inaccurate"):
            monitor.note("the warm start led nowhere; starting afresh")
            engine.restart()
            outcome = engine.run(None, monitor.record)
        if outcome.status in ("failed", "unbounded"):
            monitor.note("looking for a certificate")
            outcome = Diagnosis(problem, self._settings, monitor.record_auxiliary).settle(outcome)
        best = outcome.best
        solved = outcome.status not in ("infeasible", "unbounded", "failed")
        self._last = (best.x, best.y, best.z) if solved else None

        result = self._result(outcome, monitor)
        result.preconditioner = solver.choice.preconditioner
        result.krylov_iterations = solver.steps - steps_before
        _add_work(result, before, solver.totals(), prepared - monitor.started)
        return result

    def _result(self, outcome: Outcome, monitor: Monitor) -> Result:
        problem, best, proof = self._problem, outcome.best, outcome.certificate
        if proof is not None:
            parts = np.split(proof, [problem.l.size]) if outcome.status == "infeasible" else [proof]
            proof = np.concatenate([problem.for_user(part) for part in parts])
        x, y, z = (problem.for_user(part.copy()) for part in (best.x, best.y, best.z))
        return Result(
            outcome.status,
            outcome.message,
            x,
            y,
            z,
            problem.objective_for_user(best.objective),
            *best.errors,
            iterations=max(len(monitor.history) - 1, 0),
            seconds={"total": perf_counter() - monitor.started},
            certificate=proof,
            history=monitor.history,
        )


def _add_work(result: Result, before: Stats, after: Stats, preparation: float) -> None:
    result.factorizations = after.factorizations - before.factorizations
    result.updates = after.updates - before.updates
    result.route, result.backend = after.route, after.backend
    spent = {phase: after.seconds[phase] - before.seconds[phase] for phase in after.seconds}
    phases = {
        "preparation": preparation,
        "assembly": spent["setup"],
        "factorization": spent["factor"],
        "updating": spent["update"],
        "preconditioning": spent["apply"],
    }
    total = result.seconds["total"]
    result.seconds = phases | {"other": total - sum(phases.values()), "total": total}


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    eps_abs: float = 1e-8,
    eps_rel: float = 1e-9,
    max_iter: int | None = None,
    time_limit: float | None = None,
    verbose: bool = False,
    preconditioner: str = "auto",
    method: str = "predictor_corrector",
    formulation: str = "reduced",
    options: Mapping[str, Any] | str | None = None,
    comm: Any = None,
    callback: Callable[[Iteration], Any] | None = None,
) -> Result:
    """Minimise ½ xᵀPx + qᵀx subject to l ≤ Ax ≤ u and lb ≤ x ≤ ub.

    Matrices are SciPy sparse, NumPy or distributed PETSc matrices. P is symmetric, or one
    triangle of a symmetric matrix, or None for an LP. Malformed or non-convex input raises a
    subclass of ValueError.

    >>> solve_qp([[2.0]], [3.0], lb=[-1.0]).x.round(6)
    array([-1.])
    """
    with Solver(
        dict(zip(FIELDS, (P, q, A, l, u, lb, ub), strict=True)),
        eps_abs=eps_abs,
        eps_rel=eps_rel,
        max_iter=max_iter,
        time_limit=time_limit,
        verbose=verbose,
        preconditioner=preconditioner,
        method=method,
        formulation=formulation,
        options=options,
        comm=comm,
        callback=callback,
    ) as solver:
        return solver.solve()
