"""PETSc's side of every preconditioner: options, life cycle, applying and viewing."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, ClassVar, Generic, Protocol, TypeVar

import numpy as np
from petsc4py import PETSc

from ..errors import FactorizationError, InputError
from ..linalg.system.partition import PRIMAL_KEY
from ..linalg.system.reader import HostSystem
from ..linalg.system.system import LentSystem
from ..runtime import deadline, native, options
from ..runtime.context import FACTOR, INNER_PREFIXES, PRIMAL, SCHUR, Context
from ..runtime.lifecycle import announces_errors, is_exiting, retire_at_exit, spare_at_exit
from ..runtime.matrix import require_real_double
from ..runtime.options import Option
from ..runtime.parallel import Communicator
from ..runtime.stats import Stats

PRIMAL_SIZE = Option(
    "pc_kkt_primal_size", None, "The first so many unknowns are primal", parse=options.count
)
RAISE = Option(
    "pc_kkt_raise", "true", "Raise at a numerical failure, or else diverge", parse=options.boolean
)


class Applicable(Protocol):
    def apply(self, rhs: np.ndarray) -> np.ndarray: ...

    def apply_transpose(self, rhs: np.ndarray) -> np.ndarray: ...

    def view(self, viewer: PETSc.Viewer) -> None: ...

    def destroy(self) -> None: ...


T = TypeVar("T", bound=Applicable)


class _Memory(Generic[T]):
    """All that a preconditioner keeps. It hangs on the PC and not on the Python context,
    because each setFromOptions that finds -pc_python_type makes a new context."""

    def __init__(self, owner: type, context: Context) -> None:
        self.owner, self.context = owner, context
        self.inverse: T | None = None
        self.system: HostSystem | None = None
        self.lent: LentSystem | None = None  # in its place, from the owner of the matrix
        self.options_read = False
        self.failure = ""  # why the last set-up failed, if that did not raise
        self.has_reported = False  # a solve has ended in that failure, so the next tries again
        self.is_solving = False  # between preSolve and postSolve
        self.deferred: BaseException | None = None  # to be raised in postSolve
        self.largest: dict[str, float] = {}  # the size of each field in the checked answers

    def release(self) -> None:
        parts, self.inverse, self.system = (self.inverse, self.system), None, None
        for part in parts:
            if part is not None:
                part.destroy()

    def __del__(self) -> None:
        # This runs inside PCDestroy, so on all ranks together. The `destroy` hook cannot do it:
        # that is also called when only the context is replaced.
        if not is_exiting():
            self.release()


class PythonPC(Generic[T]):
    """The base of the preconditioners. A subclass lists its OPTIONS and follows the matrix.

    Parameters
    ----------
    primal : PETSc.IS, optional
        The primal unknowns, by their global numbers.
    **settings
        Those in the class's OPTIONS. Each is an option of docs/options.md without `pc_kkt_`, and
        the options database wins over it.

    Raises
    ------
    TypeError
        If a setting is unknown.
    InputError
        If a setting's value is bad, or at set-up if the matrix is malformed.
    FactorizationError
        At set-up, if the matrix's values allow no preconditioner.
    """

    OPTIONS: ClassVar[tuple[Option, ...]] = (PRIMAL_SIZE, RAISE)

    @announces_errors
    def __init__(self, primal: PETSc.IS | None = None, **settings: Any) -> None:
        require_real_double()
        self._primal, self._given = primal, options.from_keywords(self.OPTIONS, settings)
        self._memory = self._new_memory()

    @property
    def stats(self) -> Stats:
        """The counts `factorizations`, `updates` and `applications`, and where the time went."""
        return self._memory.context.stats

    def set_primal(self, primal: PETSc.IS) -> None:
        """Name the primal unknowns. Collective.

        Parameters
        ----------
        primal : PETSc.IS
            Their global numbers.

        Examples
        --------
        >>> from petsc4py import PETSc
        >>> from petsc_kktpc import ConstraintPC
        >>> ConstraintPC().set_primal(PETSc.IS().createGeneral([0, 2]))
        """
        self._primal = primal
        self._memory.release()

    def _follow_matrix(self, pc: PETSc.PC) -> None:
        """Make the memory's inverse, or bring it up to date."""
        raise NotImplementedError

    def _view_choice(self, inverse: T, viewer: PETSc.Viewer) -> None:
        """Say what the inverse was made from."""

    def _symmetrizer(self, pc: PETSc.PC) -> np.ndarray | None:
        """The factors of the rows that make the matrix symmetric, if it is known to need any."""
        return None

    def _begin_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The PC is up to date, unless it has failed. Some hosts apply it with no such call."""

    def _end_solve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        """The counterpart of `_begin_solve`."""

    def _new_memory(self) -> _Memory[T]:
        return _Memory(type(self), Context(options.defaults(self.OPTIONS) | self._given))

    def _take_settings(self, settings: dict[str, Any], inner_options: dict[str, str]) -> None:
        context = self._memory.context
        merged = context.settings | settings, context.inner_options | inner_options
        if merged != (context.settings, context.inner_options):
            self._memory.release()
            context.settings, context.inner_options = merged

    def _read_options(self, pc: PETSc.PC) -> None:
        self._memory.context.prefix = prefix = pc.getOptionsPrefix() or ""
        inner_options = {
            inner + name: value
            for inner in INNER_PREFIXES
            for name, value in options.snapshot(prefix + inner).items()
        }
        self._take_settings(options.from_database(self.OPTIONS, prefix), inner_options)
        self._memory.options_read = True

    def _ready(self, pc: PETSc.PC) -> T:
        # PETSc does not call setUp again after one that raised.
        if self._memory.inverse is None:
            self._set_up(pc)
        assert self._memory.inverse is not None
        return self._memory.inverse

    def _apply(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        if deadline.is_set():
            deadline.require(Communicator(pc.getComm()))
        inverse, stats = self._ready(pc), self.stats
        stats.applications += 1
        try:
            with stats.timing("apply"):
                return inverse.apply_transpose(rhs) if transpose else inverse.apply(rhs)
        except Exception:
            self._memory.release()
            raise

    def _set_up(self, pc: PETSc.PC) -> None:
        if not self._memory.options_read:
            self._read_options(pc)
        with self._releasing_on_error(), self.stats.timing("setup"):
            self._follow_matrix(pc)

    @contextmanager
    def _releasing_on_error(self) -> Iterator[None]:
        """What was half built is of no use."""
        try:
            yield
        except BaseException:
            self._memory.release()
            raise

    def _survives(self, pc: PETSc.PC, error: BaseException) -> bool:
        """Fail as PETSc's own types do, until the next set-up, unless the caller must raise."""
        if self._memory.context.settings["raise"] or not isinstance(error, FactorizationError):
            return False
        self._memory.failure = str(error)
        native.set_failed(pc, True)
        return True

    def _forget_failure(self, pc: PETSc.PC) -> None:
        memory = self._memory
        if memory.failure or memory.has_reported:
            memory.failure, memory.has_reported = "", False
            native.set_failed(pc, False)

    def _result(self, pc: PETSc.PC, rhs: np.ndarray, transpose: bool = False) -> np.ndarray | float:
        memory = self._memory
        if not memory.failure:
            try:
                return self._apply(pc, rhs, transpose)
            except BaseException as error:
                if self._survives(pc, error):
                    return np.inf
                if not memory.is_solving:
                    raise
                # Raised here, it would leave the host's vectors locked and its KSP unusable.
                memory.failure, memory.deferred = str(error) or type(error).__name__, error
                native.set_failed(pc, True)
        return np.inf

    def _apply_to_columns(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat, transpose: bool) -> None:
        rhs, result = X.getDenseArray(readonly=True), Y.getDenseArray()
        for j in range(X.getSize()[1]):
            result[:, j] = self._result(pc, rhs[:, j], transpose)
        Y.assemble()

    # PETSc's hooks

    def create(self, pc: PETSc.PC) -> None:
        retire_at_exit(pc)
        kept = pc.getAttr("kktpc_memory")
        if kept is not None and kept.owner is type(self):
            self._memory = kept
            self._take_settings(self._given, {})
            if self._primal is not None:
                kept.release()
        else:
            pc.setAttr("kktpc_memory", self._memory)
        if self._primal is not None:
            pc.compose(PRIMAL_KEY, self._primal)

    @announces_errors
    def setFromOptions(self, pc: PETSc.PC) -> None:
        prefix = pc.getOptionsPrefix() or ""
        solves = {FACTOR: "every inner KSP", PRIMAL: "the KSP of H", SCHUR: "the KSP of S"}
        inner = (
            Option(k + "...", None, f"Any option for {v} and its PC") for k, v in solves.items()
        )
        options.print_help(type(self).__name__, (*self.OPTIONS, *inner), prefix, pc.getComm())
        self._read_options(pc)

    @announces_errors
    def setUp(self, pc: PETSc.PC) -> None:
        self._forget_failure(pc)
        try:
            self._set_up(pc)
        except FactorizationError as error:
            if not self._survives(pc, error):
                raise

    @announces_errors
    def preSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        memory = self._memory
        memory.is_solving, memory.deferred = False, None
        try:
            if memory.has_reported:
                self._forget_failure(pc)
                ksp.setConvergedReason(PETSc.KSP.ConvergedReason.CONVERGED_ITERATING)
            pc.setUp()  # after a change in place, PETSc puts it off until the first apply
            if not memory.failure:
                self._ready(pc)
            self._begin_solve(pc, ksp, b, x)
        except BaseException as error:
            memory.release()
            if not self._survives(pc, error):
                native.abandon_solve(pc, ksp)
                raise
        memory.is_solving = True

    @announces_errors
    def postSolve(self, pc: PETSc.PC, ksp: PETSc.KSP, b: PETSc.Vec, x: PETSc.Vec) -> None:
        memory = self._memory
        memory.is_solving = False
        try:
            self._end_solve(pc, ksp, b, x)
            if memory.deferred is not None:
                self._forget_failure(pc)
                raise memory.deferred
        finally:
            memory.has_reported, memory.deferred = bool(memory.failure), None

    @announces_errors
    def apply(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as rhs, y as result:
            result[:] = self._result(pc, rhs)

    @announces_errors
    def applyTranspose(self, pc: PETSc.PC, x: PETSc.Vec, y: PETSc.Vec) -> None:
        with x.getBuffer(readonly=True) as rhs, y as result:
            result[:] = self._result(pc, rhs, transpose=True)

    @announces_errors
    def matApply(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=False)

    @announces_errors
    def matApplyTranspose(self, pc: PETSc.PC, X: PETSc.Mat, Y: PETSc.Mat) -> None:
        self._apply_to_columns(pc, X, Y, transpose=True)

    def view(self, pc: PETSc.PC, viewer: PETSc.Viewer) -> None:
        if viewer.getType() != PETSc.Viewer.Type.ASCII:
            return
        memory, stats = self._memory, self.stats
        for option in self.OPTIONS:
            value = memory.context.settings[option.keyword]
            if value is not None or option.default is not None:
                shown = options.as_text(option.default if value is None else value)
                viewer.printfASCII(f"  {option.keyword}: {shown}\n")
        viewer.printfASCII(
            f"  factorizations: {stats.factorizations}, updates: {stats.updates}, "
            f"applications: {stats.applications}\n"
        )
        if memory.failure:
            viewer.printfASCII(f"  it has failed: {memory.failure}\n")
        if memory.inverse is not None:
            self._view_choice(memory.inverse, viewer)
            viewer.pushASCIITab()
            memory.inverse.view(viewer)
            viewer.popASCIITab()

    def reset(self, pc: PETSc.PC) -> None:
        self._memory.release()

    def destroy(self, pc: PETSc.PC) -> None:
        # Let go of the memory, so that it dies with the PC, but keep the counts readable.
        context, self._memory = self._memory.context, self._new_memory()
        self._memory.context.stats = context.stats
        spare_at_exit(pc)
        if native.is_leaving_python(pc):
            if has_failed_quietly(pc):
                native.set_failed(pc, False)
            pc.setAttr("kktpc_memory", None)


def require_square(comm: Communicator, pmat: PETSc.Mat) -> None:
    rows, columns = pmat.getSizes()
    if comm.any(rows != columns):
        raise InputError(f"Pmat must be square on every rank; its size is {pmat.getSize()}")


def known_symmetrizer(pc: PETSc.PC) -> np.ndarray | None:
    """If the PC is one of ours, what it knows of flipped signs. Collective."""
    context = pc.getPythonContext() if pc.getType() == "python" else None
    if not isinstance(context, PythonPC):
        return None
    pc.setUp()  # after a change in place, PETSc puts it off until the first apply
    return context._symmetrizer(pc)


def has_failed_quietly(pc: PETSc.PC) -> bool:
    """Whether the PC is one of ours, and has met a failure that it was told not to raise."""
    memory = pc.getAttr("kktpc_memory")
    return memory is not None and bool(memory.failure)
