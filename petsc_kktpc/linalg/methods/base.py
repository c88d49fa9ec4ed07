"""What a method is: a recipe that says when it suits, counts its work, and builds."""

from collections.abc import Callable
from enum import Enum
from typing import Any, ClassVar, NamedTuple

import numpy as np
from petsc4py import PETSc

from ..cost.fill import Fill
from ..cost.work import Work, product
from ..solvers.resources import Resources
from ..system.blocks import Change
from ..system.system import Solve, System

# Robustness. A method falls back only on one that has at least its own.
APPROXIMATES, STRONGER, FACTORS_A_BLOCK, FACTORS_K = range(4)
MEASURING = Work(calls=3000)  # what measuring K and starting inner solvers take, at any size
LEAST_ITERATIONS = 70  # of the bare Krylov method, that building and using any of them costs
UNKNOWN_ITERATIONS = 200  # expected where nothing speaks for a method
BARRIER_SOLVES = 3  # in an interior-point iteration, with an exact preconditioner
KRYLOV_CALLS, KRYLOV_VECTORS = 20, 30  # of an iteration: its calls, and the vectors that it reads


class Form(str, Enum):
    """Of a block preconditioner, as PCFIELDSPLIT names them."""

    UPPER = "upper"
    FULL = "full"  # symmetric
    DIAG = "diag"  # positive definite


class Needs(NamedTuple):
    """What the Krylov method asks of its preconditioner, and what the options ask."""

    form: Form = Form.UPPER
    exact: bool = False  # it cannot make up for an approximation
    may_vary: bool = False  # it is flexible
    strategy: str = "auto"
    schur_type: str = "auto"
    precision: str = "auto"
    named: frozenset[str] = frozenset()  # the inner prefixes under which an option names a type
    prefix: str = ""  # of the options
    # An interior-point method regularises K itself, and changes only its diagonal.
    barrier: bool = False
    updates: bool | None = None  # whether it wants seeds corrected, if it has a preference


class Estimate(NamedTuple):
    """A method's work, apart from the Krylov method's own."""

    setup: Work = Work()
    application: Work = Work()
    iterations: float = 1  # to gain eight digits
    analysis: Work = Work()  # the part of the set-up that a later matrix need not repeat
    bytes: float = 0.0  # of its factors, on all ranks together
    is_exact: bool = False
    is_fixed: bool = True  # it is one linear map, as all but flexible Krylov methods require
    is_symmetric: bool = False  # if K is
    is_definite: bool = False
    fill: Fill | None = None  # on which it rests. It is a lower bound until that is a forecast


class Recipe(NamedTuple):
    """The settings with which ConstraintPC, or UpdatedConstraintPC, builds the same."""

    hessian: str
    factorization: str
    pivoting: bool = False
    updates: bool = False
    factor_last: bool = False


class Preconditioner:
    """An approximate inverse of a system's K. `solve` takes a local array and whether to transpose,
    and returns a new array. `description` has lines for -ksp_view."""

    is_reusable = False  # it can serve later matrices as it is
    has_outliers = True  # it may be far off on a few vectors, so answers need a stricter check
    least_shortfall = 0.0  # if not, the factor by which it may still make an error seem too small

    def __init__(self, solve: Solve, *description: str) -> None:
        self._solve, self.description = solve, description

    def apply(self, rhs: np.ndarray, transpose: bool = False) -> np.ndarray:
        return self._solve(rhs, transpose)

    def apply_rescaled(self, rhs: np.ndarray, transpose: bool, scale: np.ndarray) -> np.ndarray:
        """For a later matrix, whose diagonals are the old ones over the squares of `scale`."""
        return scale * self.apply(scale * rhs, transpose)

    def refresh(self, system: System, change: Change) -> bool:
        """Take the system's new values, if it has its own way to."""
        return False

    def view(self, viewer: PETSc.Viewer) -> None:
        """Show solvers that its resources do not hold."""


class Method:
    """A way to precondition K = [H Aᵀ; A −C], which AutoPC weighs against the others.

    Subclass it, give it a `name`, write its three methods, and pass it to `register`. They are
    collective, and must give the same answer on all ranks. docs/methods.md describes their
    arguments.

    Attributes
    ----------
    name : str
        It is also the value of -pc_kkt_strategy that asks for this method.
    suits_barrier : bool
        Whether the QP solver should consider it too.
    Estimate, Work, Preconditioner : type
        The classes of what `estimate` and `build` return.

    Examples
    --------
    >>> from petsc_kktpc import Method
    >>> class Jacobi(Method):
    ...     name = "jacobi"
    ...
    ...     def applies(self, system, needs):
    ...         return None if system.m else "there are no constraints"
    ...
    ...     def estimate(self, system, needs):
    ...         return self.Estimate(application=self.Work(streamed=system.n), iterations=500)
    ...
    ...     def build(self, system, needs, resources):
    ...         inverse = 1 / system.diagonal
    ...         return self.Preconditioner(lambda rhs, transpose: inverse * rhs)
    >>> Jacobi().strategy
    'jacobi'
    """

    name: str
    suits_barrier = False
    schur_types: tuple[str, ...] = ()  # the values of -pc_kkt_schur_type that ask for it
    robustness = APPROXIMATES
    supersedes = False  # where it applies, it is weighed only against its likes and factors of K
    recipe: Recipe | None = None
    route = "schur"
    Estimate: ClassVar[Any] = Estimate
    Work: ClassVar[Any] = Work
    Preconditioner: ClassVar[Callable[..., Any]] = Preconditioner

    @property
    def strategy(self) -> str:
        """The value of -pc_kkt_strategy that asks for it, and of `stats.strategy`."""
        return self.name

    def least_work(self, system: System, needs: Needs) -> Any:
        """A `Work` from sizes alone. The method is not even asked if another costs less."""
        return Work()

    def applies(self, system: System, needs: Needs) -> str | None:
        """Why it suits this system, in words, or None if it does not."""
        raise NotImplementedError(f"{type(self).__name__} has no method applies")

    def estimate(self, system: System, needs: Needs) -> Any:
        """An `Estimate` of its work. It should form nothing large."""
        raise NotImplementedError(f"{type(self).__name__} has no method estimate")

    def build(self, system: System, needs: Needs, resources: Resources) -> Any:
        """A `Preconditioner`. It may raise FactorizationError, to hand over to another method."""
        raise NotImplementedError(f"{type(self).__name__} has no method build")


class Part:
    """A solver of H or of S, from which methods are composed."""

    name: str
    schur_types: tuple[str, ...] = ()
    robustness = APPROXIMATES

    def applies(self, system: System, needs: Needs) -> bool:
        return True

    def estimate(self, system: System, needs: Needs) -> Estimate:
        """Its `iterations` multiply the method's."""
        return Estimate()


def composed(parts: list[Estimate], own: Work, iterations: float) -> Estimate:
    """For a block method that has these parts, and does its `own` work in each application."""
    return Estimate(
        setup=sum((part.setup for part in parts), Work()),
        application=sum((part.application for part in parts), own),
        iterations=iterations * float(np.prod([part.iterations for part in parts])),
        analysis=sum((part.analysis for part in parts), MEASURING),
        bytes=sum(part.bytes for part in parts),
        is_symmetric=True,
        is_definite=True,
        fill=next((part.fill for part in parts if part.fill), None),
    )


def outliers(system: System) -> float:
    """Iterations lost to dense rows and to zeros in H, which the approximations leave out."""
    found = system.properties
    return min(2 * found.dense_count + found.zeros_in_h, UNKNOWN_ITERATIONS)


def krylov_iteration(system: System) -> Work:
    size = system.K.shape[0]
    return product(size, system.K.nonzeros) + Work(KRYLOV_CALLS, KRYLOV_VECTORS * size)


def whole_work(system: System, estimate: Estimate) -> Work:
    """Of a first solve."""
    each = estimate.application + krylov_iteration(system)
    return estimate.analysis + estimate.setup + estimate.iterations * each


def least_for_iterating(system: System) -> Work:
    return MEASURING + LEAST_ITERATIONS * krylov_iteration(system)
