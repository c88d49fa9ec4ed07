"""The cost model against the clock: predicted beside measured, and the rates that fit best.

For each system it builds the cheapest factorisation, the exact one, and the cheapest iterative
method. The prediction is the plan's, from before anything is built.
"""

import ctypes
import sys
from contextlib import suppress
from dataclasses import asdict, astuple
from time import perf_counter

import numpy as np
import scipy.sparse as sp
from scipy.optimize import nnls

from .. import harness
from ..harness import Outcome, Report, finished, number
from ..harness.runner import chosen
from ..harness.stopwatch import forget_peak, peak_megabytes
from . import networks, systems

PROBLEMS = (*systems.KINDS, *networks.KINDS)
BUILDS = {"cheapest factor": ("direct", "auto"), "exact factor": ("direct", "double")}
BUILDS["iterative"] = "auto", "auto"
QUICK_SCALE, APPLICATIONS, CLOSE = 0.05, 5, 2.0


def matrix(name: str, scale: float) -> sp.csr_matrix:
    if name in networks.KINDS:
        return networks.KINDS[name](np.random.default_rng(0), scale).sorted_indices()
    return systems.build(name, scale).matrix().sorted_indices()


def measure(K: sp.csr_matrix, strategy: str, precision: str) -> Outcome:
    from petsc4py import PETSc

    from petsc_kktpc.linalg.methods.base import FACTORS_K, Needs
    from petsc_kktpc.linalg.selection.plan import Plan
    from petsc_kktpc.linalg.selection.registry import METHODS
    from petsc_kktpc.linalg.solvers.resources import Resources
    from petsc_kktpc.linalg.system.operators import OperatorSystem
    from petsc_kktpc.runtime.context import Context
    from petsc_kktpc.runtime.parallel import Communicator

    comm, context = Communicator(PETSc.COMM_SELF), Context({"primal_size": None})
    pc, system = PETSc.PC().create(comm.petsc), OperatorSystem(comm, context)
    pc.setOperators(
        PETSc.Mat().createAIJ(K.shape, csr=(K.indptr, K.indices, K.data), comm=comm.petsc)
    )
    system.read(pc)
    methods = [m for m in METHODS if (m.robustness == FACTORS_K) == (strategy == "direct")]
    needs = Needs(may_vary=strategy == "direct", strategy=strategy, precision=precision)
    plan = Plan(system, needs, methods=methods)
    method, estimate = plan.choice.method, plan.choice.estimate
    with suppress(AttributeError):  # or freed pages would hide the new ones
        ctypes.CDLL(None).malloc_trim(0)
    forget_peak()
    before, started = peak_megabytes(), perf_counter()
    built = method.build(system, plan.needs, Resources(comm, context))
    setup, megabytes, rhs = perf_counter() - started, peak_megabytes() - before, K @ system.noise()
    times = []
    for _ in range(APPLICATIONS):
        started = perf_counter()
        x = built.apply(rhs)
        times.append(perf_counter() - started)
    return {
        "right": bool(np.isfinite(x).all()),
        "method": method.name,
        "work": [astuple(estimate.analysis + estimate.setup), astuple(estimate.application)],
        "measured": [setup, min(times), megabytes],
        "predicted_mb": estimate.bytes / 2**20,
    }


def refitted(work: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The rates with the least relative errors."""
    rows = work / times[:, None]
    lengths = np.linalg.norm(rows, axis=0) + sys.float_info.min
    return nnls(rows / lengths, np.ones(times.size))[0] / lengths


def main() -> int:
    from petsc_kktpc.linalg.cost.machine import RATES

    parser = harness.command_line(__doc__, PROBLEMS, list(BUILDS))
    parser.add_argument("--scale", type=float, default=1.0, help="multiplies the unknowns")
    arguments = parser.parse_args()
    report, rates, runs = Report(arguments), np.array(astuple(RATES)), []
    columns = ["system", "method", "set-up, s", "application, ms", "MB"]
    report.table("Predicted / measured", columns, "prices")
    quick = ("cavity3d", "power_grid") * arguments.quick
    for name in chosen(arguments.problems, PROBLEMS, quick):
        K = matrix(name, QUICK_SCALE if arguments.quick else arguments.scale)
        for build in arguments.contenders:
            job = measure, K, *BUILDS[build]
            run = harness.run(*job, threads=arguments.threads, time_limit=arguments.time_limit)
            if not finished(report.check(f"{name}, {build}", run)):
                continue
            run |= {
                "build": build,
                "predicted": [*np.array(run["work"]) @ rates, run["predicted_mb"]],
            }
            pairs = zip(run["predicted"], run["measured"], (1, 1000, 1), strict=True)
            cells = [
                f"{number(unit * p) if p else '–'} / {number(unit * m)}" for p, m, unit in pairs
            ]
            report.row([name, run["method"], *cells], problem=name, **run)
            runs.append(run)
    for build in arguments.contenders:
        rows = [(run["predicted"], run["measured"]) for run in runs if run["build"] == build]
        close = sum((p < CLOSE * m) & (m < CLOSE * p) for p, m in np.array(rows))
        memory = f", and the memory on {close[2]}" * (build != "iterative")
        report.note(
            f"Of {len(rows)} builds ({build}), the set-up is within a factor of {CLOSE:g} "
            f"on {close[0]}, an application on {close[1]}{memory}.",
            **{build: close},
        )
    work = np.concatenate([run["work"] for run in runs])
    fit = refitted(work, np.concatenate([run["measured"][:2] for run in runs]))
    report.table("Seconds for one of each count", ["count", "in use", "best fit"], "rates")
    for (count, rate), best in zip(asdict(RATES).items(), fit, strict=True):
        report.row([count, f"{rate:.2g}", f"{best:.2g}"], count=count, rate=rate, best=best)
    return report.finish()


if __name__ == "__main__":
    sys.exit(main())
