"""Start a solve from the best combination of earlier solutions, after Fischer."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...runtime.parallel import Communicator

KEPT = 10
USEFUL = 0.3  # a guess that leaves more of the residual has not paid for its products
LONGEST_WAIT = 8
# No residual checks what lies in a null space, so from guess to guess that part can grow without
# bound. The solutions are forgotten once a guess is this many times longer than usual.
MOST_GAIN = 20
DEPENDENT = 1e-13  # an eigenvalue of the scaled Gram matrix that is rounding


class Guess(NamedTuple):
    x: np.ndarray
    residual: np.ndarray
    reduction: float  # of the residual's norm


class EarlierSolutions:
    """They are held as backward differences, which are far less alike than the solutions."""

    def __init__(self, comm: Communicator) -> None:
        self._comm = comm
        self._differences: list[np.ndarray] = []
        self._wait = self._back_off = 0
        self._has_guessed, self._usual_gain = False, 0.0  # ‖x‖/‖b‖ in the last solve with no guess

    def add(self, x: np.ndarray, rhs_norm: float) -> None:
        """It takes over `x`."""
        if not self._has_guessed:
            self._usual_gain = self._comm.sum(x @ x) ** 0.5 / rhs_norm
        table, self._has_guessed = [x], False
        for earlier in self._differences[: KEPT - 1]:
            table.append(np.subtract(table[-1], earlier, out=earlier))
        self._differences = table

    def guess(
        self, mult: Callable[[np.ndarray, np.ndarray], np.ndarray], rhs: np.ndarray
    ) -> Guess | None:
        """The x in their span with the least residual.

        While guesses are of no use, they are tried ever less often.
        """
        self._wait -= 1
        if not self._differences or self._wait >= 0:
            return None
        images = np.empty((len(self._differences), rhs.size))
        for difference, image in zip(self._differences, images, strict=True):
            mult(difference, image)
        gram = self._comm.sum(images @ images.T)
        if not np.isfinite(gram).all():
            return None
        lengths = np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
        scales = np.outer(lengths, lengths)
        inverse = np.linalg.pinv(gram / scales, DEPENDENT, hermitian=True) / scales
        weights, residual = np.zeros(len(images)), rhs
        for _ in range(2):  # the second pass wins back the digits that normal equations lose
            weights += inverse @ self._comm.sum(images @ residual)
            residual = rhs - weights @ images
        after, before = self._comm.sum([residual @ residual, rhs @ rhs])
        if not after < USEFUL**2 * before:
            if len(images) > 2:
                self._wait = self._back_off = min(max(1, 2 * self._back_off), LONGEST_WAIT)
            return None
        self._back_off, x = 0, np.zeros(rhs.size)
        for weight, difference in zip(weights, self._differences, strict=True):
            x += weight * difference
        if self._comm.sum(x @ x) > (MOST_GAIN * self._usual_gain) ** 2 * before:
            self._differences = []
            return None
        self._has_guessed = True
        return Guess(x, residual, float(after / before) ** 0.5)
