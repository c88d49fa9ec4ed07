"""The constraint preconditioner with a corrected seed in place of the current S."""

from time import perf_counter

import numpy as np

from ....errors import FactorizationError, InputError
from ....runtime.context import Context
from ....runtime.monitor import MONITOR, announce
from ....runtime.options import Option, count, count_or_auto
from ....runtime.parallel import noise
from ...system.blocks import Change
from ...system.system import System
from ..exact.inverse import ExactInverse
from . import selection
from .refresh import BLOCK_COLUMN, RefreshRule, SeedCosts, Spent
from .schur_cg import SchurIteration
from .schur_chebyshev import schur_iteration
from .updown import FactorUpdate, make_updatable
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
    Option(
        "pc_kkt_update_cg",
        "auto",
        "Iterate on the current S; needs a flexible KSP",
        ("auto", "true", "false"),
    ),
    Option("pc_kkt_refresh", "auto", "When to refactorise", ("auto", "time", "count", "never")),
    Option("pc_kkt_max_updates", 5, "Updates in a row, for the rules time and count", parse=count),
    MONITOR,
)


AUTO_RANK = 50  # the columns that cost about as much as a few solves, in one block
WIDEST = 1e100  # ratio of two diagonals, whose products must not overflow
# How far A may move from the seed's, by whether a solve that overruns can be given a new factor.
MOST_DRIFT = {False: 0.02, True: 0.3}
ROUNDS_WITHOUT_REFRESH = 10  # solves with the seed in one application, when it may not be replaced


class UpdatedInverse(ExactInverse):
    """With a given rank this is the preconditioner of Bellavia et al.

    With the rank `auto`, the corrected seed is also scaled to the current diagonal, and under a
    flexible KSP it backs up CG on the current S.
    """

    def __init__(self, blocks: System, context: Context) -> None:
        super().__init__(blocks, context)
        settings = context.settings
        if settings["update_method"] == "factor":
            try:
                make_updatable(self.route, context)
            except InputError:
                self.destroy()
                raise
        self._rule = RefreshRule(settings["refresh"], settings["max_updates"])
        self._correction: Woodbury | FactorUpdate | None = None
        self._iteration: SchurIteration | None = None

    def update(self, change: Change) -> None:
        self._started = perf_counter()
        self._load(change)
        if why := self._reason_to_refresh(change):
            return self._refresh(why)
        try:
            with self.context.stats.timing("update"):
                self._correct()
        except FactorizationError as error:
            return self._refresh(str(error))
        self.context.stats.updates += 1
        why = f"the seed serves, with a correction of rank {self.context.stats.rank}"
        return announce(self.context, self.blocks.comm, "reuse", why)

    def _reason_to_refresh(self, change: Change) -> str:
        blocks = self.blocks
        if change == Change.PATTERN:
            return "the pattern is new"
        if not (self.hessian.is_diagonal and blocks.m):
            return "G is not diagonal, or there are no constraints"
        if change == Change.CONSTRAINTS:
            if why := self._objection_to_new_constraints():
                return why
            self._correction, self._has_seed_constraints = None, False
        if blocks.comm.any(self._rule.is_due(self._costs, self._iteration is not None)):
            return f"the rule {self.context.settings['refresh']} finds the seed too old"
        return ""

    def _objection_to_new_constraints(self) -> str:
        settings, comm = self.context.settings, self.blocks.comm
        if not (self._seed_c_is_diagonal and self.blocks.c_is_diagonal):
            return "A or a general C has changed"
        if settings["update_rank"] is not None or settings["update_method"] != "woodbury":
            return "A has changed, which a correction of a given rank or method cannot follow"
        moved, size = self._constraints_probe() - self._seed_probe, self._seed_probe
        moved, size = comm.sum([moved @ moved, size @ size])
        may_refresh = self.context.may_change and settings["refresh"] == "auto"
        if not moved <= MOST_DRIFT[may_refresh] ** 2 * size:
            return f"A has moved by {(moved / size) ** 0.5 if size else 1:.2g} of its size"
        return ""

    def _constraints_probe(self) -> np.ndarray:
        """The present A times a fixed random vector, both scaled as in the seed."""
        blocks, diagonal = self.blocks, self._seed_diagonal
        x = np.sqrt(np.abs(self._seed_weights)) * noise(blocks.first + np.arange(blocks.size))
        return self.elimination.matrix.mult(x) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))

    def _refresh(self, why: str) -> None:
        announce(self.context, self.blocks.comm, "factor", why)
        self._correction = self._iteration = None
        self.context.stats.rank = 0
        self._factor()
        self._seed_weights, entries = self.elimination.weights, self.elimination.matrix.nonzeros
        self._seed_diagonal = self.elimination.schur_diagonal()
        self._seed_probe = self._constraints_probe()
        self._has_seed_constraints, self._seed_c_is_diagonal = True, self.blocks.c_is_diagonal
        self._costs = SeedCosts.of(self.route.factorization, self.blocks, entries)
        self._rule.systems = [Spent(perf_counter() - self._started, self._costs.factor)]

    def refresh_if_overrun(self, iterations: int) -> bool:
        """In a solve: factor once the seed has cost as much as it did on its own matrix."""
        systems, by_seed_alone = self._rule.systems, self._correction and self._iteration is None
        may_refresh = self.context.settings["refresh"] == "auto"
        if not (may_refresh and by_seed_alone and iterations * self._costs.solve > systems[0].work):
            return False
        self._rule.seed_failed()
        self._refresh("this solve has cost as much as a factorisation and its solve")
        return True

    def _may_iterate(self) -> bool:
        settings = self.context.settings
        if settings["update_cg"] != "auto":
            return settings["update_cg"] == "true" and self.blocks.c_is_diagonal
        by_default = settings["update_rank"] is None and settings["refresh"] == "auto"
        return by_default and self.context.flexible and self.blocks.c_is_diagonal

    def _correct(self) -> None:
        settings, elimination, comm = self.context.settings, self.elimination, self.blocks.comm
        weights, rank = elimination.weights, settings["update_rank"]
        gamma = selection.ratios(weights, self._seed_weights)
        gamma[np.diff(elimination.columns.indptr) == 0] = 1.0  # in no constraint
        iterate = self._may_iterate()
        if not self._has_seed_constraints:
            chosen = np.zeros(0, int)
        elif rank is None and comm.count(np.count_nonzero(gamma != 1)) <= AUTO_RANK and iterate:
            chosen, iterate = np.flatnonzero(gamma != 1), False  # the correction is exact
        else:
            most = (0 if iterate else AUTO_RANK) if rank is None else rank
            chosen = selection.by_ratio(comm, gamma, most, settings["update_thresholds"])
        if self._correction is None:
            kind = FactorUpdate if settings["update_method"] == "factor" else Woodbury
            self._correction = kind(elimination, self.route)
        self._correction.correct(chosen, (weights - self._seed_weights)[chosen])

        self._scale: np.ndarray | float = 1.0
        if rank is None:
            corrected, seed_diagonal = self._seed_weights.copy(), self._seed_diagonal
            corrected[chosen] = weights[chosen]
            if self._has_seed_constraints:
                seed_diagonal = elimination.schur_diagonal(corrected)
            diagonals = seed_diagonal, elimination.schur_diagonal()
            self._scale = np.sqrt(np.clip(selection.ratios(*diagonals), 1 / WIDEST, WIDEST))
        costs, self._iteration = self._costs, None
        if iterate:
            diagonal = elimination.schur_diagonal()
            self._iteration = schur_iteration(comm, elimination.schur_mult, diagonal, costs.product)
            self._iteration.use_seed(self._solve_seed, costs.solve)
        self.context.stats.rank = self._correction.rank
        work = BLOCK_COLUMN * costs.solve * self._correction.solved_columns
        self._rule.systems.append(Spent(perf_counter() - self._started, work))

    def _solve_seed(self, rhs: np.ndarray) -> np.ndarray:
        assert self._correction is not None
        return self._scale * self._correction.solve(self._scale * rhs)

    def _solve_iterating(self, rhs: np.ndarray) -> np.ndarray:
        iteration, costs = self._iteration, self._costs
        assert iteration is not None
        may_refresh = self.context.settings["refresh"] == "auto"
        allowed = iteration.work + ROUNDS_WITHOUT_REFRESH * costs.solve
        y, converged = iteration.solve(rhs, costs.factor if may_refresh else allowed)
        self._rule.systems[-1].work = iteration.work
        if converged or not may_refresh:
            return y
        self._rule.seed_failed()
        self._refresh("CG on the current S has cost as much as a factorisation")
        return self.route.solve_schur(rhs)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        if self._iteration is not None:
            x = self.elimination.solve(rhs, self._solve_iterating)
        else:
            fresh = self._correction is None
            x = super().solve(rhs) if fresh else self.elimination.solve(rhs, self._solve_seed)
            self._rule.systems[-1].work += self._costs.solve
        self._rule.systems[-1].seconds = perf_counter() - self._started
        return x
