"""The command line and the table that `single` and `sequences` share."""

from collections.abc import Callable
from functools import partial

from .. import harness
from ..harness import Outcome, fastest, finished, mean_ratio, ratio, seconds
from ..harness.runner import Runner, with_rounds


def cell(outcome: Outcome | None) -> str:
    """Seconds, and the iterations in brackets."""
    count = f" ({outcome['iterations']})" if outcome and finished(outcome) else ""
    return seconds(outcome) + count


def compare(
    description: str | None,
    contender: Callable[..., Outcome],
    sets: dict[str, tuple[str, ...]],
    contenders: tuple[str, ...],
    quick: tuple[str, ...],
) -> int:
    """Time `contender(name, kind, scale, seed)`, and return the exit status."""
    kinds = [kind for members in sets.values() for kind in members]
    parser = with_rounds(harness.command_line(description, kinds, contenders), 2)
    parser.set_defaults(problems=None, set=next(iter(sets)))
    if len(sets) > 1:
        text = "the systems to run, unless --problems names some (%(default)s)"
        parser.add_argument("--set", choices=list(sets), help=text)
    parser.add_argument("--scale", type=float, help="multiplies the unknowns (1)")
    parser.add_argument("--seed", type=int, default=0)
    text = "a peer is stopped at this many times the best time so far (%(default)s)"
    parser.add_argument("--patience", type=float, default=5.0, help=text)
    arguments = parser.parse_args()
    scale, runner = arguments.scale or (0.03 if arguments.quick else 1.0), Runner(arguments)
    columns = ["system", "unknowns", "strategy", *arguments.contenders, "best peer ÷ auto"]
    runner.table("Seconds (iterations)", columns, "solves")
    pairs = []
    members = [kind for kind in sets[arguments.set] if kind in quick or not arguments.quick]
    for kind in arguments.problems or members:

        def start(name: str, rival: Outcome | None, kind: str = kind) -> Outcome:
            job = f"{kind}, {name}", contender, name, kind, scale, arguments.seed
            rival = None if name == "auto" else rival
            return runner.run(*job, rival=rival, patience=arguments.patience)

        runs = runner.in_turns({name: partial(start, name) for name in arguments.contenders})
        runs = {name: run for name, run in runs.items() if not run.get("absent")}
        ours = runs.get("auto")
        pairs.append((fastest(run for name, run in runs.items() if name != "auto"), ours))
        facts = [(ours or {}).get(key, "–") for key in ("unknowns", "strategy")]
        cells = [cell(runs.get(name)) for name in arguments.contenders]
        runner.row([kind, *facts, *cells, ratio(*pairs[-1])], problem=kind, runs=runs)
    runner.row(["geometric mean", *[""] * (len(columns) - 2), mean_ratio(pairs)])
    return runner.finish()
