"""For matrices from optimisation and data, whose Schur complements are dense or have no mesh."""

import numpy as np

from ...errors import InputError
from ..cost.work import Work
from ..system.system import System
from .base import (
    BARRIER_SOLVES,
    FACTORS_A_BLOCK,
    MEASURING,
    Estimate,
    Needs,
    Recipe,
    krylov_iteration,
    least_for_iterating,
)
from .complement.structure import PRIMAL_SHARE, smaller_complement
from .exact_constraint import ExactConstraint

INNER_ITERATIONS, OUTER_ITERATIONS = 20, 2  # of CG on the complement, and of the Krylov method
CROSSINGS = 5  # of a mesh, by CG, which moves a change one link in each iteration
SORTING = 3  # scattered, for each entry of K that goes into a block
QUICKLY_ORDERED = 20_000  # entries, up to which the QP solver prices every factor at once


def suitable_complement(system: System) -> str:
    """As `smaller_complement`, for a matrix that allows it. Counts turn finite elements away."""
    if system.is_lent:
        is_large = system.K.nonzeros > QUICKLY_ORDERED
        return system.properties.of_pattern(smaller_complement) if is_large else "augmented"
    comm, found = system.comm, system.properties
    if not (system.m and system.symmetric and system.own_h is None):
        return ""
    coupled = comm.count((np.diff(system.K.rows.indptr)[system.primal] > 2).sum())
    if coupled > PRIMAL_SHARE * system.m and not found.h_is_diagonal:
        return ""
    is_definite = not comm.any((system.h_diagonal <= 0).any())
    if not system.c_is_diagonal or comm.any((system.diagonal[system.dual] > 0).any()):
        return ""
    route = smaller_complement(system)
    is_on_a_mesh = route == "schur" and found.graph.depth > system.m ** (1 / 3)  # multigrid's
    return "" if route == "schur" and (is_on_a_mesh or not is_definite) else route


class Condensed(ExactConstraint):
    """Conjugate gradients on the unformed H + AᵀC⁻¹A, or on A H⁻¹ Aᵀ + C for a diagonal H.

    It factors that complement once the iterations have cost as much, so it cannot lose by much.
    """

    robustness = FACTORS_A_BLOCK

    def __init__(self, primal: bool) -> None:
        self._side, self.schur_types = (
            ("primal", ("primal",)) if primal else ("schur", ("unformed",))
        )
        self.name = f"constraint (CG on the {'primal' if primal else 'dual'} complement)"
        self.recipe = Recipe("full" if primal else "diagonal", self._side, False, True, True)
        matrix = "H + A' inv(C) A" if primal else "A inv(H) A' + C"
        self._text = f"{matrix}: conjugate gradients, and a factor once that pays"
        self._why = (
            "there are more constraints than coupled variables" if primal else "H is diagonal"
        )

    def least_work(self, system: System, needs: Needs) -> Work:
        return Work() if needs.barrier else least_for_iterating(system)

    def applies(self, system: System, needs: Needs) -> str | None:
        if needs.schur_type != "auto":
            if not (system.symmetric and system.c_is_diagonal):
                raise InputError(
                    f"-{needs.prefix}pc_kkt_schur_type unformed and primal need a symmetric "
                    "matrix with a diagonal C"
                )
            return self._why
        is_steered = needs.named or needs.updates is not None
        if not needs.may_vary or is_steered or system.user_schur is not None:
            return None
        return (
            self._why if system.properties.remembered(suitable_complement) == self._side else None
        )

    def estimate(self, system: System, needs: Needs) -> Estimate:
        if needs.barrier:  # nothing is ordered before it has been tried
            return Estimate(iterations=BARRIER_SOLVES, is_fixed=False)
        graph, size = system.properties.graph, system.K.shape[0]
        inner = max(INNER_ITERATIONS, CROSSINGS * graph.depth * graph.is_of_a_mesh(size))
        return Estimate(
            setup=Work(scattered=SORTING * system.K.nonzeros),
            application=(inner - 1) * krylov_iteration(system),
            iterations=OUTER_ITERATIONS,
            analysis=MEASURING,
            is_fixed=False,
        )
