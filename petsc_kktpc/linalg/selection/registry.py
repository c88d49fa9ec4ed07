"""The one list of methods."""

import re
from typing import TypeVar

from ...errors import InputError
from ..methods.augmented_lagrangian import AugmentedLagrangian
from ..methods.augmented_system import AugmentedSystem
from ..methods.base import Method
from ..methods.block import Block
from ..methods.condensed import Condensed
from ..methods.constraint import Constraint
from ..methods.direct import Direct
from ..methods.gauge.method import Gauge
from ..methods.leading.amg import Amg, CoupledAmg
from ..methods.leading.factored import Factored
from ..methods.leading.relaxation import Relaxation
from ..methods.normal_equations import NormalEquations
from ..methods.point_block import PointBlock
from ..methods.schur.mass import Mass
from ..methods.schur.matching import Matching
from ..methods.schur.selfp import Selfp
from ..methods.schur.user import UserSchur
from ..methods.single_precision import SinglePrecision
from ..methods.three_level import ThreeLevel
from ..methods.two_level import TwoLevel
from ..methods.unpivoted import Unpivoted

_LEADING, _BOTH = (Amg(), Relaxation(), CoupledAmg(), Factored()), (False, True)
BUILT_IN: tuple[Method, ...] = (
    *(Constraint(S) for S in (Matching(), *map(Selfp, ("multigrid", "SOR", "a factor")))),
    Constraint(UserSchur()),
    *(Block(H, S) for H in _LEADING for S in (Mass(), Selfp(), UserSchur())),
    *(AugmentedLagrangian(H) for H in _LEADING),
    *(TwoLevel(), ThreeLevel(), PointBlock(), Gauge()),
    *(Condensed(primal) for primal in _BOTH),
    *(NormalEquations(), NormalEquations(updates=True), NormalEquations(True, factor_last=True)),
    *(AugmentedSystem(pivoting, updates) for pivoting in _BOTH for updates in _BOTH),
    *(Unpivoted(), SinglePrecision(), Direct()),
)
METHODS: list[Method] = list(BUILT_IN)
STRATEGIES = ["auto", *dict.fromkeys(method.strategy for method in BUILT_IN)]

Registered = TypeVar("Registered", Method, type[Method])


def register(method: Registered) -> Registered:
    """Make a method one more candidate, for every plan that is made from now on.

    Call it on all ranks. A method replaces an earlier one of the same name.

    Parameters
    ----------
    method : Method, or a subclass of it
        So it can be used as a decorator.

    Returns
    -------
    Method, or a subclass of it
        The argument.

    Raises
    ------
    TypeError
        If it is no `Method`.
    InputError
        If its name is not a word in lower case, or is that of a built-in strategy.

    Examples
    --------
    >>> from petsc_kktpc import Method, register
    >>> @register
    ... class Never(Method):
    ...     name = "never"
    ...
    ...     def applies(self, system, needs):
    ...         return None
    """
    made = method() if isinstance(method, type) and issubclass(method, Method) else method
    if not isinstance(made, Method):
        raise TypeError(f"register takes a petsc_kktpc.Method or a subclass of it, not {method!r}")
    name: object = getattr(made, "name", None)
    if not (isinstance(name, str) and re.fullmatch(r"[a-z][a-z0-9_]*", name)):
        raise InputError(f"a method's name must be one word in lower case, not {name!r}")
    if {name, made.strategy} & {"auto", *(other.strategy for other in BUILT_IN)}:
        raise InputError(f"{name!r} is the name of a built-in strategy")
    METHODS[:] = [*(other for other in METHODS if other.name != name), made]
    if made.strategy not in STRATEGIES:
        STRATEGIES.append(made.strategy)
    return method
