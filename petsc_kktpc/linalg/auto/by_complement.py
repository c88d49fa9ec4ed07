"""For matrices from optimisation and data, whose Schur complements are dense or have no mesh."""

from dataclasses import replace

import numpy as np

from ...errors import InputError
from ...runtime.stats import Stats
from ..complement.inverse import ComplementInverse
from ..complement.structure import PRIMAL_SHARE, smaller_complement
from ..saddle.blocks import Blocks, Change
from .measure import Measurements
from .solvers import Parts
from .strategies import Strategy


def _blocks(measured: Measurements) -> Blocks:
    system = measured.system
    blocks = Blocks(system.comm, system.K.rows, system.is_primal)
    blocks.diagonal = system.diagonal
    return blocks


def suitable_complement(measured: Measurements) -> str:
    """`primal`, `schur` or nothing. Finite elements are turned away by counts alone."""
    system, comm = measured.system, measured.system.comm
    if not (system.m and system.symmetric and system.has_own_h):
        return ""
    coupled = comm.count((np.diff(system.K.rows.indptr)[system.primal] > 2).sum())
    if coupled > PRIMAL_SHARE * system.m and not measured.h_is_diagonal:
        return ""
    is_definite = not comm.any((system.h_diagonal <= 0).any())
    if not measured.c_is_diagonal or comm.any((system.diagonal[system.dual] > 0).any()):
        return ""
    route = smaller_complement(measured.remembered(_blocks))
    return route if route == "primal" or (route == "schur" and is_definite) else ""


class ByComplement(Strategy):
    """CG on an unformed complement, which is factored once that pays."""

    def __init__(self, parts: Parts, measured: Measurements, primal: bool) -> None:
        super().__init__(parts, measured)
        self._outer, self._K = parts.context, self._system.K
        self._context = replace(parts.context, stats=Stats())
        self._blocks = blocks = measured.remembered(_blocks)
        hessian = "full" if primal else "diagonal"
        self._inverse = parts.own(ComplementInverse(blocks, self._context, primal, hessian, True))
        self._update(Change.PATTERN)
        side = "H + A' inv(C) A" if primal else "A inv(H) A' + C"
        self.description = [f"{side}: conjugate gradients, and a factor once that pays"]

    def _update(self, change: Change) -> None:
        self._constraints = self._blocks.values[self._blocks.a_entries]
        self._inverse.update(change)

    def follow(self) -> bool:
        system, blocks = self._system, self._blocks
        if system.K is not self._K or not self._measured.c_is_diagonal:
            return False
        blocks.diagonal = system.diagonal
        moved = not np.array_equal(blocks.values[blocks.a_entries], self._constraints)
        try:
            self._update(Change.CONSTRAINTS if system.comm.any(moved) else Change.DIAGONAL_BLOCKS)
        except InputError:  # C has so many new zeros that this complement does not exist
            return False
        return True

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        self._context.tolerance = self._outer.tolerance
        x = self._inverse.solve(rhs)
        self._outer.stats.backend = self._context.stats.backend
        return x
