"""The public entry points: `solve_qp` and `Solver`."""

from collections.abc import Callable, Mapping
from contextlib import nullcontext
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..errors import InputError
from ..runtime import deadline
from ..runtime.matrix import Matrix
from ..runtime.parallel import Communicator, communicator
from .data.distributed import FIELDS, DistributedProblem, is_petsc, require_same
from .data.part import ProblemPart
from .data.problem import Problem
from .data.result import Iteration, Result
from .data.settings import Settings
from .engine import Engine, Guess
from .infeasibility import InfeasibilitySearch, evident_outcome
from .ipm.convexity import check_convex
from .ipm.loop import Outcome
from .ipm.termination import TerminationCriteria
from .monitor import Monitor
from .progress import Progress
from .refinement import Refinement


class Solver:
    """Solves a problem, and again after `update`, keeping the analysis and the seed.

    Under MPI every method is collective, and `close` (or a `with` block) should free the solver on
    all ranks together.

    Parameters
    ----------
    problem : Problem, dict or io.ProblemPart
        A dict holds `solve_qp`'s first seven arguments, which may be distributed PETSc objects.
        With a part, from `io.read_part`, the results are this rank's parts.
    **settings
        The keywords of `solve_qp`.

    Attributes
    ----------
    kkt_callback : callable or None
        If set, it is called before each linear solve with the iteration, the PETSc matrix, the
        number of this rank's primal unknowns (its first) and the local right-hand side.

    Raises
    ------
    InputError
        If the problem or a setting is malformed.

    Examples
    --------
    >>> from petsc_kktpc import Problem, Solver
    >>> with Solver(Problem([[2.0]], [3.0], lb=-1)) as solver:
    ...     solver.solve().status
    'optimal'
    """

    def __init__(self, problem: Problem | ProblemPart | Mapping[str, Any], **settings: Any) -> None:
        self.kkt_callback: Callable[[int, PETSc.Mat, int, np.ndarray], None] | None = None
        self._engine: Engine | None = None
        self._last: Guess | None = None
        self._changed = self._convexity_checked = self._closed = False
        source = problem if isinstance(problem, Problem | ProblemPart) else None
        given = problem if isinstance(problem, Mapping) else {}
        if isinstance(problem, ProblemPart):
            given, settings = problem.data, _on_its_ranks(problem, settings)
        data = {name: getattr(source, name, given.get(name)) for name in FIELDS}
        comm = _communicator(settings.get("comm"), data)
        with comm.together():
            if not (source or given) or given.keys() - set(FIELDS):
                raise InputError(f"problem must be a Problem, or a dict with keys among {FIELDS}")
            self._settings = Settings.from_keywords(settings)
        require_same(comm, self._settings.shared())
        self._problem = DistributedProblem(comm, data, source)

    def update(self, **data: Any) -> None:
        """Replace some of the data. If anything is refused, nothing changes.

        Parameters
        ----------
        **data
            Any of P, q, A, l, u, lb and ub, of the same sizes as before. None leaves one as it is.

        Raises
        ------
        InputError
            If the data is malformed, a new P is not convex, or the solver is closed.

        Examples
        --------
        >>> from petsc_kktpc import Problem, Solver
        >>> with Solver(Problem([[2.0]], [3.0], lb=-1)) as solver:
        ...     solver.update(q=[-4.0])
        ...     solver.solve().x.round(6).tolist()
        [2.0]
        """
        self._check_open()
        with self._problem.comm.together():
            for name in sorted(data.keys() - set(FIELDS)):
                raise InputError(f"update takes {', '.join(FIELDS)}, not {name!r}")
        given = {name: data[name] for name in FIELDS if data.get(name) is not None}
        self._problem.update(given, self._check_convex)
        self._changed |= bool(given)
        if "P" in given:
            self._convexity_checked = self._engine is not None

    def solve(self, warm_start: bool | tuple[Any, Any, Any] = False) -> Result:
        """Solve the problem with its current data.

        Parameters
        ----------
        warm_start : bool or tuple
            True starts from the last solution. In a guess (x, y, z), y and z may be None.

        Returns
        -------
        Result
            With the counts and times of this solve alone.

        Raises
        ------
        InputError
            If the guess is malformed, or the solver is closed.
        NonConvexError
            If P is not positive semidefinite.

        Examples
        --------
        >>> from petsc_kktpc import Problem, Solver
        >>> with Solver(Problem([[2.0]], [3.0], lb=-1)) as solver:
        ...     solver.solve(warm_start=([0.0], None, None)).x.round(6).tolist()
        [-1.0]
        """
        self._check_open()
        problem, settings = self._problem, self._settings
        guess = self._guess(warm_start)
        speaks = settings.verbose and problem.comm.rank == 0
        with Progress() if speaks else nullcontext() as progress:
            monitor = Monitor(problem, settings, progress)
            if progress:
                progress.start(self._description())
            with monitor.catching_interrupt(), deadline.ending_in(settings.time_limit):
                result = self._solve(guess, monitor)
            if progress:
                progress.finish(result)
        return result

    def close(self) -> None:
        """Free the factors and the PETSc objects. A second call does nothing.

        Examples
        --------
        >>> from petsc_kktpc import Problem, Solver
        >>> solver = Solver(Problem([[2.0]], [3.0]))
        >>> solver.close()
        """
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
            f"and {problem.A.nonzeros} in A, on {problem.comm.size} rank(s)"
        )

    def _guess(self, warm_start: Any) -> Guess | None:
        comm, is_flag = self._problem.comm, isinstance(warm_start, bool | np.bool_ | None)
        with comm.together():
            if not is_flag and not (isinstance(warm_start, tuple | list) and len(warm_start) == 3):
                raise InputError("warm_start must be True, False or a tuple (x, y, z)")
        require_same(comm, {"warm_start": bool(warm_start) if is_flag else "a guess"})
        if is_flag:
            return self._last if warm_start else None
        given = {k: 0.0 if v is None else v for k, v in zip("xyz", warm_start, strict=True)}
        try:
            x, y, z = self._problem.local_vectors(given).values()
        except InputError as error:
            raise InputError(f"warm_start: {error}") from None
        return x, y, z

    def _check_convex(self, P: Matrix) -> None:
        fallbacks = self._engine.solver.fallbacks if self._engine else None
        check_convex(P, fallbacks, self._problem.given_numbers())

    def _ready_engine(self) -> Engine:
        if self._engine is None:
            self._engine = Engine(self._problem, self._settings)
        elif self._changed:
            self._engine.reload()
        else:
            self._engine.restart()
        self._changed = False
        if not self._convexity_checked:
            self._check_convex(self._problem.P)
            self._convexity_checked = True
        return self._engine

    def _solve(self, guess: Guess | None, monitor: Monitor) -> Result:
        problem = self._problem
        if outcome := evident_outcome(problem, self._settings):
            self._last = None
            return self._result(outcome, monitor)
        try:
            engine = self._ready_engine()
        except deadline.OutOfTime as error:
            self._drop_engine()
            origin = TerminationCriteria(problem, self._settings).at_origin()
            message = self._settings.time_message(error)
            return self._result(Outcome("time_limit", message, origin), monitor)
        preparation = perf_counter() - monitor.started
        limit = self._settings.max_iter
        monitor.allow("main", engine.method.MAX_ITER if limit is None else limit)
        outcome = self._run(engine, guess, monitor)
        if (
            guess is not None
            and outcome.status in ("failed", "inaccurate")
            and monitor.may_step("main")
        ):
            monitor.note("the warm start led nowhere; starting cold")
            engine.restart()
            warm, outcome = outcome, self._run(engine, None, monitor)
            if outcome.certificate is None and warm.best.merit < outcome.best.merit:
                outcome = warm if warm.status == "inaccurate" else replace(outcome, best=warm.best)
        if outcome.status in ("failed", "unbounded"):
            outcome = self._certified(outcome, monitor)
        if self._settings.refines and outcome.status in ("optimal", "inaccurate", "failed"):
            outcome = Refinement(engine, monitor).improve(outcome)
        best = outcome.best
        solved = outcome.status not in ("infeasible", "unbounded", "failed")
        self._last = (best.x, best.y, best.z) if solved else None

        result, totals = self._result(outcome, monitor), engine.solver.totals()
        result.preconditioner = engine.solver.choice.preconditioner
        result.route, result.backend = totals.route, totals.backend
        phases, total = {"preparation": preparation} | monitor.seconds, result.seconds["total"]
        result.seconds = phases | {"other": total - sum(phases.values()), "total": total}
        return result

    def _run(self, engine: Engine, guess: Guess | None, monitor: Monitor) -> Outcome:
        self._observe(engine, monitor)
        with monitor.following(engine, "main") as watch:
            return engine.run(guess, watch)

    def _certified(self, outcome: Outcome, monitor: Monitor) -> Outcome:
        try:
            outcome = InfeasibilitySearch(self._problem, self._settings, monitor).settle(outcome)
        except deadline.OutOfTime as error:
            return Outcome("time_limit", self._settings.time_message(error), outcome.best)
        if outcome.status == "failed" and monitor.stop:
            return Outcome(*monitor.stop, outcome.best)
        return outcome

    def _observe(self, engine: Engine, monitor: Monitor) -> None:
        comm, callback = self._problem.comm, self.kkt_callback

        def observer(K: PETSc.Mat, n_primal: int, rhs: np.ndarray) -> None:
            with comm.together():
                if callback is not None:
                    callback(len(monitor.history), K, n_primal, rhs)

        engine.system.observer = observer if comm.any(callback is not None) else None

    def _result(self, outcome: Outcome, monitor: Monitor) -> Result:
        problem, best, proof = self._problem, outcome.best, outcome.certificate
        if proof is not None:
            parts = np.split(proof, [problem.l.size]) if outcome.status == "infeasible" else [proof]
            on_rows = (True, False)[-len(parts) :]
            proof = np.concatenate(list(map(problem.for_user, parts, on_rows)))
        x, y, z = map(
            problem.for_user, map(np.copy, (best.x, best.y, best.z)), (False, True, False)
        )
        return Result(
            outcome.status,
            outcome.message,
            x,
            y,
            z,
            problem.objective_for_user(best.objective),
            *best.errors,
            iterations=monitor.steps,
            krylov_iterations=monitor.work["krylov_iterations"],
            factorizations=monitor.work["factorizations"],
            updates=monitor.work["updates"],
            seconds={"total": perf_counter() - monitor.started},
            certificate=proof,
            history=monitor.history,
        )


def _communicator(comm: Any, data: dict[str, Any]) -> Communicator:
    if comm is None:
        comm = next((v.comm for v in data.values() if is_petsc(v) and v), PETSc.COMM_WORLD)
    return communicator(comm)


def _on_its_ranks(part: ProblemPart, settings: dict[str, Any]) -> dict[str, Any]:
    if settings.get("comm") is not None:
        raise InputError("a part brings its own communicator: pass comm to read_part instead")
    return settings | {"comm": part.comm}


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    l: Any = None,
    u: Any = None,
    lb: Any = None,
    ub: Any = None,
    *,
    eps_abs: float | None = None,
    eps_rel: float | None = None,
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

    Matrices are SciPy sparse, NumPy or distributed PETSc matrices. Under MPI it is collective.

    Parameters
    ----------
    P : matrix or None
        Symmetric and positive semidefinite, or one triangle of such a matrix. None gives an LP.
    q : array_like
        The linear term, of length n.
    A : matrix, optional
        The m × n matrix of the constraints.
    l, u : array_like or float, optional
        Bounds on Ax. None or ±inf means no bound.
    lb, ub : array_like or float, optional
        Bounds on x, likewise.
    eps_abs, eps_rel : float, optional
        The residuals and the gap must each be below eps_abs + eps_rel × the size of their terms.
        They are 1e-8 and 1e-9 by default. If neither is given, an answer that might depend on the
        units or the origin is also refined.
    max_iter : int, optional
        The most interior-point iterations, with those that refine or seek a certificate. Each
        method has its own default, and the extra work then has its own budget.
    time_limit : float, optional
        Seconds. A factorisation that is predicted to end later is not begun.
    verbose : bool
        Print a table of the iterations and a summary.
    preconditioner : {"auto", "exact", "updated", "direct"}
        "auto" picks by estimated cost, and falls back to a more robust one if need be.
    method : {"predictor_corrector", "potential_reduction", "modified_newton"}
        The interior-point method.
    formulation : {"reduced", "unreduced", "unreduced_symmetric"}
        The form of the Newton system.
    options : dict or str, optional
        PETSc options for this solver alone, without a prefix.
    comm : PETSc.Comm or mpi4py.MPI.Comm, optional
        By default that of the PETSc arguments, or else COMM_WORLD.
    callback : callable, optional
        Gets each `Iteration`. A true return value stops the solve.

    Returns
    -------
    Result
        Check its `status`: an infeasible problem or a failed solve raises nothing.

    Raises
    ------
    InputError
        If the data or a setting is malformed.
    NonConvexError
        If P is not positive semidefinite.
    LimitError
        If the problem or its predicted factor is too large.

    References
    ----------
    .. [1] S. Mehrotra, On the implementation of a primal-dual interior point method, SIAM J. Optim.
       2, 1992.
    .. [2] S. Bellavia, V. De Simone, D. di Serafino and B. Morini, Updating constraint
       preconditioners for KKT systems in quadratic programming via low-rank corrections, SIAM J.
       Optim. 25, 2015.

    Examples
    --------
    >>> from petsc_kktpc import solve_qp
    >>> solve_qp([[2, 0], [0, 2]], [0, 0], [[1, 1]], l=1).x.round(6).tolist()
    [0.5, 0.5]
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
