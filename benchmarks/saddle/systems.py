"""The systems, each with the PCFIELDSPLIT that suits it. `scale` multiplies the unknowns."""

from collections.abc import Callable
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
import skfem

from .assembly import Space, Weight, blobs, box

Generator = np.random.Generator


class System(NamedTuple):
    H: sp.spmatrix
    A: sp.spmatrix
    expert: str  # mass, selfp_multigrid, selfp_cholesky, selfp_upper, or empty if none is known
    dimension: int
    C: sp.spmatrix | None = None
    schur: sp.spmatrix | None = None  # the expert's approximation of S
    block_size: int = 1
    load: np.ndarray | None = None  # the right-hand side
    first_field: int | None = None  # its size, where the primal unknowns are two fields
    upper: sp.spmatrix | None = None  # the block beside H, where it is not Aᵀ

    def fields(self) -> list[slice]:
        m, n = self.A.shape
        return [slice(*ends) for ends in pairwise(sorted({0, self.first_field or 0, n, n + m}))]

    def beside(self) -> sp.spmatrix:
        return self.A.T if self.upper is None else self.upper

    def matrix(self) -> sp.csr_matrix:
        m = self.A.shape[0]
        C = sp.csr_matrix((m, m)) if self.C is None else self.C
        return sp.bmat([[self.H, self.beside()], [self.A, -C]], format="csr")


def uneven(space: Space) -> np.ndarray:
    """The load of a smooth density that varies in every direction, for a scalar space."""
    x = space.x / space.x.max(axis=1, keepdims=True)
    density = 1 + np.sin(4 * x[0] + 1) * np.cos(3 * x[1]) + x[-1] * x[0]
    return space.mass(density) @ np.ones(space.size)


def weight(space: Space, held: np.ndarray) -> np.ndarray:
    """That density under gravity, which acts against the last direction."""
    return np.kron(uneven(space) * ~held, -np.eye(space.dimension)[-1])


def flow(
    velocity: Space,
    pressure: Space,
    H: sp.spmatrix,
    held: np.ndarray,
    viscosity: Weight = 1.0,
    C: sp.spmatrix | None = None,
) -> System:
    """Held velocities keep their rows, with a one on the diagonal, as most codes leave them."""
    d = velocity.dimension
    free = sp.diags(np.repeat(~held, d).astype(float))
    H = free @ H @ free + sp.eye(H.shape[0]) - free
    schur = pressure.mass(1 / viscosity) + (0 if C is None else C)
    load = np.r_[weight(velocity, held), np.zeros(pressure.size)]
    return System(H, velocity.divergence(pressure) @ free, "mass", d, C, schur, d, load)


def taylor_hood(mesh: Any) -> tuple[Space, Space]:
    if mesh.dim() == 2:
        return Space(mesh, skfem.ElementTriP2(), 4), Space(mesh, skfem.ElementTriP1(), 4)
    return Space(mesh, skfem.ElementTetP2(), 4), Space(mesh, skfem.ElementTetP1(), 4)


def but_outflow(space: Space) -> np.ndarray:
    end = space.basis.mesh.p[0].max()
    return space.boundary(lambda x: x[0] < end - 1e-9)


def sinkers2d(rng: Generator, scale: float) -> System:
    """Stiff bodies in an enclosed fluid, by Taylor–Hood elements. The pressure's level is free."""
    u, p = taylor_hood(box(14000 * scale, (1, 1), rng))
    viscosity = 1e3 ** blobs(u.x, rng)
    return flow(u, p, u.strain(viscosity), u.boundary(), 2 * viscosity)


def cavity3d(rng: Generator, scale: float) -> System:
    """Enclosed Stokes flow, by Taylor–Hood elements."""
    u, p = taylor_hood(box(3000 * scale, (1, 1, 1), rng))
    return flow(u, p, u.each(u.laplacian()), u.boundary())


def channel2d(rng: Generator, scale: float) -> System:
    """Stokes flow in a channel fifty times as long as it is wide, by Q2–Q1 elements."""
    mesh = box(12000 * scale, (50, 1), rng, simplices=False)
    u, p = Space(mesh, skfem.ElementQuad2(), 4), Space(mesh, skfem.ElementQuad1(), 4)
    return flow(u, p, u.each(u.laplacian()), but_outflow(u))


def mini2d(rng: Generator, scale: float) -> System:
    """Stokes flow by the MINI element, whose bubbles are unknowns of their own."""
    mesh = box(18000 * scale, (2, 1), rng)
    u, p = Space(mesh, skfem.ElementTriMini(), 4), Space(mesh, skfem.ElementTriP1(), 4)
    return flow(u, p, u.strain(1.0), but_outflow(u), 2.0)


def stabilised3d(rng: Generator, scale: float) -> System:
    """Stokes flow by linear elements, with Brezzi and Pitkäranta's stabilisation as C."""
    cells = 20000 * scale
    u = Space(box(cells, (1, 1, 1), rng), skfem.ElementTetP1(), 2)
    C = u.laplacian(0.1 * cells ** (-2 / 3))
    return flow(u, u, u.strain(1.0), but_outflow(u), 2.0, C)


def nonconforming3d(rng: Generator, scale: float) -> System:
    """Stokes flow by Crouzeix–Raviart elements, with a constant pressure in each cell."""
    mesh = box(2700 * scale, (2, 1, 1), rng)
    u, p = Space(mesh, skfem.ElementTetCR(), 1), Space(mesh, skfem.ElementTetP0(), 1)
    return flow(u, p, u.each(u.laplacian()), but_outflow(u))


def unsteady3d(rng: Generator, scale: float) -> System:
    """A time step of Stokes flow. H lies between a mass matrix and a Laplacian."""
    u, p = taylor_hood(box(3000 * scale, (1, 1, 1), rng))
    return flow(u, p, u.each(u.laplacian() + u.mass(1e3)), but_outflow(u))


def brinkman2d(rng: Generator, scale: float) -> System:
    """Free flow over a porous bed: H is a Laplacian above and nearly a mass matrix below."""
    u, p = taylor_hood(box(14000 * scale, (1, 1), rng))
    drag = 1e7 * (u.x[1] < 0.5 + 0.1 * np.sin(7 * u.x[0]))
    return flow(u, p, u.each(u.laplacian() + u.mass(drag)), but_outflow(u))


def convection(u: Space, wind: Any) -> sp.csr_matrix:
    """For the wind's first components, at the quadrature points."""
    values, pairs = u.at_points(), zip(u.components("grad"), wind, strict=False)
    return sum(u.integral(values, gradient, speed) for gradient, speed in pairs)


def _oseen(u: Space, p: Space, viscosity: float) -> System:
    x, y = np.pi * u.x[:2]
    carried = convection(u, (np.sin(x) * np.cos(y), -np.cos(x) * np.sin(y)))
    return flow(u, p, u.each(u.laplacian(viscosity) + carried), but_outflow(u), viscosity)


def vortex2d(rng: Generator, scale: float) -> System:
    """A Picard step of Navier–Stokes at a Reynolds number of 500. H is not symmetric."""
    return _oseen(*taylor_hood(box(14000 * scale, (1, 1), rng)), 2e-3)


def vortex3d(rng: Generator, scale: float) -> System:
    """The same in a cube, at a Reynolds number of 50."""
    return _oseen(*taylor_hood(box(3000 * scale, (1, 1, 1), rng)), 2e-2)


def beam3d(rng: Generator, scale: float) -> System:
    """A rubber beam that is clamped at one end, in displacements and pressure."""
    u, p = taylor_hood(box(2200 * scale, (3, 1, 1), rng))
    return flow(u, p, u.strain(1.0), u.boundary(lambda x: x[0] < 1e-9), 2.0, p.mass(1e-3))


def darcy(flux: Space, p: Space, resistance: Weight) -> tuple[sp.spmatrix, sp.spmatrix]:
    H = flux.integral(*[flux.components("value")] * 2, resistance)
    return H, -flux.integral(p.at_points(), flux.at_points(lambda field: field.div))


def aquifer3d(rng: Generator, scale: float) -> System:
    """Darcy flow round lenses of clay, by the lowest Raviart–Thomas elements."""
    mesh = box(10000 * scale, (2, 1, 1), rng)
    flux, p = Space(mesh, skfem.ElementTetRT0(), 2), Space(mesh, skfem.ElementTetP0(), 2)
    rain = np.r_[np.zeros(flux.size), -uneven(p)]
    return System(*darcy(flux, p, 1e4 ** blobs(p.x, rng)), "selfp_multigrid", 3, load=rain)


def sealed2d(rng: Generator, scale: float) -> System:
    """Darcy flow by Brezzi–Douglas–Marini elements, with no flux through the boundary."""
    mesh = box(20000 * scale, (1, 1), rng)
    flux, p = Space(mesh, skfem.ElementTriBDM1(), 2), Space(mesh, skfem.ElementTriP0(), 2)
    (H, A), free = darcy(flux, p, 1e2 ** blobs(p.x, rng)), ~flux.boundary()
    wells = np.r_[np.zeros(free.sum()), uneven(p) - uneven(p).mean()]
    return System(H[free][:, free], A[:, free], "selfp_multigrid", 2, load=wells)


def biot3d(rng: Generator, scale: float) -> System:
    """A time step of poroelasticity in three fields: displacement, flux and pressure."""
    mesh = box(1500 * scale, (1, 1, 1), rng)
    elements = skfem.ElementTetP2(), skfem.ElementTetRT0(), skfem.ElementTetP0()
    u, flux, p = (Space(mesh, element, 2) for element in elements)
    solid = flow(u, p, u.strain(1.0), u.boundary(lambda x: x[2] < 1e-9))
    H, A = darcy(flux, p, 10.0)
    H, A, solids = sp.block_diag([solid.H, H]), sp.hstack([solid.A, A]), solid.H.shape[0]
    load = np.insert(solid.load, solids, np.zeros(flux.size))
    return System(H, A, "selfp_upper", 3, p.mass(1e-4), load=load, first_field=solids)


def magnet3d(rng: Generator, scale: float) -> System:
    """Magnetostatics by edge elements, with a gauge. H is singular on all gradients."""
    mesh = box(4000 * scale, (1, 1, 1), rng)
    a, p = Space(mesh, skfem.ElementTetN0(), 2), Space(mesh, skfem.ElementTetP1(), 2)
    H = a.integral(*[a.components("curl")] * 2)
    A, free = a.integral(p.components("grad"), a.components("value")), ~a.boundary()
    x, y, z = a.x - 0.5
    parts = zip(a.components("value"), (-y, x, x * z), strict=True)
    current = sum(a.integral(value, p.at_points(), part) @ np.ones(p.size) for value, part in parts)
    A = A[~p.boundary()][:, free]
    return System(H[free][:, free], A, "", 3, load=np.r_[current[free], np.zeros(A.shape[0])])


def plate2d(rng: Generator, scale: float) -> System:
    """A clamped plate by Ciarlet and Raviart's method. S is a discrete biharmonic operator."""
    w = Space(box(50000 * scale, (1, 1), rng), skfem.ElementTriP1(), 2)
    free = ~w.boundary()
    load = np.r_[np.zeros(w.size), uneven(w)[free]]
    return System(w.mass(50000 * scale), w.laplacian()[free], "selfp_cholesky", 2, load=load)


def control3d(rng: Generator, scale: float) -> System:
    """Control of a temperature by heating, with a state, a control and an adjoint."""
    cells = 20000 * scale
    y = Space(box(cells, (1, 1, 1), rng), skfem.ElementTetP1(), 2)
    free = ~y.boundary()
    M, L = (matrix[free][:, free] for matrix in (y.mass(), y.laplacian(cells ** (1 / 3))))
    H, A = sp.block_diag([M, 1e-5 * M]) * cells, sp.hstack([L, -M * cells ** (1 / 3)])
    target = np.r_[cells * uneven(y)[free], np.zeros(2 * free.sum())]
    return System(H, A, "selfp_cholesky", 3, load=target, first_field=free.sum())


def mortar3d(rng: Generator, scale: float) -> System:
    """Two elastic bodies glued by mortar multipliers. Only one is held, so H is singular."""
    mesh = box(10000 * scale, (1, 1, 1), rng)
    u = Space(mesh, skfem.ElementTetP1(), 2)
    sides = [u.boundary(lambda x, at=at: np.abs(x[0] - at) < 1e-9) for at in (0, 1)]
    face = skfem.FacetBasis(mesh, u.basis.elem, facets=mesh.facets_satisfying(lambda x: x[0] == 1))
    mortar = skfem.BilinearForm(lambda a, b, _: a * b).assemble(face)[sides[1]]
    mortar, free = u.each(mortar / mortar.max()), np.repeat(~sides[0], 3)
    H = sp.block_diag([u.strain(1.0)[free][:, free], u.strain(3.0)])
    body = weight(u, np.zeros(u.size, bool)) / H.max()
    load = np.r_[body[free], body, np.zeros(mortar.shape[0])]
    return System(H / H.max(), sp.hstack([mortar[:, free], -mortar]), "", 3, load=load)


def pumped3d(rng: Generator, scale: float) -> System:
    """Stokes flow with three dense rows, which prescribe a weighted mean of the velocity."""
    u, p = taylor_hood(box(2200 * scale, (1, 1, 1), rng))
    held = but_outflow(u)
    stokes = flow(u, p, u.each(u.laplacian()), held)
    weights = uneven(u)  # the plain mean along the channel follows from the other constraints
    means = u.each(sp.csr_matrix(weights * ~held))
    schur = sp.block_diag([stokes.schur, 0.03 * sp.eye(3)])
    load = np.r_[stokes.load, 1e-2, 0, 2e-3]
    return stokes._replace(A=sp.vstack([stokes.A, means]), schur=schur, load=load)


KINDS: dict[str, Callable[[Generator, float], System]] = {
    kind.__name__: kind
    for kind in (
        *(sinkers2d, cavity3d, channel2d, mini2d, stabilised3d, nonconforming3d, unsteady3d),
        *(brinkman2d, vortex2d, vortex3d, beam3d, aquifer3d, sealed2d, biot3d, magnet3d),
        *(plate2d, control3d, mortar3d, pumped3d),
    )
}


def build(name: str, scale: float = 1.0, seed: int = 0) -> System:
    """One of `KINDS` or of `physics.KINDS`."""
    from . import physics  # which builds on this module

    return (KINDS | physics.KINDS)[name](np.random.default_rng(seed), scale)
