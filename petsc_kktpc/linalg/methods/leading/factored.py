"""A factorisation of H."""

from ....runtime.context import PRIMAL
from ...cost.factoring import MUMPS, factor_work, usual_backend
from ...cost.fill import Fill, without_fill
from ...cost.machine import memory_budget
from ...solvers.resources import FACTORIZATION
from ...system.system import System
from ..base import FACTORS_A_BLOCK, Estimate, Form, Needs
from .amg import Amg
from .solver import Leading


def _fill_of_h(system: System) -> Fill:
    entries, graph = system.h_nonzeros, system.properties.graph
    least = without_fill(system.n, entries)
    return Fill(
        system.comm, least, entries, lambda: system.h_rows(), lambda: graph, may_dissect=True
    )


class Factored(Leading):
    """The last resort where a factor of K, which costs little more, is not to be had."""

    name, robustness = "H factored", FACTORS_A_BLOCK

    def applies(self, system: System, needs: Needs) -> bool:
        if PRIMAL in needs.named:
            return False
        if needs.form is Form.DIAG or needs.strategy != "auto":
            return True
        fill = system.properties.fill
        whole = factor_work(fill.size, MUMPS, fill.entries, system.symmetric).bytes
        return 2 * whole > system.comm.size * memory_budget(system.comm)  # it may be a lower bound

    def estimate(self, system: System, needs: Needs) -> Estimate:
        fill, ranks = system.properties.of_pattern(_fill_of_h), system.comm.size
        backend = usual_backend(fill.size, ranks) if system.symmetric else MUMPS
        work = factor_work(fill.size, backend, fill.entries, system.symmetric, ranks, fill.dissects)
        # The iterations are S's doing, so it is never a first choice over multigrid.
        cycles = Amg().estimate(system, needs)
        setup, application = work.numeric + cycles.setup, work.solve + cycles.application
        return Estimate(setup, application, 1, work.analysis, work.bytes, fill=fill)

    def _defaults(self, system: System) -> dict[str, str]:
        return FACTORIZATION
