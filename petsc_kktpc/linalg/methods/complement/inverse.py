"""Iterate on an unformed Schur complement, and buy a seed once that has cost about as much."""

import numpy as np
from petsc4py import PETSc

from ....errors import FactorMemoryError, InputError, LimitError
from ....runtime import deadline
from ....runtime.context import Context
from ....runtime.monitor import announce
from ....runtime.options import Option, boolean
from ...system.blocks import Change
from ...system.hessian import HessianChoice
from ...system.system import System
from ..exact.inverse import Inverse
from ..updated.schur_cg import TOLERANCE
from ..updated.schur_chebyshev import schur_iteration
from .prices import Prices, matrix_seconds
from .primal import PrimalComplement
from .seeds import Seed
from .sides import Complement, DualComplement

FACTOR_LAST = Option(
    "pc_kkt_factor_last",
    "false",
    "Iterate on the unformed complement until a factor pays; needs a flexible KSP",
    parse=boolean,
)
CHEAP = 60  # iterations of CG; a seed that costs less is bought for every matrix
FIRST_PURCHASE = 0.5  # of its price, since the first factor will serve later matrices too
LOOSEST = 1e-2  # relative tolerance, however large the host's target is
HOPELESS = 2000  # iterations in one solve, where there is nothing to buy


class ComplementInverse(Inverse):
    """[G Aᵀ; A −C]⁻¹ by the primal or the dual complement M.

    With `factor_last`, and while the host gives a tolerance, M is solved with by conjugate
    gradients. They use M's diagonal first, then the seed, and a new seed last. `weights` give the
    norm in which residuals are measured.
    """

    def __init__(
        self, blocks: System, context: Context, primal: bool, hessian: str, factor_last: bool
    ) -> None:
        super().__init__(blocks, context)
        self._hessian, self._primal = HessianChoice(blocks, hessian), primal
        if not (primal or self._hessian.is_diagonal):
            raise InputError(f"-{context.prefix}pc_kkt_factorization schur needs a diagonal G")
        self._factor_last = factor_last
        self._M: Complement | None = None
        self._seed: Seed | None = None
        context.stats.route = "primal" if primal else "schur"

    def update(self, change: Change) -> None:
        blocks, first_time = self.blocks, change >= Change.CONSTRAINTS
        if not blocks.c_is_diagonal:
            raise InputError("the primal route and -pc_kkt_factor_last need a diagonal C")
        if first_time:
            self.destroy()
            kept = np.zeros(0, int) if self._hessian.is_diagonal else self._hessian.kept
            self._M = PrimalComplement(blocks, kept) if self._primal else DualComplement(blocks)
        assert self._M is not None
        self._M.load(self._hessian.diagonal())
        self.weights = np.reciprocal(np.sqrt(pivots := self._M.pivots(), out=pivots), out=pivots)
        if first_time:
            self._prices = Prices(self._M, self.context)
            self._wait = self._back_off = self._age = 0
            self._usual_work = self._earlier_work = 0.0
        last_work = 0.0 if first_time else self._iteration.work
        self._earlier_work += last_work
        why = self._reason_to_buy(last_work)
        self._age += 1
        self._start_iteration()
        if why:
            return self._buy(why)
        self.context.stats.updates += 1
        self.context.stats.backend = self.context.stats.backend if self._seed else "CG alone"
        return announce(self.context, blocks.comm, "reuse" if self._seed else "iterate", "it pays")

    @property
    def is_exact(self) -> bool:
        return self._seed is not None and self._seed.is_exact and not self._age

    def _reason_to_buy(self, last_work: float) -> str:
        prices, seed = self._prices, self._seed
        if not self._factor_last:
            return "every matrix is factored"
        if prices.least_seconds < CHEAP * prices.iteration_seconds and prices.is_final:
            return "it costs less than a few iterations"
        if seed is None:
            return ""
        if not self._age:
            self._usual_work = (
                seed.usual_solves * seed.solve_seconds if seed.is_exact else last_work
            )
            self._wait -= 1
            return "the last seeds did not outlive their matrices" if self._wait >= 0 else ""
        if last_work > seed.setup_seconds / 2 + self._usual_work:
            self._note_failure(self._age)
            return "the last matrix cost half as much as a new seed"
        self._back_off = 0
        return ""

    def _note_failure(self, age: int) -> None:
        if age == 1:
            self._wait = self._back_off = max(2, 3 * self._back_off)

    def _start_iteration(self) -> None:
        M, seed = self._M, self._seed
        assert M is not None
        self._iteration = schur_iteration(
            M.comm, M.mult, M.diagonal, self._prices.iteration_seconds
        )
        if seed is not None and self._age:
            scale = np.sqrt(self._seed_diagonal / M.diagonal)
            self._iteration.use_seed(lambda r: scale * seed.solve(scale * r), seed.solve_seconds)

    def _buy(self, why: str) -> None:
        prices, M = self._prices, self._M
        assert M is not None
        with self.context.stats.timing("setup"):
            prices.search()
            while not self._factor_last and prices.best and not prices.best.is_exact:
                prices.withdraw(prices.best)
            if (seed := prices.best) is None:
                raise LimitError(f"no factor of the {M.name} complement fits in memory")
            deadline.require(M.comm, f"building {seed.name}", modelled=seed.setup_seconds)
            if self._seed is not None and self._seed is not seed:
                self._seed.destroy()
            self._seed, self._seed_diagonal, self._age = seed, M.diagonal, 0
            announce(self.context, M.comm, f"build {seed.name}", why)
            try:
                if M.size:
                    failure = f"the {M.name} complement is indefinite"
                    self.blocks.regularization.factor(seed.build, failure)
                self.context.stats.factorizations += 1
            except FactorMemoryError:
                if not self._factor_last:
                    raise
                announce(self.context, M.comm, "iterate", f"{seed.name} ran out of memory")
                seed.destroy()
                prices.withdraw(seed)
                self._seed = None
        self._start_iteration()

    def _budget(self, work: float) -> float:
        """For this matrix. It looks for better prices once the work would have paid for that."""
        prices, seed = self._prices, self._seed
        if seed is not None:
            return seed.setup_seconds + self._usual_work if self._age else prices.factor_seconds
        at_stake = FIRST_PURCHASE * max(prices.least_seconds, prices.search_seconds)
        if not prices.is_final and self._earlier_work + work > at_stake:
            with self.context.stats.timing("setup"):
                prices.search()
        if (best := prices.best) is None:
            return np.inf
        return (FIRST_PURCHASE if best.is_exact else 1.0) * matrix_seconds(best)

    def _solve_m(self, rhs: np.ndarray, goal: float) -> np.ndarray:
        """Until the squared residual, scaled by M's diagonal, is below the goal."""
        assert self._M is not None
        seed, x, iteration = self._seed, np.zeros(rhs.size), self._iteration
        if seed is not None and self.is_exact:
            return seed.solve(rhs) if self._M.size else x
        limit = iteration.work + HOPELESS * self._prices.iteration_seconds

        def may_go_on() -> bool:
            budget = self._budget(iteration.work)
            return iteration.work < (budget if budget < np.inf else limit)

        if seed is not None and self._age:
            x, converged = iteration.solve(rhs, self._budget(iteration.work), goal)
        else:
            precondition = None if seed is None else (seed.solve, seed.solve_seconds)
            converged = iteration.conjugate_gradients(x, rhs.copy(), goal, may_go_on, precondition)
        if converged or self._budget(iteration.work) == np.inf:
            return x
        if seed is not None and not self._age:
            self._prices.withdraw(seed)
        elif seed is not None:
            self._note_failure(self._age)
        self._buy("the iterations on this matrix have cost as much")
        if self.is_exact:
            return self._solve_m(rhs, goal)
        return x + self._solve_m(rhs - self._M.mult(x), goal)

    def solve(self, rhs: np.ndarray) -> np.ndarray:
        M, tolerance, target = self._M, self.context.tolerance, self.context.target
        assert M is not None
        if tolerance is None and target is None and not self.is_exact:
            self._factor_last = False
            self._buy("the Krylov method needs a fixed preconditioner")

        def solve_m(part: np.ndarray, own_tolerance: float | None) -> np.ndarray:
            if self.is_exact:
                return self._solve_m(part, 0.0)
            size = M.comm.sum(part @ (part / M.diagonal))
            if own_tolerance is not None:
                return self._solve_m(part, own_tolerance**2 * size)
            if target is not None:
                return self._solve_m(part, min(target**2, LOOSEST**2 * size))
            if not self._hessian.keeps_all:  # then accuracy would be wasted
                return self._solve_m(part, TOLERANCE**2 * size)
            size = min(size, M.comm.sum(np.sum((self.weights * rhs) ** 2)))
            return self._solve_m(part, (tolerance or 0.0) ** 2 * size)

        return M.solve(rhs, solve_m)

    def expect_singular(self) -> None:
        self.blocks.regularization.expect_singular()

    def view(self, viewer: PETSc.Viewer) -> None:
        if self._seed is not None:
            self._seed.view(viewer)

    def destroy(self) -> None:
        for part in (self._seed, self._M):
            if part is not None:
                part.destroy()
        self._seed = self._M = None
