"""Unstructured meshes of a box, and meshes of flat cells."""

from typing import Any

import numpy as np
import skfem
from scipy.spatial import Delaunay, KDTree

from ..assembly import box
from ..systems import Generator

SPREADING_ROUNDS = 8
REACH = 1.25  # in spacings: points that are nearer than this push each other apart
MARGIN = 0.5  # in spacings: the least distance of a point from a face that it is not on
GUARD = 0.35  # in spacings: a fixed point lies this far inside each corner
SLIVER = 0.12  # the least quality of a cell
SLIVER_ROUNDS = 25
NUDGE = 0.15  # in spacings


def quality(points: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Volume over a power of the mean edge: 1 for a regular simplex, and 0 for a flat one."""
    corners, d = points[cells], points.shape[1]
    first, second = np.triu_indices(d + 1, 1)
    edge = np.sqrt(((corners[:, first] - corners[:, second]) ** 2).sum(axis=2).mean(axis=1))
    return abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / edge**d / np.sqrt((d + 1) / 2**d)


def _repulsion(points: np.ndarray, reach: float) -> np.ndarray:
    first, second = KDTree(points).query_pairs(reach, output_type="ndarray").T
    apart, total = points[first] - points[second], np.zeros_like(points)
    push = apart * (reach / np.linalg.norm(apart, axis=1, keepdims=True) - 1)
    np.add.at(total, first, push)
    np.add.at(total, second, -push)
    return total


def delaunay(cells: float, lengths: tuple[float, ...], rng: Generator) -> Any:
    """As many points as `box` has, well spread. Corners of slivers are nudged out of the way."""
    d = len(lengths)
    spacing = (np.prod(lengths) / cells) ** (1 / d)
    axes = [np.linspace(0, length, max(3, round(length / spacing)) + 1) for length in lengths]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, d)
    slides, ends = (grid > 0) & (grid < lengths), np.array(lengths)
    # A cell that filled a corner would have no free velocity, and so a pressure with no equation.
    corners = grid[~slides.any(axis=1)]
    guards = corners + GUARD * spacing * np.where(corners > 0, -1, 1)
    grid, slides = np.r_[grid, guards], np.r_[slides, np.zeros(guards.shape, bool)]

    def confined(moved: np.ndarray) -> np.ndarray:
        return np.where(slides, np.clip(moved, MARGIN * spacing, ends - MARGIN * spacing), grid)

    points = confined(grid + spacing * rng.uniform(-0.5, 0.5, grid.shape))
    for _ in range(SPREADING_ROUNDS):
        points = confined(points + 0.2 * _repulsion(points, REACH * spacing))
    for left in reversed(range(SLIVER_ROUNDS)):
        simplices = Delaunay(points).simplices
        shapes = quality(points, simplices)
        solid = shapes > 1e-10  # Qhull may lay cells of no volume on a face of the box
        slivers = simplices[solid & (shapes < SLIVER)]
        if not (left and slivers.size):
            break
        freest = (slides[slivers].sum(axis=2) + 2 * rng.random(slivers.shape)).argmax(axis=1)
        nudged = slivers[np.arange(len(slivers)), freest]
        points[nudged] += NUDGE * spacing * rng.uniform(-1, 1, (nudged.size, d))
        points = confined(points)
    kind = skfem.MeshTri if d == 2 else skfem.MeshTet
    return kind(points.T.copy(), simplices[solid].T.copy())


def sheet(cells: float, across: float, rng: Generator) -> Any:
    """The unit cube in tetrahedra, with `across` times as many cells in x and in y as in z."""
    return box(cells, (across, across, 1), rng).scaled((1 / across, 1 / across, 1.0))
