"""The systems from physics are well posed, and their meshes are sound."""

import numpy as np
import pytest
from scipy.sparse.linalg import splu

pytest.importorskip("skfem")

from benchmarks.saddle import accuracy, loops, physics, systems
from benchmarks.saddle.physics import meshes

SCALE = 0.01


def solved(system, rhs):
    """With one pressure held, where its level is free."""
    K = system.matrix()
    size = rhs.size - accuracy.has_free_level(system)
    factor = splu(K[:size, :size].tocsc())
    return accuracy.refined(
        system, K, rhs, lambda r: np.r_[factor.solve(r[:size]), np.zeros(rhs.size - size)]
    )


@pytest.mark.parametrize("name", physics.KINDS)
def test_a_direct_solve_settles_in_every_field(name):
    system = systems.build(name, SCALE, seed=1)
    x = solved(system, system.load)
    assert accuracy.is_right(system, system.matrix(), system.load, x, x)
    assert all(x[field].any() for field in system.fields())


def test_the_seed_decides_the_system():
    one, same, other = (systems.build("yoke3d", SCALE, seed).load for seed in (1, 1, 2))
    assert np.array_equal(one, same) and not np.array_equal(one, other)


@pytest.mark.parametrize("lengths", [(3, 1), (2, 1, 1)])
def test_a_delaunay_mesh_fills_its_box_without_slivers(lengths):
    mesh = meshes.delaunay(300, lengths, np.random.default_rng(0))
    assert meshes.quality(mesh.p.T, mesh.t.T).min() >= meshes.SLIVER
    middles = mesh.p[:, mesh.facets[:, mesh.boundary_facets()]].mean(axis=1).T
    assert (np.isclose(middles, 0) | np.isclose(middles, lengths)).any(axis=1).all()


def test_newtons_method_needs_few_steps_at_each_reynolds_number():
    steps = []

    def solve(system, rhs):
        steps.append(solved(system, rhs))
        return steps[-1]

    loops.lid3d(np.random.default_rng(0), 0.03, solve)
    assert 2 <= len(steps) / len(loops.REYNOLDS_NUMBERS) <= 5
