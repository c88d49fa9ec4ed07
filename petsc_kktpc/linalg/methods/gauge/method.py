"""For magnetostatics by lowest-order edge elements, with a multiplier for the gauge."""

from ....errors import FactorizationError
from ....runtime.matrix import Rows
from ...cost.factoring import factor_work
from ...cost.fill import Fill, without_fill
from ...cost.ordering import gram_pattern, pattern_of
from ...cost.work import Work, product
from ...solvers.first_rank import expected_backend
from ...solvers.multigrid import multigrid_work
from ...solvers.resources import Resources
from ...system.system import System
from ..base import FACTORS_A_BLOCK, MEASURING, Estimate, Form, Method, Needs, least_for_iterating
from .gradient import confirmed_gradient, recovered_ends
from .inverse import NullSpaceInverse
from .spaces import Spaces

SETUP = 6  # scattered, for each entry of K
CYCLE = 2.8  # products with K that a cycle on the edges costs
CYCLES = 36  # to gain eight digits
APPLICATIONS = 2  # in which an inner iteration gains them
NODAL_CYCLES = 16  # for L, in one such application
EARLY = 0.9  # of the least price of any iteration, so that it is asked before those it supersedes


class Gauge(Method):
    """The null-space method, with the discrete gradient G as the basis of H's null space."""

    name, robustness, supersedes = "gauge", FACTORS_A_BLOCK, True

    def least_work(self, system: System, needs: Needs) -> Work:
        return EARLY * least_for_iterating(system)

    def applies(self, system: System, needs: Needs) -> str | None:
        if not (system.m and system.h_is_symmetric):
            return None
        gradient = system.properties.remembered(confirmed_gradient)
        if gradient is None or not system.symmetric:
            return None
        left = "a small mass term" if gradient.has_mass else "zero"
        return f"H is a curl-curl operator: times the gradient G found in the matrix, it is {left}"

    def estimate(self, system: System, needs: Needs) -> Estimate:
        whole = product(system.K.shape[0], system.K.nonzeros)
        setup, cycle = Work(scattered=SETUP * system.K.nonzeros), CYCLE * whole
        if _iterates(system, needs):
            nodal_setup, nodal = multigrid_work(system.m, system.m + 2 * system.n)
            application = CYCLES / APPLICATIONS * (cycle + whole) + NODAL_CYCLES * nodal
            return Estimate(
                setup + nodal_setup, application, APPLICATIONS, MEASURING, is_fixed=False
            )
        fill = system.properties.of_pattern(_nodal_fill)
        backend = expected_backend(system.comm, fill.size)
        factor = factor_work(fill.size, backend, fill.entries, rank_count=system.comm.size)
        return Estimate(
            setup + factor.numeric,
            cycle + whole + 2 * factor.solve,
            CYCLES,
            MEASURING + factor.analysis,
            factor.bytes,
            is_symmetric=True,
            is_definite=True,
            fill=fill,
        )

    def build(self, system: System, needs: Needs, resources: Resources) -> NullSpaceInverse:
        if (gradient := system.properties.remembered(confirmed_gradient)) is None:
            raise FactorizationError("H no longer has the gradients in its null space")
        return NullSpaceInverse(system, resources, gradient, _iterates(system, needs), needs.form)


def _iterates(system: System, needs: Needs) -> bool:
    """With a mass term, CG on H alone would stall on the gradients."""
    gradient = system.properties.remembered(confirmed_gradient)
    return needs.may_vary and needs.form is Form.UPPER and not (gradient and gradient.has_mass)


def _nodal_fill(system: System) -> Fill:
    """Of L, from the graph of the edges."""
    comm, ends = system.comm, system.properties.of_pattern(recovered_ends)
    assert ends is not None
    local = int(Spaces.of(system).is_node.sum())
    nodes = comm.count(local)
    entries = nodes + 2 * comm.count(ends.head.size)

    def rows() -> Rows:
        return Rows.of(gram_pattern(comm, pattern_of(ends.rows(), nodes), local))

    return Fill(comm, without_fill(nodes, entries), entries, rows)
