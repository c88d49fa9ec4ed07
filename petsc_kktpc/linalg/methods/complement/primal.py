"""The primal Schur complement G + Aᵀ C⁻¹ A, on the variables that are coupled to many others."""

import numpy as np

from ....errors import FactorizationError, InputError
from ....runtime.matrix import Matrix, Rows, sort_entries
from ....runtime.parallel import fetch, selector
from ...system.system import System
from .sides import Complement, SolveM
from .structure import MOST_BORDERS, primal_parts

BORDER_TOLERANCE = 1e-3  # of the solves for the border, which the Krylov method makes up for
DEPENDENT = 1e-13  # a singular value of the scaled border that is rounding


class _Caps:
    """Eliminates each cap t, which leaves the first of its two rows with a new weight.

    `first` and `second` pick each cap's rows, and `b` holds its entries in them.
    """

    def __init__(self, first: Matrix, second: Matrix, b: np.ndarray, ratios: np.ndarray) -> None:
        self._first, self._second, self._b, self._ratios = first, second, b, ratios

    def load(self, h: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The rows' weights in M, from t's diagonal entries and the rows' own weights."""
        (b1, b2), ratios = self._b, self._ratios
        self._w = w1, w2 = self._first.mult(weights), self._second.mult(weights)
        self.pivots = h + w1 * b1**2 + w2 * b2**2
        new = (h * (w1 + ratios**2 * w2) + w1 * w2 * (b2 - ratios * b1) ** 2) / self.pivots
        is_first = self._first.mult_transpose(np.ones(h.size))
        return (1 - is_first) * weights + self._first.mult_transpose(new)

    def settle(self, f: np.ndarray, u: np.ndarray) -> np.ndarray:
        """t, if the rows' other terms add up to u. It adds its own terms to u."""
        (b1, b2), (w1, w2) = self._b, self._w
        t = (f - b1 * w1 * self._first.mult(u) - b2 * w2 * self._second.mult(u)) / self.pivots
        self._first.add_mult_transpose(b1 * t, u)
        self._second.add_mult_transpose(b2 * t, u)
        return t

    def fill_second_rows(self, values: np.ndarray) -> None:
        self._second.add_mult_transpose(self._ratios * self._first.mult(values), values)

    def add_to_first_rows(self, values: np.ndarray) -> None:
        self._first.add_mult_transpose(self._ratios * self._second.mult(values), values)


class PrimalComplement(Complement):
    """A few rows that cannot be eliminated border M, and are solved for by a small dense matrix."""

    name = "primal"

    def __init__(self, blocks: System, g_entries: np.ndarray) -> None:
        core, folded, borders, caps = primal_parts(blocks, g_entries)
        if (count := blocks.comm.count(int(borders.sum()))) > MOST_BORDERS:
            raise InputError(
                f"the primal Schur complement needs a nonzero in C, or a variable of its own, in "
                f"all but {MOST_BORDERS} constraints, and {count} have neither"
            )
        rows = ~blocks.is_primal & ~borders
        # If H's pattern is unsymmetric, a variable that is eliminated may be in another's row.
        if blocks.comm.any(g_entries.size):
            g_entries = g_entries[fetch(blocks.comm, core, blocks.column[g_entries])]
        entries = blocks.a_entries
        if caps is not None:
            entries = entries[~np.repeat(caps.second_rows, blocks.count_by_row(entries))]
        super().__init__(blocks, core, rows, entries)
        self._caps = None
        if caps is not None:
            self._capped, ones = selector(caps.variables), np.ones(caps.ratios.size)
            picks = (
                Rows(np.arange(ones.size + 1), self._renumbered(rows, k), ones)
                for k in caps.entries.T
            )
            first, second = (
                self._own(Matrix(self.comm, pick, self.B.local_rows)) for pick in picks
            )
            self._caps = _Caps(first, second, blocks.values[caps.entries.T], caps.ratios)
        self._folded, self._borders = selector(folded), selector(borders)
        self._slacks = slacks = self._part(rows, folded, blocks.a_entries)
        self._slack_squares = self._own(slacks.with_values(slacks.rows.values**2))
        self._border = self._part(borders, core, blocks.a_entries) if count else None
        self._g_entries = g_entries
        self._border_solved: tuple[np.ndarray, np.ndarray] | None = None
        if self.comm.any(g_entries.size):
            own, offset = np.arange(self.local_size), self.comm.offset(self.local_size)
            pattern, self._order = sort_entries(
                np.r_[np.repeat(own, blocks.count_by_row(g_entries)[core]), own],
                np.r_[self._renumbered(core, g_entries), offset + own],
                np.zeros(g_entries.size + own.size),
                own.size,
            )
            self.F = self._own(Matrix(self.comm, pattern, own.size, lean=True))
            self._loaded: np.ndarray | None = None

    def load(self, g: np.ndarray) -> None:
        blocks, diagonal = self.blocks, -self.blocks.diagonal
        diagonal[blocks.primal] = g
        if self.comm.any(not (diagonal[self._folded] > 0).all()):
            raise FactorizationError("a variable with one coupling has no positive diagonal entry")
        self._inverse = 1 / diagonal[self._folded]
        c = diagonal[self.eliminated] + self._slack_squares.mult(self._inverse)
        if self.comm.any(not (c > 0).all()):
            raise FactorizationError("the primal Schur complement has met a zero in C")
        self._row_weights = weights = 1 / c
        if self._caps is not None:
            weights = self._caps.load(diagonal[self._capped], weights)
        self._set(diagonal[self.kept], weights)
        self._border_c, self._border_solved = diagonal[self._borders], None
        if self.F is not None:
            values = blocks.values[self._g_entries]
            if self.comm.any(self._loaded is None or not np.array_equal(values, self._loaded)):
                self.F.set_values(np.r_[values, self.own_diagonal][self._order])
                self._loaded = values
            self.F.set_diagonal(self.own_diagonal)

    def pivots(self) -> np.ndarray:
        pivots, inverse = np.empty(self.blocks.size), 1 / self.diagonal
        pivots[self.kept], pivots[self._folded] = self.diagonal, 1 / self._inverse
        pivots[self.eliminated] = 1 / self._row_weights + self._squares.mult(inverse)
        if self._caps is not None:
            pivots[self._capped] = self._caps.pivots
        if self._border is not None:
            squares = self._border.with_values(self._border.rows.values**2)
            sizes = self._border_c + squares.mult(inverse)
            pivots[self._borders] = np.where(sizes > 0, sizes, 1.0)
            squares.destroy()
        return pivots

    def solve(self, rhs: np.ndarray, solve_m: SolveM) -> np.ndarray:
        whole, folded = np.empty(rhs.size), self._inverse * rhs[self._folded]
        caps, start = self._caps, self._slacks.mult(folded) - rhs[self.eliminated]
        y = start.copy()  # first for x = 0
        if caps is not None:
            caps.settle(rhs[self._capped], y)
        y *= self._row_weights
        if caps is not None:
            caps.add_to_first_rows(y)
        x = solve_m(rhs[self.kept] - self.B.mult_transpose(y), None)
        if self._border is not None:
            x, whole[self._borders] = self._meet_borders(x, rhs[self._borders], solve_m)
        self.B.mult(x, y)
        if caps is not None:
            caps.fill_second_rows(y)
        y += start
        if caps is not None:
            whole[self._capped] = caps.settle(rhs[self._capped], y)
        y *= self._row_weights
        folded -= self._inverse * self._slacks.mult_transpose(y)
        whole[self.kept], whole[self.eliminated], whole[self._folded] = x, y, folded
        return whole

    def _meet_borders(
        self, x: np.ndarray, g: np.ndarray, solve_m: SolveM
    ) -> tuple[np.ndarray, np.ndarray]:
        border, comm = self._border, self.comm
        assert border is not None
        own = slice(*border.mat.getOwnershipRange())

        def whole(local: np.ndarray) -> np.ndarray:
            return np.concatenate(comm.gather(local))

        if self._border_solved is None:
            units = np.eye(border.shape[0])[:, own].copy()
            Z = np.array([solve_m(border.mult_transpose(e), BORDER_TOLERANCE) for e in units])
            small = np.array([whole(border.mult(z)) for z in Z]).T + np.diag(whole(self._border_c))
            size = np.sqrt(np.where(small.diagonal() > 0, small.diagonal(), 1.0))
            scales = np.outer(size, size)
            self._border_solved = Z, np.linalg.pinv(small / scales, DEPENDENT) / scales
        Z, inverse = self._border_solved
        y = inverse @ whole(border.mult(x) - g)
        return x - y @ Z, y[own]
