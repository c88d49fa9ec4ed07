"""AutoPC against an expert's PCFIELDSPLIT and against MUMPS, on finite-element systems.

AutoPC and MUMPS get the matrix alone. PCFIELDSPLIT also gets the split, the block size and, for a
flow, a weighted pressure mass matrix. Each system has a physical load. The time is set-up and
solve on one rank, to a true relative residual of 1e-8 and a relative error of 1e-5 in each field.
"""

import sys
from functools import partial

from ..harness import Outcome, timed
from ..harness.stopwatch import release_freed_memory
from . import physics, systems
from .accuracy import field_errors, is_right
from .table import compare

CONTENDERS = ("auto", "fieldsplit", "mumps")
SETS = {"classic": tuple(systems.KINDS), "physics": tuple(physics.KINDS)}
QUICK = ("cavity3d", "aquifer3d", "control3d", "mortar3d", "folds2d", "duct3d", "alloy2d")
# On the systems from physics, MUMPS's default ordering of pairs gives up to 1.7 times the fill.
PLAIN_ORDERING = "-mat_mumps_icntl_12 1"


def contender(name: str, kind: str, scale: float, seed: int) -> Outcome:
    from .contenders import make_solver, reference, tolerances

    system = systems.build(kind, scale, seed)
    if name == "fieldsplit" and not system.expert:
        return {"absent": True}
    K, load, exact = system.matrix(), system.load, None
    assert load is not None
    options = PLAIN_ORDERING if name == "mumps" and kind in physics.KINDS else ""
    for rtol in tolerances(name):
        ksp = make_solver(name, system, K, rtol, options)
        x, b = ksp.getOperators()[0].createVecs()
        b.array[:] = load
        release_freed_memory()
        timed(partial(ksp.solve, b, x))
        outcome = {"iterations": ksp.its, "unknowns": x.size, "rtol": rtol}
        if name == "auto":
            outcome["strategy"] = ksp.pc.getPythonContext().stats.strategy
        exact = reference(ksp, system, K, load) if exact is None else exact
        ksp.destroy()
        outcome["errors"] = field_errors(system, x.array, exact)
        if is_right(system, K, load, x.array, exact):
            return outcome | {"right": True}
    return outcome | {"right": False}


if __name__ == "__main__":
    sys.exit(compare(__doc__, contender, SETS, CONTENDERS, QUICK))
