"""List the strategies that are worth trying, from the cheapest to the most robust.

Times are modelled from sizes alone, so that the choice repeats and is the same on all ranks.
Only their ratios matter.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from ...errors import FactorizationError, InputError
from ...limits import factor_memory
from ...runtime.context import PRIMAL, SCHUR, Context
from ...runtime.options import Option
from ..factor.cost_model import estimate, has_minimum_degree
from ..factor.level_structure import FactorCost, factor_cost, priced
from ..factor.multigrid import multigrid
from . import schur
from .by_complement import ByComplement, suitable_complement
from .measure import Measurements, nonzeros
from .primal import MILD_SKEWNESS, has_coupled_multigrid, primal_solver
from .solvers import FACTORIZATION, SOR, Parts, Solve
from .state_operator import find_state_operator, matched_root
from .strategies import AugmentedLagrangian, BlockFactorization, Direct, Form, Strategy

STRATEGY = Option(
    "pc_kkt_strategy",
    "auto",
    "The kind of preconditioner",
    ("auto", "constraint", "block", "direct"),
)
SCHUR_TYPE = Option(
    "pc_kkt_schur_type",
    "auto",
    "What stands in for S",
    ("auto", "formed", "root", "mass", "augmented", "user", "unformed", "primal"),
)

FEW_CONSTRAINTS = 0.25  # the share of the unknowns that they may touch
UNKNOWN_ITERATIONS = 200  # expected where nothing speaks for a strategy
INNER_ITERATIONS = 20  # expected of CG on a complement
MEASURING = 0.05  # seconds; a factorisation that costs less is not worth a second thought
QUICKLY_ORDERED = 1e5  # entries; an ordering tells more than a search where there is no mesh
PRODUCT, CYCLE, SETUP = 1.5e-9, 1.2e-8, 3e-7  # seconds for each entry: a product, and multigrid

SOLVERS_OF_H = {
    "relaxation": "relaxation on H",
    "multigrid": "multigrid on H",
    "coupled": "multigrid on H and its near-null space",
    "factorization": "H factored",
}


class Needs(NamedTuple):
    """What a Krylov method asks of its preconditioner."""

    form: Form = Form.TRIANGULAR
    exact: bool = False  # it cannot make up for an approximation
    may_vary: bool = False


class Candidate(NamedTuple):
    strategy: str
    schur_type: str
    name: str  # in words, and different for each candidate
    build: Callable[[Parts], Strategy]
    setup_seconds: float
    iteration_seconds: float
    iterations: float
    reason: str
    analysis_seconds: float = 0.0  # the part of the set-up that the next matrix need not repeat

    @property
    def seconds(self) -> float:
        return self.setup_seconds + self.iterations * self.iteration_seconds


class Planner:
    def __init__(
        self, measured: Measurements, context: Context, needs: Needs, least_memory: float = 0.0
    ) -> None:
        self._measured, self._system, self._context = measured, measured.system, context
        self._form, self._exact, self._varies = needs
        self._size, comm = self._system.K.shape[0], self._system.comm
        self._krylov = 2e-4 + PRODUCT * self._system.K.nonzeros + 4e-8 * self._size
        left = 0.7 * comm.size * comm.min(factor_memory(comm.on_this_node()))
        self.memory = max(left, least_memory)
        self._slowdown = max(1.0, comm.size / 4) ** 0.5  # factorisations gain less from more ranks
        self.direct_cost = self._factor_cost(
            self._size, self._system.K.nonzeros, measured.graph.separator
        )
        K = self._system.K
        if comm.size == 1 and K.nonzeros < QUICKLY_ORDERED and has_minimum_degree():
            _, entries, flops = estimate(K.rows.as_csr(self._size))
            self.direct_cost = priced(
                self._size, K.nonzeros, entries, flops, self._system.symmetric, True
            )
        self.direct_fits = self.direct_cost.bytes < self.memory

    def _factor_cost(
        self, size: float, entries: float, separator: float, pivoting: bool = True
    ) -> FactorCost:
        symmetric = self._system.symmetric or not pivoting
        cost = factor_cost(
            size, entries, separator, self._measured.graph.pieces, symmetric, pivoting
        )
        return self._on_these_ranks(cost)

    def _on_these_ranks(self, cost: FactorCost) -> FactorCost:
        seconds, refactor_seconds = (
            self._slowdown * t for t in (cost.seconds, cost.refactor_seconds)
        )
        return cost._replace(seconds=seconds, refactor_seconds=refactor_seconds)

    def repriced(self, choice: Candidate) -> Candidate:
        """For the present matrix, whose convection may call for a heavier block preconditioner."""
        options = self._block(choice.schur_type) if choice.strategy == "block" else []
        return next((option for option in options if option.name == choice.name), choice)

    def repriced_direct(self, choice: Candidate, entries: float, flops: float) -> Candidate:
        """Once the factor's true size is known."""
        cost = priced(self._size, self._system.K.nonzeros, entries, flops, True, True)
        return self._direct(choice.reason, self._on_these_ranks(cost))

    def candidates(self) -> list[Candidate]:
        context, system = self._context, self._system
        strategy, schur_type = context.settings["strategy"], context.settings["schur_type"]
        if strategy == "direct":
            return [self._direct(f"-{context.prefix}pc_kkt_strategy asks for it")]
        if schur_type == "user" and system.user_schur is None:
            raise InputError(
                f"-{context.prefix}pc_kkt_schur_type is user, but no kktpc_schur is attached"
            )
        steered = (
            schur_type != "auto"
            or strategy != "auto"
            or context.options_under(PRIMAL)
            or context.options_under(SCHUR)
            or not context.factors(SCHUR)
        )
        may_factor = strategy == "auto" and self.direct_fits and self._form is not Form.DEFINITE
        if may_factor and not steered:
            if self._exact:
                return [self._direct("the Krylov method applies the preconditioner only once")]
            if self.direct_cost.seconds < MEASURING and system.is_amat:
                return [self._direct("the matrix is so small that nothing else could be faster")]
        options = self._iterative(strategy, schur_type)
        if may_factor:
            options.append(self._direct("it is predicted to be the cheapest"))
        # One that costs more than a more robust one is of no use, unless the user asked for it.
        return [
            option
            for k, option in enumerate(options)
            if (steered and k == 0)
            or all(option.seconds < later.seconds for later in options[k + 1 :])
        ]

    def _direct(self, reason: str, cost: FactorCost | None = None) -> Candidate:
        cost = cost or self.direct_cost
        build = partial(Direct, measured=self._measured, flops=self.direct_cost.flops)
        return Candidate(
            "direct",
            "",
            "direct",
            build,
            cost.seconds,
            cost.solve_seconds + self._krylov,
            1,
            reason,
            cost.seconds - cost.refactor_seconds,
        )

    def _iterative(self, strategy: str, schur_type: str) -> list[Candidate]:
        measured, system = self._measured, self._system
        if schur_type in ("unformed", "primal"):
            return [self._by_complement(schur_type == "primal")]
        steered = self._context.inner_options or system.user_schur is not None
        if strategy != "block" and schur_type == "auto" and self._varies and not steered:
            route = suitable_complement(measured)
            on_a_mesh = measured.graph.depth > system.m ** (1 / 3)
            if route == "primal" or (route and not on_a_mesh):
                return [self._by_complement(route == "primal")]
        if strategy == "auto":
            by_blocks = schur_type in ("mass", "augmented", "user") or self._context.options_under(
                PRIMAL
            )
            if (
                by_blocks
                or not system.m
                or (system.user_schur is not None and schur_type == "auto")
            ):
                strategy = "block"
            elif schur_type != "auto" or measured.h_is_like_mass:
                strategy = "constraint"
            elif measured.h_is_like_laplacian:
                strategy = "block"
            else:
                return sorted(
                    self._block(schur_type) + self._constraint(schur_type), key=lambda c: c.seconds
                )
        return self._block(schur_type) if strategy == "block" else self._constraint(schur_type)

    def _by_complement(self, primal: bool) -> Candidate:
        system = self._system
        if not (system.symmetric and self._measured.c_is_diagonal):
            raise InputError(
                f"-{self._context.prefix}pc_kkt_schur_type unformed and primal need a symmetric "
                "matrix with a diagonal C"
            )
        why = "there are more constraints than coupled variables" if primal else "H is diagonal"
        return Candidate(
            "constraint",
            "primal" if primal else "unformed",
            f"constraint, with CG on the {'primal' if primal else 'dual'} complement",
            partial(ByComplement, measured=self._measured, primal=primal),
            1e-3 + 5e-8 * system.K.nonzeros,
            INNER_ITERATIONS * self._krylov,
            2,
            why,
        )

    def _outliers(self) -> float:
        """Iterations lost to what the approximations leave out."""
        return min(2 * self._measured.dense_count + self._measured.zeros_in_h, UNKNOWN_ITERATIONS)

    def _constraint(self, schur_type: str) -> list[Candidate]:
        measured, system = self._measured, self._system
        if not system.m:
            return self._block("auto")
        kappa = measured.h_condition
        iterations = min(9 * math.sqrt(kappa) - 6, 2 * UNKNOWN_ITERATIONS) + self._outliers()
        verdict = "like a mass matrix" if measured.h_is_like_mass else "not well conditioned"
        reason = f"H is {verdict}, with a scaled condition number of at least {kappa:.3g}"
        coupling = nonzeros(system.A)
        entries = min(coupling * max(1.0, 0.5 * coupling / system.n), system.m**2) + nonzeros(
            system.C
        )
        krylov, forming = self._krylov + 2 * PRODUCT * coupling, 1e-3 + 1e-7 * entries
        options = []

        def add(
            kind: str,
            why: str,
            make: Callable[[Parts], Solve],
            setup: float,
            each: float,
            count: float,
        ) -> None:
            build = partial(self._build_constraint, make_solver=make, text=why)
            options.append(
                Candidate(
                    "constraint",
                    kind,
                    f"constraint, with S {why}",
                    build,
                    setup,
                    each,
                    count,
                    reason,
                )
            )

        def on_formed(defaults: dict[str, str]) -> Callable[[Parts], Solve]:
            return lambda parts: schur.definite_solver(
                parts, measured, schur.formed(parts, measured, 1 / measured.d), defaults
            )

        state = find_state_operator(measured) if schur_type in ("auto", "root") else None
        if schur_type == "root" and state is None:
            raise InputError(
                f"-{self._context.prefix}pc_kkt_schur_type root needs a square block of A that "
                "is like a Laplacian, and there is none"
            )
        if schur_type == "user":
            add(
                "user",
                f"from {system.schur_source}",
                partial(schur.user_given, measured=measured),
                0,
                krylov,
                iterations,
            )
        elif state is not None and (schur_type == "root" or not self._context.options_for(SCHUR)):
            hierarchy = max(coupling, 40 * system.m)  # the coarse levels of a thin stencil fill in
            add(
                "root",
                "the square of a differential operator under multigrid",
                self._root,
                SETUP * hierarchy,
                krylov + 2 * CYCLE * hierarchy,
                (2 if state.is_controlled else 6) * iterations,
            )
        elif measured.s_is_like_laplacian:
            add(
                "formed",
                "under multigrid",
                on_formed(multigrid(light=True)),
                forming + SETUP * entries,
                krylov + CYCLE * entries,
                iterations + 3,
            )
        else:
            slowdown = math.sqrt(measured.s_condition) if measured.s_condition < 30 else 30
            add(
                "formed",
                "under SOR",
                on_formed(SOR),
                forming,
                krylov + 3 * PRODUCT * entries,
                iterations * slowdown,
            )
        cost = self._factor_cost(system.m, entries, measured.graph.marked_separator, pivoting=False)
        if (
            cost.bytes < self.memory
            and schur_type in ("auto", "formed")
            and not self._context.options_for(SCHUR).get("pc_type")
        ):
            add(
                "formed",
                "factored",
                on_formed(FACTORIZATION),
                forming + cost.seconds,
                krylov + cost.solve_seconds,
                iterations,
            )
        return options

    def _root(self, parts: Parts) -> Solve:
        if (state := find_state_operator(self._measured)) is None:
            raise FactorizationError("A no longer holds a differential operator")
        return matched_root(parts, self._measured, state)

    def _build_constraint(
        self, parts: Parts, make_solver: Callable[[Parts], Solve], text: str
    ) -> Strategy:
        inverse = 1 / self._measured.d
        form = Form.DEFINITE if self._form is Form.DEFINITE else Form.SYMMETRIC
        built = BlockFactorization(
            parts, self._measured, form, lambda f, _: inverse * f, make_solver(parts)
        )
        built.description = ["H: its diagonal", f"S: {text}"]
        return built

    def _block(self, schur_type: str) -> list[Candidate]:
        measured, system = self._measured, self._system
        if schur_type == "auto" and system.user_schur is not None:
            schur_type = "user"
        elif schur_type == "auto" and system.m:
            few = measured.constrained_share < FEW_CONSTRAINTS and not measured.dense_count
            ties = few and measured.c_is_diagonal and nonzeros(system.A) > 0
            schur_type = "augmented" if ties and not self._context.options_under(SCHUR) else "mass"
        entries, like_mass = nonzeros(system.H), measured.h_is_like_mass
        suits = like_mass or measured.h_is_like_laplacian
        iterations: float = (
            (20 if schur_type == "augmented" else 28) if suits else UNKNOWN_ITERATIONS
        )
        iterations += self._outliers() + min(1.5 * measured.convection, UNKNOWN_ITERATIONS)
        verdict = (
            "a mass matrix"
            if like_mass
            else "a Laplacian"
            if suits
            else "neither a mass matrix nor a Laplacian"
        )
        reason = f"H is like {verdict}"
        if schur_type == "augmented":
            reason += (
                f", and the constraints touch {measured.constrained_share:.0%} of the unknowns"
            )

        def candidate(kind: str, setup: float, each: float) -> Candidate:
            build = partial(self._build_block, kind=kind, schur_type=schur_type)
            return Candidate(
                "block",
                schur_type,
                f"block, with {SOLVERS_OF_H[kind]}",
                build,
                setup,
                each,
                iterations,
                reason,
            )

        # Scalar multigrid drops about half of a vector field's entries.
        setup, cycle = 5e-3 + 0.8 * SETUP * entries, self._krylov + 0.7 * CYCLE * entries
        # For a heavier cycle, and the commutator.
        cycle *= 1 + 0.5 * (system.skewness > MILD_SKEWNESS) + 0.7 * (measured.convection > 0.3)
        options = [candidate("relaxation" if like_mass else "multigrid", setup, cycle)]
        if not self._context.options_for(PRIMAL).get("pc_type"):
            if has_coupled_multigrid(measured):
                options.append(candidate("coupled", 3 * setup, 2 * cycle))
            cost = self._factor_cost(
                system.n, entries, measured.graph.separator, not system.symmetric
            )
            last_resort = (
                self._form is Form.DEFINITE
                or not self.direct_fits
                or self._context.settings["strategy"] != "auto"
            )
            if last_resort and cost.bytes < self.memory:
                seconds = max(cost.seconds, options[-1].seconds)
                options.append(
                    candidate("factorization", seconds, self._krylov + cost.solve_seconds)
                )
        return options

    def _build_block(self, parts: Parts, kind: str, schur_type: str) -> Strategy:
        measured, system = self._measured, self._system
        if schur_type == "augmented" and system.m:
            return AugmentedLagrangian(parts, measured, self._form, kind)
        solve_h, h_text = primal_solver(parts, measured, kind)
        solve_s: Solve | None
        if not system.m:
            solve_s, text = None, "there is none"
        elif schur_type == "user":
            solve_s, scaling = schur.in_scale(measured, solve_h, schur.user_given(parts, measured))
            text = f"from {system.schur_source}{scaling}"
        elif schur_type == "mass":
            solve_s, text = schur.from_stiff_h(parts, measured, solve_h)
        else:
            rows = schur.formed(parts, measured, 1 / measured.d)
            solve_s, text = schur.definite_solver(parts, measured, rows), "A inv(D) A' + C"
        built = BlockFactorization(parts, measured, self._form, solve_h, solve_s)
        built.description = [f"H: {h_text}", f"S: {text}"]
        return built
