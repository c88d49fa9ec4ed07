"""Say what was measured, what was chosen and why, and which options pin that choice."""

from ...runtime.context import FACTOR
from ..methods.direct import Direct
from ..solvers.inner_solver import InnerSolver
from ..system.properties import ROUNDING
from .controller import Controller
from .plan import ALIASES


def explanation(controller: Controller) -> list[str]:
    """The lines of -ksp_view. Collective."""
    choice, abandoned, built = (
        controller.choice,
        controller.ledger.abandoned,
        controller.preconditioner,
    )
    lines = ["measured:", *(f"  {line}" for line in _measured(controller))]
    lines += [f"gave up {name}: {other.why}" for name, other in abandoned.items()]
    reason = "it is the next more robust" if abandoned else choice.reason
    lines.append(f"chose the strategy {choice.method.strategy}, because {reason}")
    waiting = ["it is built once the Krylov method is known"]
    lines += [f"  {line}" for line in (built.description if built else waiting)]
    if controller.drift is not None:
        lines.append(f"it was built for an earlier matrix, and the drift is {controller.drift:.2g}")
    if later := controller.plan.fallback():
        lines.append(f"if that converges badly, it falls back on {later.method.name}")
    return [*lines, "options that pin this choice:", f"  {' '.join(pinning_options(controller))}"]


def _measured(controller: Controller) -> list[str]:
    system, found, plan = controller.system, controller.system.properties, controller.plan
    lines = [f"{system.n} primal and {system.m} dual unknowns, from {system.source}"]
    if system.skewness > ROUNDING:
        lines.append(f"H is unsymmetric: its skew part is {system.skewness:.2g} of the whole")
    counts = {"fixed": system.comm.count(system.fixed.sum()), "dense": found.dense_count}
    lines += [f"{count} {kind} rows" for kind, count in counts.items() if count]
    if system.row_scale is not None:
        lines.append("some rows have other signs or scales than in [H A'; A -C]")
    if system.units is not None:
        lines.append("the primal unknowns seem rescaled, so H's smooth vector was found")
    if "h_is_like_mass" in vars(found):
        lines.append(f"the scaled H has a condition number of at least {found.h_condition:.3g}")
    direct, fill = plan.choice if plan.choice.factors_k else plan.priced(Direct(), ""), found.fill
    bound, megabytes = "about" if fill.is_forecast else "at least", direct.estimate.bytes / 1e6
    flops = fill.size.flops * (1 if system.symmetric else 2)
    lines.append(
        f"a factor of K would take {bound} {flops:.1e} flops and {megabytes:.3g} MB"
        + ", which does not fit" * (not plan.may_fit(direct))
    )
    if not plan.choice.factors_k:
        iterations = direct.seconds / plan.choice.iteration_seconds
        lines.append(f"that is as much as {iterations:.0f} iterations of this choice")
    return lines


def pinning_options(controller: Controller) -> list[str]:
    method, made = controller.choice.method, controller.resources.solvers
    solvers = [(p, s) for p, s in made if isinstance(s, InnerSolver) and p != FACTOR]
    options = {"pc_kkt_strategy": method.strategy}
    if method.schur_types and controller.system.m:
        words = {old: new for new, old in ALIASES.items()}
        options["pc_kkt_schur_type"] = words.get(method.schur_types[0], method.schur_types[0])
    if controller.choice.estimate.is_exact:
        options["pc_kkt_precision"] = "double"
    for prefix in dict(solvers):
        chosen = [solver.options() for under, solver in solvers if under == prefix]
        # Several terms of S can each have their own solver, which one prefix cannot say.
        if all(other == chosen[0] for other in chosen):
            names = [n for n in chosen[0] if not n.startswith("mat_") and chosen[0][n] != "preonly"]
            options |= {prefix + name: chosen[0][name] for name in names}
    return [f"-{controller.context.prefix}{name} {value}" for name, value in options.items()]
