"""Physical systems with known solutions, written in the many ways in which people write them."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from auto_support import SCALE, system
from scipy.sparse.linalg import splu
from support import make_solver, solve, stats, to_mat

from benchmarks.saddle import accuracy, systems
from benchmarks.saddle.assembly import blobs, box

EPS = np.finfo(float).eps
BOUNDARY_WAYS = ("identity", "columns kept", "removed", "penalty 1e10", "penalty 1e30")
METHODS = ("fgmres", "fgmres", "gmres", "gcr", "bcgs", "preonly", "minres", "SQMR", "RecycledGCR")


class Case(NamedTuple):
    K: sp.csr_matrix
    b: np.ndarray
    exact: np.ndarray
    fields: np.ndarray  # a number for each unknown
    level: np.ndarray  # a mask of the multiplier whose level is free, if there is one
    story: str

    def errors(self, x):
        pair = np.array([x - self.exact, self.exact])
        if self.level.any():
            pair[:, self.level] -= pair[:, self.level].mean(axis=1, keepdims=True)
        norms = (np.linalg.norm(pair[:, self.fields == k], axis=1) for k in np.unique(self.fields))
        return np.array([error / size for error, size in norms])

    def meets_residual(self, x, rtol):
        rounding = 30 * EPS * np.linalg.norm(abs(self.K) @ abs(x))
        return np.linalg.norm(self.K @ x - self.b) <= max(
            1.1 * rtol * np.linalg.norm(self.b), rounding
        )

    def is_right(self, x, rtol):
        finite = np.isfinite(x).all()
        return finite and self.meets_residual(x, rtol) and self.errors(x).max() <= 1000 * rtol


def direct_solver(K, singular_row=None):
    """SuperLU's. One unknown is pinned if the matrix is singular."""
    if singular_row is not None:
        K = K + sp.csr_matrix(([abs(K[singular_row]).max()], ([singular_row],) * 2), K.shape)
    return splu(sp.csc_matrix(K), "COLAMD").solve


def barrier(rng, scale):
    """Late in an interior-point run for a flow in a network, H's diagonal spans many decades."""
    A = system("aquifer3d", scale).A.sign()
    weights, (m, n) = 10 ** rng.uniform(2, 8.5, A.shape[1]), A.shape
    load = np.r_[rng.normal(size=n), rng.normal(size=m)]
    return systems.System(sp.diags(weights), A, "", 3, load=load)


def drag(rng, scale):
    """Brinkman flow with a drag that spans 14 decades."""
    u, p = systems.taylor_hood(box(14000 * (scale or SCALE), (1, 1), rng))
    H = u.each(u.laplacian() + u.mass(1e-2 * 1e14 ** blobs(u.x, rng, 20)))
    return systems.flow(u, p, H, systems.but_outflow(u))


def pinned(rng, scale):
    """An enclosed flow with one pressure left out, which fixes the level only weakly."""
    enclosed = system("sinkers2d", scale)
    return enclosed._replace(A=enclosed.A[:-1], load=enclosed.load[:-1])


OTHERS = {kind.__name__: kind for kind in (barrier, drag, pinned)}
KINDS = (*systems.KINDS, *OTHERS)


@cache
def plain(name, scale=None):
    built = OTHERS[name](np.random.default_rng(0), scale) if name in OTHERS else system(name, scale)
    K, size, is_free = built.matrix(), built.load.size, accuracy.has_free_level(built)
    exact = accuracy.refined(built, K, built.load, direct_solver(K, size - 1 if is_free else None))
    fields = np.concatenate([np.full(f.stop - f.start, k) for k, f in enumerate(built.fields())])
    return Case(K, built.load, exact, fields, is_free & (fields == fields[-1]), name)


def manufactured(case, rng):
    """With a random solution, as in many a user's first test."""
    exact = rng.normal(size=case.b.size)
    return case._replace(b=case.K @ exact, exact=exact, story=f"{case.story}, b = Kx")


def with_boundary_values(case, way, rng):
    """The held unknowns get values, and couplings to their like. The rest keep their solution."""
    K, size = case.K.copy(), case.b.size
    K.eliminate_zeros()
    is_held = (np.diff(K.indptr) == 1) & (K.diagonal() == 1)
    if not is_held.any():
        return case
    held, free = np.flatnonzero(is_held), np.flatnonzero(~is_held & (case.fields == 0))
    story = f"{case.story}, boundary: {way}"
    if way == "removed":
        kept = ~is_held
        return Case(K[kept][:, kept], *(part[kept] for part in case[1:5]), story)
    exact, diagonal = case.exact.copy(), K.diagonal()
    exact[held] = rng.choice([0, 1]) * np.abs(exact[free]).max() * rng.uniform(0.5, 1, held.size)
    near = free[np.minimum(np.searchsorted(free, held), free.size - 1)]
    weak = 1e-3 * diagonal[near] / np.bincount(near, minlength=size)[near]
    columns = sp.csr_matrix((-weak, (near, held)), K.shape) * (way != "identity")
    K = K + columns
    if way.startswith("penalty"):
        K = K + columns.T + sp.diags(is_held * float(way.split()[1]) * diagonal[free].max())
    b = case.b + (K - case.K) @ exact + case.K @ (exact - case.exact)
    return case._replace(K=K.tocsr(), b=b, exact=exact, story=story)


def in_units(case, rows, columns, identity_rows=True):
    """Each field's equations and unknowns times a factor. Identity rows stay so, if asked."""
    left, right = (np.asarray(factors, float)[case.fields] for factors in (rows, columns))
    if identity_rows:
        nonzeros = np.diff((case.K != 0).indptr)
        left = np.where((nonzeros == 1) & (case.K.diagonal() == 1), 1 / right, left)
    K = (sp.diags(left) @ case.K @ sp.diags(right)).tocsr()
    factors = " ".join(f"{r:.0e}/{c:.0e}" for r, c in zip(rows, columns, strict=True))
    story = f"{case.story}, units {factors}"
    return case._replace(K=K, b=left * case.b, exact=case.exact / right, story=story)


def reordered(case, order):
    return Case(
        case.K[order][:, order], *(part[order] for part in case[1:5]), case.story + ", mixed"
    )


def disguised(seed, names=KINDS, scale=None):
    rng = np.random.default_rng(seed)
    case = plain(rng.choice(names), scale)
    if rng.random() < 0.2 and not case.story.startswith("drag"):  # rounding b would spoil its x
        case = manufactured(case, rng)
    case = with_boundary_values(case, rng.choice(BOUNDARY_WAYS), rng)
    count, decades = case.fields.max() + 1, rng.choice([0, 3, 12, 12])
    rows, columns = 10 ** rng.uniform(-decades, decades, (2, count))
    if rng.random() < 0.5:  # a symmetric matrix stays so
        rows = columns * rows[0] / columns[0]
    if rng.random() < 0.3:
        rows *= rng.choice([-1, 1], count)
    case = in_units(case, rows, columns, rng.random() < 0.7)
    return reordered(case, rng.permutation(case.b.size)) if rng.random() < 0.3 else case


def with_repeated_constraint(case, mismatch=0.0):
    """One constraint again, times 3.7, with a right-hand side that is off by that share of b."""
    row, load = 3.7 * case.K[-5], 3.7 * case.b[-5] + mismatch * np.abs(case.b).max()
    K = sp.bmat([[case.K, row.T], [row, None]], "csr")
    more = load, 0.0, case.fields[-1], False
    return Case(K, *(np.r_[part, last] for part, last in zip(case[1:5], more, strict=True)), "")


class Answer(NamedTuple):
    x: np.ndarray
    reason: int
    iterations: int
    stats: object


def answer(K, b, method="fgmres", options="", pc="AutoPC"):
    solver = make_solver(to_mat(K), pc, method, f"-ksp_rtol 1e-8 -ksp_max_it 2000 {options}")
    x = solve(solver, b)
    result = Answer(x, solver.getConvergedReason(), solver.its, stats(solver))
    solver.destroy()
    return result
