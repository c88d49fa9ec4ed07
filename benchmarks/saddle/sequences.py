"""AutoPC on the systems of nonlinear loops and time steps, in which H or A changes each time.

One KSP serves a whole loop, and its matrix is refilled in place. `mumps` factors every matrix and
keeps its analysis. `lagged` factors every fourth and iterates in between, as
-snes_lag_preconditioner 4 does. `fieldsplit` is an expert's. The time is that of all the solves,
on one rank, each to a true relative residual of 1e-8 and a relative error of 1e-5 in each field.
"""

import sys
from time import perf_counter
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ..harness import Outcome, timed
from .accuracy import is_right
from .loops import LOOPS
from .systems import System
from .table import compare

CONTENDERS = ("auto", "fieldsplit", "mumps", "lagged")
QUICK = ("lava3d", "plume2d", "kiln3d")
LAG = 4


class Recorded(NamedTuple):
    system: System
    K: sp.csr_matrix
    rhs: np.ndarray
    exact: np.ndarray


def record(kind: str, scale: float, seed: int) -> list[Recorded]:
    """The loop's systems, all on the pattern that a host would allocate for them."""
    from .contenders import make_solver, reference, to_petsc

    recorded: list[Recorded] = []
    solvers: list[Any] = []

    def solve(system: System, rhs: np.ndarray) -> np.ndarray:
        K = system.matrix()
        solvers[:] = solvers or [make_solver("auto", system, K)]
        solvers[0].setOperators(to_petsc(K))
        recorded.append(Recorded(system, K, rhs, reference(solvers[0], system, K, rhs)))
        return recorded[-1].exact

    LOOPS[kind](np.random.default_rng(seed), scale, solve)
    solvers[0].destroy()
    pattern = 1j * sum(abs(one.K) for one in recorded)  # imaginary, so that sums keep their zeros
    return [one._replace(K=(one.K + pattern).sorted_indices().real) for one in recorded]


def contender(name: str, kind: str, scale: float, seed: int) -> Outcome:
    from .contenders import tolerances

    recorded = record(kind, scale, seed)
    if name == "fieldsplit" and not recorded[-1].system.expert:
        return {"absent": True}
    for rtol in tolerances(name):
        if (outcome := replay(name, recorded, rtol))["right"]:
            break
    return outcome


def replay(name: str, recorded: list[Recorded], rtol: float) -> Outcome:
    from .contenders import csr_arrays, give_schur, make_solver

    ksp = make_solver(name, recorded[-1].system, recorded[-1].K, rtol)
    mat, solves = ksp.getOperators()[0], []
    x, b = mat.createVecs()
    stats = ksp.pc.getPythonContext().stats if name == "auto" else None

    def solve_all() -> None:
        for k, (system, K, rhs, exact) in enumerate(recorded):
            mat.setValuesCSR(*csr_arrays(K))
            mat.assemble()
            b.array[:], builds = rhs, stats.factorizations if stats else 0
            if name == "fieldsplit":
                give_schur(ksp, system)
            ksp.pc.setReusePreconditioner(keeps := name == "lagged" and k % LAG > 0)
            started = perf_counter()
            ksp.solve(b, x)
            solves.append(
                {
                    "seconds": perf_counter() - started,
                    "iterations": ksp.its,
                    "rebuilt": stats.factorizations > builds if stats else not keeps,
                    "right": is_right(system, K, rhs, x.array, exact),
                }
            )

    timed(solve_all)
    outcome = {key: sum(solve[key] for solve in solves) for key in ("seconds", "iterations")}
    outcome |= {"right": all(solve["right"] for solve in solves), "solves": solves}
    if stats:
        outcome["strategy"] = f"{stats.strategy}, {stats.factorizations} builds in {len(solves)}"
    ksp.destroy()
    return outcome | {"unknowns": x.size, "rtol": rtol}


if __name__ == "__main__":
    sys.exit(compare(__doc__, contender, {"loops": tuple(LOOPS)}, CONTENDERS, QUICK))
