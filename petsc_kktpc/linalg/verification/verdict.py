"""What is asked of an answer, and what a check can find."""

from enum import Enum
from typing import NamedTuple

import numpy as np

from ...runtime.stats import FieldAccuracy

ERROR_PER_RTOL = 1000  # the promise: each field's relative error is within this many times rtol
ALWAYS_ENOUGH = 1e-9  # an error that passes at any tolerance, once rounding is all that is left
LOOSE = 10.0  # an allowed error from which no field is worth an application to look at
EXACT_RTOL = 1e-12  # what a factorisation reaches with no refinement
DEFAULT_RTOL = 1e-5  # PETSc's


class Goal(NamedTuple):
    residual: float  # in the 2-norm
    error: float  # of each field, relative to its size
    rtol: float  # the caller's. It says what still passes if the first two are out of reach
    b_norm: float

    @classmethod
    def of(cls, rtol: float, b_norm: float) -> "Goal":
        return cls(rtol * b_norm, ERROR_PER_RTOL * rtol, rtol, b_norm)

    @classmethod
    def exact(cls, b_norm: float, rtol: float = DEFAULT_RTOL) -> "Goal":
        """For a method that applies the preconditioner once."""
        rtol = min(max(rtol, EXACT_RTOL), DEFAULT_RTOL)
        return cls.of(EXACT_RTOL, b_norm)._replace(rtol=rtol)

    @property
    def is_loose(self) -> bool:
        return self.error >= LOOSE

    @property
    def worst_residual(self) -> float:
        return self.rtol * self.b_norm

    @property
    def worst_error(self) -> float:
        return max(ERROR_PER_RTOL * self.rtol, ALWAYS_ENOUGH)


class Outcome(Enum):
    """The values are in words, for -ksp_view."""

    CONFIRMED = "the answer is confirmed"
    NO_SOLUTION = "no solution exists, since the equations are inconsistent"
    ILL_CONDITIONED = "the system is too ill-conditioned for this tolerance"
    STALLED = "the iteration stalls, so the system is too ill-conditioned or has no solution"
    OUT_OF_ITERATIONS = "the iterations ran out before every field was right"


class Verdict(NamedTuple):
    outcome: Outcome
    x: np.ndarray
    iterations: int
    residual_norm: float
    fields: dict[str, FieldAccuracy]
    unmet: np.ndarray | None = None  # the part of b that no x can produce
