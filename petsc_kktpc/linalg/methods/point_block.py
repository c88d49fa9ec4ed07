"""For fields that share one graph, with or without the signs of a saddle point."""

from ...runtime import kernels
from ...runtime.capabilities import has_factor_package
from ..cost.work import Work, product
from ..nodal.multilevel import Hierarchy
from ..nodal.shared_graph import shared_nodes
from ..solvers.resources import Resources
from ..system.system import System
from .base import MEASURING, Estimate, Form, Method, Needs, Preconditioner, whole_work

ITERATIONS = 22  # until every field is right
# For a row and for an entry: scattered to find the levels and to set up, and streamed in a cycle.
FINDING, SETUP, CYCLE = (60, 2.0), (30, 3.0), (50, 1.3)


def _hierarchy(system: System) -> Hierarchy | None:
    if system.properties.dense_count or (nodes := shared_nodes(system)) is None:
        return None
    return None if system.comm.any(kernels.library() is None) else Hierarchy(nodes)


def multilevel_estimate(rows: float, entries: float, iterations: float) -> Estimate:
    finding, setup, cycle = (row * rows + entry * entries for row, entry in (FINDING, SETUP, CYCLE))
    analysis = MEASURING + Work(scattered=finding)
    return Estimate(MEASURING + Work(scattered=setup), product(0, cycle), iterations, analysis)


class PointBlock(Method):
    """x = P y + (L U)⁻¹ (r − K P y), where y is the same cycle's answer for Pᵀ K P and Pᵀ r.

    L U is an incomplete factorisation on the blocks of the nodes. It pivots within each block, so
    the order, the signs and the units of the fields do not matter. P is smoothed aggregation on the
    block of K that is most like a Laplacian, and serves every field.
    """

    name, strategy = "point blocks", "point_block"

    def least_work(self, system: System, needs: Needs) -> Work:
        return whole_work(system, self.estimate(system, needs))

    def applies(self, system: System, needs: Needs) -> str | None:
        if needs.form is not Form.UPPER or not has_factor_package("mumps"):
            return None
        if needs.strategy == "auto" and needs.named:
            return None
        if (hierarchy := system.properties.of_pattern(_hierarchy)) is None:
            return None
        return f"{hierarchy.nodes.size} fields share one graph, as {hierarchy.nodes.source} show"

    def estimate(self, system: System, needs: Needs) -> Estimate:
        return multilevel_estimate(system.K.shape[0], system.K.nonzeros, ITERATIONS)

    def build(self, system: System, needs: Needs, resources: Resources) -> Preconditioner:
        hierarchy, scales = system.properties.of_pattern(_hierarchy), system.properties.scales
        assert hierarchy is not None
        system.drop_blocks()
        built = Preconditioner(
            *hierarchy.build(resources, system.K, scales, system.fixed, system.symmetric)
        )
        built.is_reusable, built.has_outliers = True, False
        return built
