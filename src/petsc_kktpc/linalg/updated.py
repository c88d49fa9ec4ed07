"""The constraint preconditioner with a corrected seed in place of today's Schur complement."""

from time import perf_counter

import numpy as np

from ..errors import FactorizationError
from . import refresh, selection
from .blocks import Blocks, Change
from .context import Context
from .inverse import ExactInverse
from .options import Option, count, count_or_auto
from .refresh import Spent
from .woodbury import Woodbury


def _thresholds(text: str) -> tuple[float, float]:
    numbers = [float(word) for word in text.split(",")]
    if len(numbers) != 2 or not 0 <= numbers[0] <= 1 <= numbers[1]:
        raise ValueError("expected low,high with 0 <= low <= 1 <= high")
    return numbers[0], numbers[1]


UPDATE_OPTIONS = (
    Option("pc_kkt_update_rank", "auto", "Greatest rank of a correction", parse=count_or_auto),
    Option(
        "pc_kkt_update_method", "woodbury", "How to solve with a correction", ("woodbury", "factor")
    ),
    Option(
        "pc_kkt_update_thresholds",
        "0.1,10",
        "Only ratios outside these are corrected",
        parse=_thresholds,
    ),
    Option("pc_kkt_refresh", "auto", "When to factor afresh", ("auto", "time", "count", "never")),
    Option("pc_kkt_max_updates", 5, "Updates in a row, for the rules time and count", parse=count),
)


class UpdatedInverse(ExactInverse):
    def __init__(self, blocks: Blocks, context: Context) -> None:
        super().__init__(blocks, context)
        self._correction: Woodbury | None = None
        self._history: list[Spent] = []

    def update(self, change: Change) -> None:
        self._started = perf_counter()
        self._load(change)
        settings = self.context.settings
        updatable = change < Change.CONSTRAINTS and self.hessian.is_diagonal
        if not updatable or self.blocks.ranks.any(
            refresh.is_due(settings["refresh"], self._history, settings["max_updates"])
        ):
            return self._refresh()
        try:
            with self.context.stats.timing("update"):
                self._correct()
        except FactorizationError:
            return self._refresh()
        self.context.stats.updates += 1
        return None

    def _refresh(self) -> None:
        self._correction, self.context.stats.rank = None, 0
        self._factor()
        self._seed_weights = self.elimination.weights
        self._history = [Spent(perf_counter() - self._started, 60)]

    def _correct(self) -> None:
        settings, weights = self.context.settings, self.elimination.weights
        gamma = selection.ratios(weights, self._seed_weights)
        gamma[np.diff(self.elimination.columns.indptr) == 0] = 1.0  # in no constraint
        rank = 50 if settings["update_rank"] is None else settings["update_rank"]
        chosen = selection.by_ratio(self.blocks.ranks, gamma, rank, settings["update_thresholds"])
        self._correction = self._correction or Woodbury(self.elimination, self.route)
        self._correction.correct(chosen, (weights - self._seed_weights)[chosen])
        self.context.stats.rank = self._correction.rank
        self._history.append(Spent(perf_counter() - self._started))

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if self._correction is None:
            x = self.route.solve(rhs)
        else:
            x = self.elimination.solve(rhs, self._correction.solve)
        self._history[-1].work += 1
        self._history[-1].seconds = perf_counter() - self._started
        return x
