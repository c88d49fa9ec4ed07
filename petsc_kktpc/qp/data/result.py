"""What a solve returns."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Iteration:
    """One line of the history. The counts and the time are this iteration's own.

    Attributes
    ----------
    iteration : int
        0 is the starting point.
    objective : float
        In the problem's own sense, with its constant.
    primal_residual, dual_residual, duality_gap : float
        Absolute, on the user's data.
    mu : float
        The mean complementary product, in the scaled problem.
    step : float
        The shorter of the primal and the dual step lengths.
    krylov_iterations, factorizations : int
        The work of the linear solves.
    seconds : float
        Wall time.
    phase : str
        "main", "refinement", or "certificate". In the search for a certificate, the objective and
        the errors are those of an auxiliary problem.

    Examples
    --------
    >>> from petsc_kktpc import solve_qp
    >>> solve_qp([[2.0]], [3.0], lb=-1).history[0].iteration
    0
    """

    iteration: int
    objective: float
    primal_residual: float
    dual_residual: float
    duality_gap: float
    mu: float
    step: float
    krylov_iterations: int
    factorizations: int
    seconds: float
    phase: str = "main"

    def __getitem__(self, name: str) -> Any:
        return getattr(self, name)


@dataclass(eq=False)
class Result:
    """At a solution, P x + q + Aᵀy + z = 0, and a multiplier is positive at an upper bound.

    `status` is one of:

    optimal     the residuals and the gap, recomputed on the user's data, meet the tolerances
    inaccurate  the solver came close, but can get no closer or cannot tell how close
    infeasible  `certificate` is y and z end to end, with Aᵀy + z = 0 and a negative support
    unbounded   x is feasible, and `certificate` is a ray along which the objective falls
    max_iter    the iteration limit was reached, or the callback asked to stop
    time_limit  the time ran out, or the user pressed Ctrl-C
    failed      no progress could be made

    Unless the problem is infeasible or unbounded, x, y and z are the best point found.

    Attributes
    ----------
    status, message : str
        One of the above, and the same in a sentence.
    x, y, z : ndarray
        The variables, and the multipliers of the rows and of the bounds.
    objective : float
        In the problem's own sense, with its constant.
    primal_residual, dual_residual, duality_gap : float
        Absolute, on the user's data.
    iterations, krylov_iterations, factorizations, updates : int
        All the work of this solve, with refinement and the search for a certificate.
    preconditioner, route, backend : str
        What was in use at the end: exact, updated or direct; schur, augmented or primal; and the
        library that factored, such as "CHOLMOD (supernodal)".
    seconds : dict
        The time by phase, and "total".
    certificate : ndarray or None
        The proof that the problem is infeasible or unbounded.
    history : list of Iteration
        The starting point and each iteration.

    Examples
    --------
    >>> from petsc_kktpc import solve_qp
    >>> result = solve_qp([[2.0]], [3.0], lb=-1)
    >>> result.status, result.z.round(6).tolist()
    ('optimal', [-1.0])
    """

    status: str
    message: str
    x: np.ndarray = field(repr=False)
    y: np.ndarray = field(repr=False)
    z: np.ndarray = field(repr=False)
    objective: float
    primal_residual: float
    dual_residual: float
    duality_gap: float
    iterations: int = 0
    krylov_iterations: int = 0
    factorizations: int = 0
    updates: int = 0
    preconditioner: str = ""
    route: str = ""
    backend: str = ""
    seconds: dict[str, float] = field(default_factory=dict, repr=False)
    certificate: np.ndarray | None = field(default=None, repr=False)
    history: list[Iteration] = field(default_factory=list, repr=False)
