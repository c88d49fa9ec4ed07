"""The driver's only door to linear algebra: a KSP with the classes that any program can load."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from petsc4py import PETSc

from ...errors import FactorizationError, InputError
from ...ksp.recycled_gcr import RecycledGCR
from ...linalg.system.partition import PRIMAL_KEY
from ...linalg.system.system import LentSystem
from ...pc.constraint import ConstraintPC
from ...pc.saddle_point import lend_blocks, own_weights, set_target
from ...pc.updated import UpdatedConstraintPC
from ...runtime import deadline, options
from ...runtime.context import INNER_PREFIXES, TYPES
from ...runtime.matrix import Matrix
from ...runtime.parallel import Communicator, blank_vector, on_arrays
from ...runtime.stats import EVENTS, Stats, Stopwatch
from ..data.parameters import PARAMETERS
from .method_pc import MethodPC
from .selection import Choice, Fallbacks

_OWN_ERRORS = FactorizationError, InputError, MemoryError, deadline.OutOfTime
PREFIX = "kktpc_qp_"  # keeps the host program's own options out
NO_LIMIT = 1e30
INNER_MARGIN = 0.9  # of the target, since an inner iteration's own residual may be too hopeful

_PmatFor = Callable[[Any], Matrix]  # takes the PC's Python context, or None


def is_steering(option: str) -> bool:
    """Whether it names a method. Any other option of an inner solver only tunes that."""
    if option.startswith(INNER_PREFIXES):
        return option.split("_", 2)[2] in TYPES
    return option in ("ksp_type", "ksp_python_type") or (
        option.startswith("pc_") and option != "pc_kkt_monitor"
    )


def constraint_pc(choice: Choice) -> Any:
    if (recipe := choice.recipe) is None:
        return MethodPC(choice.candidate.method)
    if recipe.factor_last:
        return UpdatedConstraintPC(**pc_settings(choice) | {"pivoting": True}, factor_last=True)
    return (UpdatedConstraintPC if recipe.updates else ConstraintPC)(**pc_settings(choice))


def pc_settings(choice: Choice) -> dict[str, Any]:
    assert choice.recipe is not None
    return {name: getattr(choice.recipe, name) for name in ("hessian", "factorization", "pivoting")}


def read_options(declared: tuple[options.Option, ...], given: dict[str, str]) -> dict[str, Any]:
    """An outer method's settings. They pass through PETSc's database, to count as used."""
    own = {option.name: given[option.name] for option in declared if option.name in given}
    values = {
        option.keyword: option.convert(own.get(option.name, option.default)) for option in declared
    }
    with options.inserted(PREFIX, own):
        options.from_database(declared, PREFIX)
    return values


class LinearSolver:
    """Works with the present choice, until told to fall back."""

    def __init__(
        self,
        comm: Communicator,
        fallbacks: Fallbacks,
        petsc_options: dict[str, str],
        make_pc: Callable[[Choice], Any] = constraint_pc,
    ) -> None:
        self._comm, self.fallbacks, self._make_pc = comm, fallbacks, make_pc
        self._options = dict(petsc_options)
        self._ksp: PETSc.KSP | None = None
        self._all_stats: list[Stats] = []
        self._copy: Matrix | None = None
        self.iterations, self.stopwatch = 0, Stopwatch()

    @property
    def choice(self) -> Choice:
        return self.fallbacks.choice

    @property
    def _replaces_factors(self) -> bool:
        """Whether an option may name an inner solver whose cost the plan does not know."""
        return any(name.endswith("pc_type") for name in self._options)

    def totals(self) -> Stats:
        """The work of all preconditioners so far, with the names of the last."""
        used, last = self._all_stats, (self._all_stats or [Stats()])[-1]
        return Stats(
            factorizations=sum(stats.factorizations for stats in used),
            updates=sum(stats.updates for stats in used),
            seconds={phase: sum(stats.seconds[phase] for stats in used) for phase in EVENTS},
            route=last.route,
            backend=last.backend,
        )

    def fall_back(self) -> bool:
        if not self.fallbacks.advance():
            return False
        self.destroy()
        if self.choice.route == "augmented":  # these would keep the choice that failed
            for name in ("pc_kkt_factorization", "kkt_factor_pc_type"):
                self._options.pop(name, None)
        return True

    def update(self, blocks: LentSystem, weights: np.ndarray | None) -> None:
        """Follow the new diagonals of the one K. Raises FactorizationError.

        Residuals are measured times `weights`, which a choice that factors last brings itself.
        """

        def pmat_for(pc: Any) -> Matrix:
            if isinstance(pc, MethodPC):
                pc.system = blocks
            if isinstance(pc, MethodPC) or lend_blocks(pc, blocks):
                return blocks.K
            # Any other preconditioner has to be given a matrix of its own.
            self._copy = copy = self._copy or blocks.K.with_values(blocks.values.copy())
            copy.set_values(blocks.values)
            copy.set_diagonal(blocks.diagonal)
            return self._named(copy, {PRIMAL_KEY: blocks.first + np.flatnonzero(blocks.is_primal)})

        self._set_up(blocks.K, pmat_for, weights)

    def set_matrices(
        self,
        operator: Matrix,
        factored: Matrix,
        index_sets: dict[str, np.ndarray],
        weights: np.ndarray,
    ) -> None:
        """Like `update`, for any `operator`, with a preconditioner that reads `factored`."""
        self._set_up(operator, lambda _: self._named(factored, index_sets), weights)

    def _named(self, matrix: Matrix, index_sets: dict[str, np.ndarray]) -> Matrix:
        if not matrix.mat.getAttr(PREFIX):
            for key, indices in index_sets.items():
                index_set = PETSc.IS().createGeneral(
                    indices.astype(PETSc.IntType), self._comm.petsc
                )
                matrix.mat.compose(key, index_set)
                index_set.destroy()
            matrix.mat.setAttr(PREFIX, True)
        return matrix

    def _set_up(self, operator: Matrix, pmat_for: _PmatFor, weights: np.ndarray | None) -> None:
        self._operator = operator
        with _own_errors(), self.stopwatch:
            if self._ksp is None:
                if self.choice.is_priced and not self._replaces_factors:
                    seconds = self.choice.factor_seconds
                    deadline.require(self._comm, "the first factorisation", modelled=seconds)
                self._start_or_refuse(operator, pmat_for)
            assert self._ksp is not None
            self._ksp.setOperators(operator.mat, pmat_for(self._pc_context).mat)
            self._ksp.setUp()
            own = own_weights(self._pc_context) if self.choice.factors_last else weights
            assert own is not None
            self.weights = own
            if self._gcr is not None:
                self._gcr.weights = self.weights

    def _start_or_refuse(self, operator: Matrix, pmat_for: _PmatFor) -> None:
        try:
            with _own_errors():
                self._start(operator, pmat_for)
        except (PETSc.Error, ImportError, AttributeError, InputError) as error:
            self.destroy()  # or the next solve would run with half of the options
            if isinstance(error, InputError) or not self._options:
                raise
            cause = str(error.__cause__ or error).splitlines()[-1].split("] ", 1)[-1]
            raise InputError(f"PETSc refuses the options: {cause}") from error

    def _start(self, operator: Matrix, pmat_for: _PmatFor) -> None:
        self._ksp = ksp = PETSc.KSP().createPython(RecycledGCR(), self._comm.petsc)
        self._vectors = [blank_vector(self._comm, *operator.mat.getSizes()[0]) for _ in range(2)]
        ksp.setOptionsPrefix(PREFIX)
        ksp.setOperators(operator.mat)
        limit = (
            PARAMETERS.direct_iteration_limit
            if self.choice.is_direct
            else PARAMETERS.krylov_iteration_limit
        )
        ksp.setTolerances(max_it=limit, divtol=NO_LIMIT)
        pc = ksp.getPC()
        pc.setType("python")
        pc.setPythonContext(self._make_pc(self.choice))
        with options.inserted(PREFIX, self._options):
            ksp.setFromOptions()
            method = ksp.getPythonContext() if ksp.getType() == "python" else None
            self._gcr = method if isinstance(method, RecycledGCR) else None
            if self._gcr is None:
                self._vectors.append(self._vectors[0].duplicate())
                ksp.setConvergenceTest(self._weighted_test)
                if method is None and "ksp_norm_type" not in self._options:
                    ksp.setNormType(PETSc.KSP.NormType.DEFAULT)  # MINRES lacks RecycledGCR's
            self._pc_context = pc.getPythonContext() if pc.getType() == "python" else None
            self._all_stats.append(getattr(self._pc_context, "stats", Stats()))
            pc.destroy()
            if self._pc_context is None:  # PETSc's own types read options as late as this
                ksp.setOperators(operator.mat, pmat_for(None).mat)
                ksp.setUp()

    def _weighted_test(self, ksp: PETSc.KSP, iteration: int, norm: float) -> int:
        x = ksp.buildSolution(self._vectors[2]).array_r
        reached = self.norm(self._vectors[0].array_r - self._operator.mult(x)) <= self._target
        return PETSc.KSP.ConvergedReason.CONVERGED_ATOL if reached else 0

    def norm(self, residual: np.ndarray) -> float:
        return weighted_norm(self._comm, self.weights, residual)

    def solve(self, rhs: np.ndarray, target: float) -> np.ndarray:
        """The best solution found on the way to a residual whose `norm` is at most `target`."""
        assert self._ksp is not None
        self._target = target
        self._ksp.setTolerances(rtol=0.0, atol=target)
        with _own_errors(), self.stopwatch:
            x = on_arrays(self._ksp.solve, self._vectors[:2], rhs, np.zeros(rhs.size))
        self.iterations += self._ksp.getIterationNumber()
        return x

    @property
    def may_skip_krylov(self) -> bool:
        """Whether the preconditioner solves with K itself, and no option asks for more."""
        plain = not any(is_steering(name) or name.startswith("ksp_") for name in self._options)
        return (self.choice.is_direct or self.choice.iterates_on_k) and plain

    def apply_factors(self, rhs: np.ndarray, target: float) -> np.ndarray:
        """One application of the preconditioner, which counts as an iteration."""
        assert self._ksp is not None
        pc = self._ksp.getPC()
        self.iterations += 1
        set_target(self._pc_context, INNER_MARGIN * target)
        try:
            with _own_errors(), self.stopwatch:
                return on_arrays(pc.apply, self._vectors[:2], rhs, np.empty(rhs.size))
        finally:
            set_target(self._pc_context, None)
            pc.destroy()

    def destroy(self) -> None:
        if self._ksp is not None:
            for part in (self._ksp, *self._vectors, self._copy):
                if part is not None:
                    part.destroy()
            self._ksp = self._copy = None


def weighted_norm(comm: Communicator, weights: np.ndarray, residual: np.ndarray) -> float:
    weighted = weights * residual
    return float(comm.sum(weighted @ weighted)) ** 0.5


@contextmanager
def _own_errors() -> Iterator[None]:
    """Newer versions of petsc4py wrap what a Python type raises in an error of their own."""
    try:
        yield
    except PETSc.Error as error:
        cause: BaseException | None = error
        while cause is not None and not isinstance(cause, _OWN_ERRORS):
            cause = cause.__cause__ or cause.__context__
        if cause is None:
            raise
        raise cause from None
