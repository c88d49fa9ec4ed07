"""The two-level method with more levels below, for where its coarse factor would dominate."""

from ...runtime.matrix import Matrix
from ..cost.machine import memory_budget, seconds
from ..nodal.multilevel import Hierarchy
from ..solvers.resources import Resources
from ..system.system import Solve, System
from .base import STRONGER, Estimate, Needs, whole_work
from .point_block import multilevel_estimate
from .two_level import COARSE_ENTRIES, TwoLevel, linear_part

# On the estimate of two levels. The iterations are 1.2 to 5 times theirs, which may be twice that
# estimate. They grow with the length of the domain, since aggregates do not bend.
SLOWDOWN = 7.0
CLEAR_GAIN = 0.4  # of the time of two levels, below which the risk is worth taking
BLOCK_FILL = 2.5  # the blocks have so many times the entries, since the multipliers reach further


def _coarse_hierarchy(system: System) -> Hierarchy | None:
    nodes = linear_part(system).coarse_nodes(system)
    return nodes and Hierarchy(nodes)


class ThreeLevel(TwoLevel):
    """K_c is a stabilised system whose fields share the graph of the vertices. So one cycle of the
    point-block method stands in for its inverse."""

    name, robustness = "three levels or more", STRONGER
    _has_outliers = True  # such as the bending of a thin solid

    def applies(self, system: System, needs: Needs) -> str | None:
        if (reason := super().applies(system, needs)) is None or system.properties.dense_count:
            return None
        factored, cycled = TwoLevel().estimate(system, needs), self.estimate(system, needs)
        fits = factored.bytes < system.comm.size * memory_budget(system.comm)
        if fits and CLEAR_GAIN * seconds(whole_work(system, factored)) < seconds(
            whole_work(system, cycled)
        ):
            return None
        return reason if system.properties.of_pattern(_coarse_hierarchy) else None

    def _may_lump(self, system: System) -> bool:
        return False

    def _coarse_estimate(self, system: System, needs: Needs) -> Estimate:
        entries = BLOCK_FILL * COARSE_ENTRIES * system.K.nonzeros
        slowdown = SLOWDOWN * system.properties.graph.pieces
        return multilevel_estimate(linear_part(system).coarse_size, entries, slowdown)

    def _coarse_solver(
        self, system: System, needs: Needs, resources: Resources, K: Matrix
    ) -> tuple[Solve, str]:
        hierarchy, coarse = (
            system.properties.of_pattern(_coarse_hierarchy),
            linear_part(system).coarse,
        )
        assert hierarchy is not None
        return hierarchy.build(
            resources, K, system.properties.scales[coarse], system.fixed[coarse], system.symmetric
        )
