"""Every built-in method does what it says, as far as products with SciPy's matrix can tell."""

import math
from contextlib import suppress
from dataclasses import astuple
from functools import cache, partial

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY
from auto_support import system as assembled
from petsc4py import PETSc
from support import HAS_MUMPS, WORLD, gather, own, to_mat, to_vec

from petsc_kktpc import AutoPC, InputError
from petsc_kktpc.linalg.methods.base import Form, Needs
from petsc_kktpc.linalg.methods.schur.selfp import schur_fill
from petsc_kktpc.linalg.methods.three_level import ThreeLevel
from petsc_kktpc.linalg.selection.registry import BUILT_IN
from petsc_kktpc.linalg.solvers.inner_solver import InnerSolver
from petsc_kktpc.linalg.solvers.resources import Resources
from petsc_kktpc.linalg.system.operators import OperatorSystem
from petsc_kktpc.linalg.system.system import LentSystem
from petsc_kktpc.runtime import mumps, options
from petsc_kktpc.runtime.capabilities import has_preconditioner
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.matrix import Matrix, Rows
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.parallel
COMM = Communicator(WORLD)
IS_FULL_BUILD = WORLD.size == 1 and HAS_MUMPS and has_preconditioner("hypre")


def scattered(n, m, per_column, coupling):
    """H, A and C as in an interior-point method, with no mesh behind them."""
    rng = np.random.default_rng(0)
    places = rng.integers(m, size=n * per_column), np.repeat(np.arange(n), per_column)
    A = sp.csr_matrix((rng.normal(size=n * per_column), places), (m, n))
    links = coupling * sp.eye(n, format="csr")[rng.permutation(n)]
    links += coupling * sp.eye(n, format="csr")[rng.permutation(n)]
    H = sp.diags(rng.uniform(1.5, 3, n)) + links + links.T
    H.eliminate_zeros()
    return H, A, sp.diags(rng.uniform(0.1, 1, m))


def meshed(name, scale=0.01):
    made = assembled(name, scale)
    n = made.H.shape[0]
    return made.H, made.A, -made.matrix()[n:, n:]


BLOCKS = {
    "mass": partial(meshed, "aquifer3d"),
    "stiff": partial(meshed, "beam3d"),
    "control": partial(meshed, "control3d"),
    "ties": partial(meshed, "mortar3d"),
    "curl": partial(meshed, "magnet3d", 0.1),
    "diagonal": partial(scattered, 300, 100, 3, 0),
    "coupled": partial(scattered, 300, 100, 3, 0.3),
    "tall": partial(scattered, 40, 1500, 400, 0.3),
    "wide": partial(scattered, 6000, 1000, 3, 0),
    "filling": partial(scattered, 5000, 2500, 5, 0.3),
    "sparse": partial(scattered, 2500, 200, 1, 0),
    "large": partial(meshed, "beam3d", 0.15),
}
HOSTED = [(name, hint) for name in ("mass", "stiff") for hint in ("", "schur")]
HOSTED += [("stiff", "modes"), ("stiff", "modes schur"), ("diagonal", "schur"), ("control", "")]
HOSTED += [(name, "") for name in ("ties", "wide", "tall", "sparse", "large", "curl")]
LENT = [(name, "lent") for name in ("diagonal", "coupled", "tall", "wide", "filling")]


@cache
def blocks(name):
    return tuple(map(sp.csr_matrix, BLOCKS[name]()))


class Case:
    """A system as the package holds it, and its matrix `K` as SciPy does."""

    def __init__(self, name, hints, skew=0.0):
        self._name, self._hints, self._skew, self.system = name, hints, skew, None
        (m, self._n), self.is_lent = blocks(name)[1].shape, hints == "lent"
        self.context = Context(options.defaults(AutoPC.OPTIONS) | {"primal_size": self._n})
        self._own, self.resources = own(self._n + m), Resources(COMM, self.context)
        self.load(1.0)

    def load(self, growth):
        H, A, C = blocks(self._name)
        is_free = np.diff((H != 0).indptr) + np.diff(A.T.tocsr().indptr) > 1
        grown = H if self._name == "curl" else sp.diags(H.diagonal() * is_free)  # keep H G = 0
        H = H + (growth - 1) * grown
        H = H + self._skew * (sp.triu(H, 1) - sp.tril(H, -1))
        self.K = sp.bmat([[H, A.T], [A, -C]], "csr").sorted_indices()
        return self._lend() if self.is_lent else self._read(H, A, C)

    def _lend(self):
        rows, diagonal = Rows.of(self.K[self._own]), self.K.diagonal()[self._own]
        if self.system is None:
            is_primal = np.arange(self.K.shape[0])[self._own] < self._n
            self.system = LentSystem(Matrix(COMM, rows, rows.count), is_primal)
            self.system.soft_rows = ~is_primal
        self.system.update(diagonal.copy(), diagonal.copy())
        return self.system.take_change()

    def _read(self, H, A, C):
        mat, pc, index = to_mat(self.K), PETSc.PC().create(WORLD), np.arange(self.K.shape[0])
        if "schur" in self._hints:
            S = assembled("beam3d", 0.01).schur if self._name == "stiff" else None
            S = A @ sp.diags(1 / H.diagonal()) @ A.T if S is None else S
            sizes = WORLD.tompi4py().allgather(int((index[self._own] >= self._n).sum()))
            mat.compose("kktpc_schur", to_mat(S, sizes))
        if "modes" in self._hints:
            modes = [(index < self._n) * (index % 3 == k) / (self._n / 3) ** 0.5 for k in range(3)]
            vectors = [to_vec(mode, mat) for mode in modes]
            mat.setNearNullSpace(PETSc.NullSpace().create(vectors=vectors, comm=WORLD))
        pc.setOperators(mat)
        self.system = self.system or OperatorSystem(COMM, self.context)
        return self.system.read(pc)

    def suits(self, method, needs):
        self.system.properties.fill.forecast()
        if self.is_lent:
            schur_fill(self.system).forecast()
        with suppress(InputError):
            return bool(method.applies(self.system, needs))
        return False

    def build(self, method, needs):
        self.resources.release(keep_analyses=True)
        self.estimate = method.estimate(self.system, needs)
        self.context.tolerance = None if self.estimate.is_fixed else 1e-6
        self.built = method.build(self.system, needs, self.resources)

    def apply(self, rhs, transpose=False):
        given = rhs[self._own].copy()
        x = self.system.solve_with(self.built.apply, given, transpose)
        assert np.array_equal(given, rhs[self._own])
        return gather(x)

    def random(self, count):
        """In units in which the blocks count alike."""
        sizes = 1 / gather(self.system.properties.scales)
        return sizes * np.random.default_rng(0).normal(size=(count, sizes.size))

    def iterations(self, transpose=False):
        """Of flexible GMRES with no restart."""
        K, weights = self.K.T if transpose else self.K, gather(self.system.properties.scales)
        b = weights * self.random(1)[0]
        V, images = [b / np.linalg.norm(b)], []
        for count in range(1, 200):
            images.append(v := weights * (K @ self.apply(V[-1] / weights, transpose)))
            for _ in range(2):
                v = v - (np.array(V) @ v) @ np.array(V)
            V.append(v / (np.linalg.norm(v) or 1.0))
            fit = np.linalg.lstsq(np.array(V) @ np.array(images).T, np.array(V) @ b, rcond=None)[0]
            if np.linalg.norm(b - fit @ np.array(images)) < 1e-7 * np.linalg.norm(b):
                return count
        pytest.fail("GMRES does not converge")

    def destroy(self):
        self.resources.release()
        self.system.destroy()


@cache
def home(method, is_lent):
    """The first system and needs that it applies to. It is asked for by name only if need be."""
    plain = Needs(may_vary=True, strategy=method.strategy, barrier=is_lent)
    asked = [plain._replace(schur_type=kind) for kind in method.schur_types[:1]]
    if is_lent:
        asked = [plain._replace(updates=method.recipe.updates)]
    is_quick = is_lent and not method.recipe.factor_last
    for needs in (*asked, plain) if is_quick else (plain, *asked):
        for where in LENT if is_lent else HOSTED:
            case = Case(*where)
            suits = case.suits(method, needs)
            case.destroy()
            if suits:
                return where, needs
    return None


def _settings(method):
    is_barriers_own = method.name.startswith(("normal equations", "augmented system"))
    places = ["hosted"] * (not is_barriers_own) + ["lent"] * method.suits_barrier
    return [pytest.param((method, p == "lent"), id=f"{method.name}, {p}") for p in places]


@pytest.fixture(params=[setting for method in BUILT_IN for setting in _settings(method)])
def subject(request, monkeypatch):
    method, is_lent = request.param
    if isinstance(method, ThreeLevel):  # or a system this small has room for the coarse factor
        monkeypatch.setenv(*NO_MEMORY)
    if (found := home(method, is_lent)) is None:
        assert not IS_FULL_BUILD, "it applies to no system"
        pytest.skip("it is not for this build of PETSc, or not for several ranks")
    return method, *found


@pytest.fixture
def made(monkeypatch):
    """All that holds memory outside Python, and has been made since the test began."""
    objects = []
    for kind in Matrix, InnerSolver, mumps.Mumps:

        def start(self, *arguments, _start=kind.__init__, **keywords):
            _start(self, *arguments, **keywords)
            objects.append(self)

        monkeypatch.setattr(kind, "__init__", start)
    return objects


def is_freed(thing):
    if isinstance(thing, mumps.Mumps):
        return thing._data.job == mumps.TERMINATE
    return not (thing.mat.handle if isinstance(thing, Matrix) else thing._ksp)


def assert_close(left, right, case):
    # On several ranks, a newer GAMG's cycle is symmetric to only about five digits.
    inner = (part for _, part in case.resources.solvers if isinstance(part, InnerSolver))
    has_gamg = any(part.options().get("pc_type") == "gamg" for part in inner)
    tolerance = 1e-4 if has_gamg and WORLD.size > 1 else 1e-8 if case.estimate.is_fixed else 1e-2
    assert np.linalg.norm(left - right) <= tolerance * np.linalg.norm(right)


def test_its_life(subject, made):
    method, where, needs = subject
    case = Case(*where)
    assert case.suits(method, needs)
    case.build(method, needs)
    estimate = case.estimate
    counts = [n for part in (*estimate[:2], estimate.analysis) for n in astuple(part)]
    assert all(0 <= n < math.inf for n in (*counts, estimate.bytes, estimate.iterations - 1))
    first = case.iterations()
    assert first == 1 or not estimate.is_exact

    change = case.load(1.02)
    if not case.built.refresh(case.system, change):
        if case.built.is_reusable:
            assert case.iterations() <= first + 60
        case.build(method, needs)
    assert case.iterations() <= (1 if estimate.is_exact else 1.3 * first + 8)

    case.destroy()
    assert made and all(map(is_freed, made))


def test_its_transpose_where_h_is_not_symmetric(subject):
    method, where, needs = subject
    case = Case(*where, skew=0.1 * (not needs.barrier))
    if not case.suits(method, needs):
        case.destroy()
        case = Case(*where)
    case.build(method, needs)
    X = case.random(2)
    forward, backward = (X @ np.array([case.apply(x, flag) for x in X]).T for flag in (False, True))
    if "multigrid on H" in method.name:  # it makes a hierarchy for Hᵀ, which coarsens otherwise
        assert case.iterations(transpose=True) <= 1.2 * case.iterations() + 2
    else:
        assert_close(backward, forward.T, case)
    case.destroy()


@pytest.mark.parametrize("form", Form)
def test_its_flags(subject, form):
    method, where, needs = subject
    needs = needs._replace(form=form)
    case = Case(*where)
    if not case.suits(method, needs):  # which saves looking for a structure that it cannot use
        assert form is not Form.UPPER and method.strategy in ("two_level", "point_block")
        case.destroy()
        return
    case.build(method, needs)
    estimate, X = case.estimate, case.random(4)
    X[2, : blocks(where[0])[0].shape[0]] = 0  # where a definite form differs from the inverse
    images = np.array([case.apply(x) for x in X])
    gram = X @ images.T
    assert_close(X @ np.array([case.apply(x, True) for x in X]).T, gram.T, case)
    if estimate.is_fixed:
        assert_close(case.apply(X[0] - 3 * X[1]), images[0] - 3 * images[1], case)
    if estimate.is_exact:
        assert_close(case.K @ images[0], X[0], case)
    if estimate.is_symmetric and form is not Form.UPPER:
        assert_close(gram, gram.T, case)
    if estimate.is_definite and form is Form.DIAG:
        assert np.linalg.eigvalsh(gram).min() > 0
    case.destroy()
