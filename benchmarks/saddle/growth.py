"""AutoPC beside MUMPS as the mesh is refined, on 3D systems that defeat block preconditioners.

Both get the matrix alone, one rank and the same BLAS threads. MUMPS factors a symmetric matrix as
LDLᵀ. The time is set-up and solve, to a true relative residual of 1e-8 and a relative error of 1e-5
in each field. The memory is what they add, at their peak, to a process that holds the matrix.
"""

import sys
from functools import partial

from .. import harness
from ..harness import Outcome, finished, mean_ratio, number, ratio
from ..harness.runner import Runner, with_rounds
from . import physics, single, systems
from .table import cell

CONTENDERS = ("auto", "mumps")
TITLES = {
    "crystals3d": "Jumps in viscosity",
    "glacier3d": "Flat cells",
    "alloy3d": "Phase field",
    "yoke3d": "Curl-curl",
}
SCALES = (0.3, 1.0, 3.0)
QUICK_SCALES = (0.01, 0.02)
TIME_LIMIT = 900.0


def added(outcome: Outcome | None) -> float | None:
    return outcome["added_mb"] if outcome and finished(outcome) else None


def main() -> int:
    kinds = [*physics.KINDS, *systems.KINDS]
    parser = with_rounds(harness.command_line(__doc__, kinds, CONTENDERS, TIME_LIMIT), 1)
    parser.set_defaults(problems=list(TITLES), threads=1)
    parser.add_argument("--scales", type=float, nargs="+", help="multiply the unknowns (0.3 1 3)")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    scales = sorted(arguments.scales or (QUICK_SCALES if arguments.quick else SCALES))
    runner, pairs = Runner(arguments), []
    columns = [f"{name}, {unit}" for unit in ("s", "MB") for name in CONTENDERS]
    columns = ["system", "unknowns", "strategy", *columns, "time ratio", "memory ratio"]
    runner.table("Seconds (iterations), added memory, and mumps ÷ auto", columns, "solves")

    def start(kind: str, scale: float, name: str, rival: Outcome | None) -> Outcome:
        """The rival stops nobody: the slower one's figures are wanted too."""
        label = f"{kind} at scale {scale:g}, {name}"
        return runner.run(label, single.contender, name, kind, scale, arguments.seed)

    for kind in arguments.problems:
        for scale in scales:
            starts = {name: partial(start, kind, scale, name) for name in arguments.contenders}
            runs = runner.in_turns(starts)
            ours, theirs = (runs.get(name) for name in CONTENDERS)
            known = (theirs or {}) | (ours or {})
            facts = [known.get(key, "–") for key in ("unknowns", "strategy")]
            little, much = added(ours), added(theirs)
            ratios = ratio(theirs, ours), number(much / little if little and much else None)
            cells = [kind, *facts, cell(ours), cell(theirs), number(little), number(much), *ratios]
            runner.row(cells, problem=kind, title=TITLES.get(kind, kind), scale=scale, runs=runs)
        pairs.append((theirs, ours))
    runner.note(
        f"The geometric mean of the time ratios at scale {scales[-1]:g}: {mean_ratio(pairs)}"
    )
    return runner.finish()


if __name__ == "__main__":
    sys.exit(main())
