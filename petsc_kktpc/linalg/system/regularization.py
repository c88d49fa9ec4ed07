"""What is added to a diagonal so that a factorisation goes through."""

from collections.abc import Callable

from ...errors import FactorizationError

# Shifts of a definite block's diagonal, relative to it. The least is at the level of rounding;
# greater ones let a singular block through, and one that needs more than the last is indefinite.
SHIFTS = (1e-15, 1e-13, 1e-11, 1e-9, 1e-7)
SINGULAR_LEVEL = 2  # for a matrix that is known to have a null space
# Without pivoting a zero in C must be filled in. Refinement then takes the change out again.
UNPIVOTED_SHIFT = 1e-8


class Regularization:
    """Remembers the least shift that has not failed yet. The QP solver's proximal terms extend
    this class, so that one object knows all that is added to its matrix."""

    def __init__(self) -> None:
        self.level = 0

    @property
    def shift(self) -> float:
        return SHIFTS[self.level]

    def expect_singular(self) -> None:
        self.level = max(self.level, SINGULAR_LEVEL)

    def factor(self, attempt: Callable[[float], None], failure: str) -> None:
        """Call `attempt` with ever greater shifts, until it raises no FactorizationError."""
        while True:
            try:
                return attempt(self.shift)
            except FactorizationError as error:
                if self.level == len(SHIFTS) - 1:
                    raise FactorizationError(f"{failure} ({error})") from None
                self.level += 1
