import numpy as np
import pytest
from petsc4py import PETSc
from support import (
    ROOT,
    WORLD,
    dense_inverse,
    error_text,
    kkt,
    make_solver,
    own,
    random_blocks,
    solve,
    stats,
    to_mat,
)

from petsc_kktpc import UnreducedPC
from petsc_kktpc.io import read_system

pytestmark = pytest.mark.parallel
N, M = 14, 6
# Variables 0 to 3 have two bounds, 10 to 13 none; the last two multipliers belong to dual unknowns.
OWNERS = np.r_[0:10, 0:4, N, N + 2]
P = OWNERS.size
SIZES = f"-pc_kkt_primal_size {N} -pc_kkt_multiplier_size {P}"


def three_by_three(seed, form="symmetric", iterate=0, c="diagonal", spread=1):
    """K3, K3sym, or K3 with its last rows negated; and the same with diag(H) for H."""
    H, A, C = random_blocks(seed, c=c)
    x, z = 10 ** np.random.default_rng([seed, iterate]).uniform(-spread, spread, (2, P))
    E = np.eye(N + M)[OWNERS] * np.where(np.arange(P) < 10, -1, 1)[:, None]
    # A dual unknown's multiplier adds to C, so it has the other sign.
    X = np.diag(np.where(OWNERS < N, -x, x))
    upper, lower = (np.sqrt(z), np.sqrt(z)) if form == "symmetric" else (1, z)
    sign = -1 if form == "negated" else 1
    return [
        np.block([[kkt(first, A, C), E.T * upper], [sign * lower[:, None] * E, sign * X]])
        for first in (H, np.diag(np.diag(H)))
    ]


def index_set(indices):
    return PETSc.IS().createGeneral(indices[own(len(indices))].astype(PETSc.IntType), comm=WORLD)


def unreduced(K, options="", ksp="gmres", **keywords):
    return make_solver(to_mat(K, **keywords), "UnreducedPC", ksp, options)


def assert_inverts(pc, expected):
    inverse = np.linalg.inv(expected)
    np.testing.assert_allclose(dense_inverse(pc), inverse, atol=1e-9)
    np.testing.assert_allclose(dense_inverse(pc, transpose=True), inverse.T, atol=1e-9)


@pytest.mark.parametrize("form", ["symmetric", "unsymmetric", "negated"])
@pytest.mark.parametrize(
    "options",
    [
        "",
        f"-pc_kkt_primal_size {N}",
        f"-pc_kkt_multiplier_size {P} -pc_kkt_factorization augmented",
    ],
)
def test_applies_the_inverse(form, options):
    K, expected = three_by_three(1, form, c="mixed")
    assert_inverts(unreduced(K, options).pc, expected)


@pytest.mark.parametrize("seed", range(9))
def test_any_order_and_signs_with_no_hint(seed):
    form, c = ["symmetric", "unsymmetric", "negated"][seed % 3], ["zero", "diagonal"][seed % 2]
    K, expected = three_by_three(seed, form, c=c)
    order = np.ix_(*[np.random.default_rng(seed).permutation(len(K))] * 2)
    sign = (-1) ** (seed // 3)
    assert_inverts(unreduced(sign * K[order]).pc, sign * expected[order])


@pytest.mark.parametrize("way", ["constructor", "setters", "attached"])
def test_index_sets_allow_multipliers_of_several_unknowns(way):
    K, _ = three_by_three(2)
    K[N + M, 5] = K[5, N + M] = 0.7  # no search for leaves would find this one
    order = np.random.default_rng(0).permutation(len(K))
    K = K[np.ix_(order, order)]
    primal, multipliers = (index_set(np.flatnonzero(m)) for m in (order < N, order >= N + M))
    mat = to_mat(K)
    given = {"primal": primal, "multipliers": multipliers} if way == "constructor" else {}
    context = UnreducedPC(hessian="full", **given)
    if way == "setters":
        context.set_primal(primal)
        context.set_multipliers(multipliers)
    if way == "attached":
        mat.compose("kktpc_primal", primal)
        mat.compose("kktpc_multipliers", multipliers)
    pc = PETSc.PC().createPython(context, comm=WORLD)
    pc.setOperators(mat)
    assert_inverts(pc, K)
    assert context._memory.inverse.reduced.blocks.m == M


@pytest.mark.parametrize("fields", [(0, 1, 2), (0, 2, 1)])
def test_matnest(fields):
    K, expected = three_by_three(3, "unsymmetric", c="zero")
    parts = [np.split(np.arange(len(K)), [N, N + M])[i] for i in fields]
    blocks = [[K[np.ix_(r, c)] for c in parts] for r in parts]
    nest = PETSc.Mat().createNest([[to_mat(b) if b.any() else None for b in r] for r in blocks])
    nest.assemble()
    shares = [np.array_split(part, WORLD.size) for part in parts]
    order = np.concatenate([share[rank] for rank in range(WORLD.size) for share in shares])
    assert_inverts(make_solver(nest, "UnreducedPC").pc, expected[np.ix_(order, order)])


def test_ranks_with_no_rows_or_only_multipliers():
    K, expected = three_by_three(4)
    sizes = {1: None, 2: [N + M, P], 3: [N + M, 0, P]}[WORLD.size]
    assert_inverts(unreduced(K, sizes=sizes).pc, expected)


def test_bounds_without_constraints():
    K, expected = three_by_three(5, "unsymmetric")
    kept = np.ix_(*[np.r_[0:N, N + M : N + M + P - 2]] * 2)
    assert_inverts(unreduced(K[kept]).pc, expected[kept])


def test_a_variable_coupled_only_to_its_multiplier():
    K = np.array([[2.0, 0, 1, 0], [0, 3, 0, -1], [1, 0, 0, 0], [0, -5, 0, -0.1]])
    assert_inverts(unreduced(K).pc, K)


@pytest.mark.parametrize("form", ["symmetric", "unsymmetric"])
def test_spectrum_is_that_of_k2_and_ones(form):
    K, _ = three_by_three(6, form)
    two, three = slice(N + M), slice(N + M, None)
    K2 = K[two, two] - K[two, three] @ np.linalg.solve(K[three, three], K[three, two])
    reduced = np.linalg.eigvals(dense_inverse(make_solver(to_mat(K2)).pc) @ K2)
    whole = np.linalg.eigvals(dense_inverse(unreduced(K).pc) @ K)
    np.testing.assert_allclose(np.sort(whole), np.sort(np.r_[reduced, np.ones(P)]), atol=1e-6)
    assert np.abs(reduced - 1).max() > 0.01


@pytest.mark.parametrize("form", ["symmetric", "unsymmetric"])
def test_new_multipliers_keep_the_seed(form):
    options = (
        "-pc_kkt_unreduced_type updated -pc_kkt_refresh never -pc_kkt_update_rank 20 "
        "-pc_kkt_update_thresholds 1,1"
    )
    solver = unreduced(three_by_three(7, form)[0], options)
    solver.setUp()
    for iterate in (1, 2, 3):
        K, expected = three_by_three(7, form, iterate)
        solver.setOperators(to_mat(K))
        assert_inverts(solver.pc, expected)  # the rank is enough to correct everything
        assert (stats(solver).factorizations, stats(solver).updates) == (1, iterate)
    K[N, 0] = K[0, N] = 9.0
    solver.setOperators(to_mat(K))
    solver.setUp()
    assert stats(solver).factorizations == 2


def test_follows_a_change_that_k2_does_not_see():
    K, expected = three_by_three(8, "unsymmetric")
    solver = unreduced(K)
    solver.setUp()
    K[N + M :] *= 4
    expected[N + M :] *= 4
    solver.setOperators(to_mat(K))
    assert_inverts(solver.pc, expected)
    assert stats(solver).factorizations == 1


@pytest.mark.parametrize("sign", [1, -1])
def test_augmented_diagonal(sign):
    K, _ = three_by_three(9)
    one, two, three = slice(N), slice(N, N + M), slice(N + M, None)
    K2 = K - K[:, three] @ np.linalg.solve(K[three, three], K[three])
    expected = np.diag(np.abs(np.diag(K)))
    expected[two, two] = W = -K2[two, two]
    expected[one, one] = K2[one, one] + K[one, two] @ np.linalg.solve(W, K[two, one])
    solver = unreduced(sign * K, f"-pc_kkt_unreduced_type augmented_diagonal {SIZES}", "minres")
    assert_inverts(solver.pc, expected)
    np.testing.assert_allclose(sign * K @ solve(solver, np.ones(len(K))), 1, atol=1e-7)


@pytest.mark.parametrize(
    ("options", "entry", "message"),
    [
        ("-pc_kkt_multiplier_size 99", None, "pc_kkt_multiplier_size is 99"),
        (f"-pc_kkt_multiplier_size {N + M + P}", None, "no unknown is marked as primal"),
        (f"-pc_kkt_primal_size 30 -pc_kkt_multiplier_size {P}", None, "overlap"),
        (SIZES, (34, 35, 1.0), "must be diagonal, but has an entry in row 34, column 35"),
        (SIZES, (35, 35, 0.0), "row 35 is taken for a bound multiplier's"),
    ],
)
def test_bad_input_is_named_and_a_good_matrix_may_follow(options, entry, message):
    good, expected = three_by_three(10)
    K = good.copy()
    if entry:
        K[entry[:2]] = entry[2]
    solver = unreduced(K, options)
    with pytest.raises(Exception) as caught:
        solver.setUp()
    assert message in error_text(caught.value)
    if entry:
        solver.setOperators(to_mat(good))
        assert_inverts(solver.pc, expected)


def relative_residual(K, b, name):
    solver = make_solver(to_mat(K), "none", "gmres")
    PETSc.Options().insertString(f"-options_file {ROOT / 'options' / name}")
    solver.setFromOptions()
    x = solve(solver, b)
    assert isinstance(solver.pc.getPythonContext(), UnreducedPC)
    solver.destroy()
    return np.linalg.norm(b - K @ x) / np.linalg.norm(b)


@pytest.mark.parametrize("name", sorted(p.name for p in ROOT.glob("options/unreduced*.opts")))
def test_options_files(name):
    K, _ = three_by_three(11, "symmetric", spread=3)
    assert relative_residual(K, np.ones(len(K)), name) < 1e-7


def test_the_public_systems_solve_with_no_hint(data):
    files = sorted(data.glob("kkt/sqd/*/3x3/*/K_*"))
    assert len(files) == 43
    systems = {file: read_system(file, next(file.parent.glob("rhs_*"))) for file in files}
    systems["K3"] = read_system(next(data.glob("kkt/cpkrylov/*3x3*")))
    for name, system in systems.items():
        if WORLD.size == 1 or system.rhs.size < 500:
            assert relative_residual(system.matrix, system.rhs, "unreduced.opts") < 1e-8, name
