"""The check of an answer, as the host sees it: what it is told, and what is left alone."""

import re
from contextlib import nullcontext, suppress

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import NO_MEMORY
from disguises import answer, direct_solver, in_units, plain, with_boundary_values
from petsc4py import PETSc
from support import WORLD, error_text, gather, make_solver, solve, stats, to_mat, to_vec

from petsc_kktpc import AutoPC
from petsc_kktpc.errors import FactorMemoryError
from petsc_kktpc.linalg.methods.forms import BlockForm
from petsc_kktpc.linalg.selection.controller import Controller

Reason = PETSc.KSP.ConvergedReason


@pytest.fixture(autouse=True)
def no_factor(monkeypatch):
    monkeypatch.setenv(*NO_MEMORY)


def swamped():
    """PETSc's own test passes it after an iteration or two."""
    case = with_boundary_values(plain("stabilised3d"), "identity", np.random.default_rng(0))
    return in_units(case, rows=(1e-12, 1e-14), columns=(1e2, 1.0))


def leaking():
    case = plain("cavity3d")
    return case._replace(b=case.b + 1e-3 * case.level * np.abs(case.b).max())


def in_code(mat, method):
    solver = PETSc.KSP().create(mat.comm)
    solver.setType(method)
    solver.setPC(PETSc.PC().createPython(AutoPC(), mat.comm))
    solver.setOperators(mat)
    return solver


@pytest.mark.parametrize("method", ["fgmres", "gmres", "bcgs", "preonly", "SQMR"])
@pytest.mark.parametrize("make", [swamped, leaking])
def test_what_is_printed_is_what_the_program_is_told(capfd, make, method):
    case = make()
    found = answer(case.K, case.b, method, "-ksp_converged_reason -ksp_view")
    text = capfd.readouterr().out
    name, count = re.search(r"due to (\w+) iterations (\d+)", text).groups()
    assert int(count) == found.iterations
    assert found.stats.extra_iterations > 0 or method in ("gmres", "bcgs")  # which units spare
    assert name.startswith("CONVERGED") == (found.reason > 0) == (make is swamped)
    assert ("no solution exists" in text) == (make is leaking)
    assert re.search(r"primal: residual \S+, estimated relative error", text)
    assert f"extra iterations so far: {found.stats.extra_iterations}" in text


@pytest.mark.parallel
def test_the_reported_residuals_and_errors_are_those_of_the_answer():
    case = plain("stabilised3d")
    found = answer(case.K, case.b)
    residual, errors = case.b - case.K @ found.x, case.errors(found.x)
    for k, name in enumerate(["primal", "dual"]):
        field = found.stats.fields[name]
        assert field.residual == pytest.approx(np.linalg.norm(residual[case.fields == k]), 1e-3)
        assert errors[k] / 20 < field.error < 20 * errors[k]


def test_a_nest_names_the_fields():
    case = plain("biot3d")
    parts = [np.flatnonzero(case.fields == k) for k in range(3)]
    nest = PETSc.Mat().createNest([[to_mat(case.K[i][:, j]) for j in parts] for i in parts])
    x = solve(solver := make_solver(nest, "AutoPC", "fgmres"), case.b)
    assert list(stats(solver).fields) == ["field 0", "field 1", "field 2", "fixed"]
    assert case.is_right(x, 1e-10)


@pytest.mark.parametrize(
    "options",
    [
        "-ksp_max_it 7 -ksp_convergence_test skip",
        "-ksp_max_it 7 -ksp_norm_type none",
        "-ksp_max_it 7 -ksp_rtol 0",
        "-ksp_max_it 1 -ksp_converged_maxits",
    ],
)
@pytest.mark.parametrize("make", [swamped, leaking])
def test_a_fixed_number_of_iterations_is_left_alone(make, options):
    K, b = make()[:2]
    checked, unchecked = (answer(K, b, "gmres", f"{options} -pc_kkt_verify {v}") for v in (1, 0))
    assert checked[1:3] == unchecked[1:3] and np.array_equal(checked.x, unchecked.x)
    assert checked.stats.applications == unchecked.stats.applications


def test_a_test_of_the_users_own_is_left_alone():
    case = swamped()
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres")
    solver.setConvergenceTest(lambda _, iteration, norm: 2 * (iteration == 3))
    solve(solver, case.b)
    assert (solver.its, solver.getConvergedReason(), stats(solver).verdict) == (3, 2, "")


@pytest.mark.parametrize("tolerance", ["-ksp_rtol 0.1", "-ksp_atol 1e-3"])
def test_a_loose_tolerance_costs_no_application(tolerance):
    K, b = plain("stabilised3d")[:2]
    checked, unchecked = (answer(K, b, options=f"{tolerance} -pc_kkt_verify {v}") for v in (1, 0))
    assert checked.iterations > 0 and checked.stats.applications == unchecked.stats.applications


def test_a_right_answer_costs_one_application_and_later_ones_none(monkeypatch):
    monkeypatch.delenv(NO_MEMORY[0])
    case, counts = plain("aquifer3d"), []
    solver = make_solver(
        to_mat(case.K), "AutoPC", "fgmres", "-ksp_rtol 1e-8 -pc_kkt_precision double"
    )
    for b in case.b, case.b[::-1], case.b**2:
        solve(solver, b)
        counts.append(stats(solver).applications)
    assert counts == [2, 3, 4] and stats(solver).verdict == "the answer is confirmed"


def test_the_limit_on_iterations_holds_for_the_extra_ones():
    found = answer(*swamped()[:2], options="-ksp_max_it 6")
    assert (found.reason, found.iterations) == (Reason.DIVERGED_MAX_IT, 6)


def test_the_hosts_limit_is_given_back_after_a_halt():
    case = leaking()
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres", "-ksp_max_it 321")
    solve(solver, case.b)
    assert solver.getConvergedReason() < 0 and solver.max_it == 321
    assert plain("cavity3d").is_right(solve(solver, plain("cavity3d").b), 1e-10)
    assert solver.getConvergedReason() > 0 and not stats(solver).fallbacks


@pytest.mark.parametrize("symmetric", [True, False])
def test_an_attached_null_space_gives_the_least_squares_answer(symmetric):
    case, mat = leaking(), to_mat(leaking().K)
    constant = to_vec(case.level / case.level.sum() ** 0.5, mat)
    mat.setOption(PETSc.Mat.Option.SYMMETRIC, symmetric)
    mat.setNullSpace(PETSc.NullSpace().create(vectors=[constant]))
    x = solve(solver := make_solver(mat, "AutoPC", "fgmres"), case.b)
    assert case.errors(x).max() < 1e-7 and solver.its < 60
    assert (solver.getConvergedReason() > 0) == symmetric  # PETSc then projects b itself


@pytest.mark.parallel
@pytest.mark.parametrize("method", ["gmres", "preonly"])
def test_a_transposed_solve_is_checked_against_the_transpose(method):
    case = in_units(plain("vortex3d"), rows=(1e-9, 1e-3), columns=(1.0, 1e-4))
    mat = to_mat(case.K.T)
    solver, x = make_solver(mat, "AutoPC", method, "-ksp_rtol 1e-8"), mat.createVecRight()
    solver.solveTranspose(to_vec(case.b, mat), x)
    assert solver.getConvergedReason() > 0 and case.is_right(gather(x.array), 1e-8)


@pytest.mark.parametrize("transposed", [False, True])
def test_a_guess_that_passes_at_once_is_checked_the_right_way_round(transposed):
    case = with_boundary_values(plain("vortex3d"), "identity", np.random.default_rng(0))
    case = in_units(case, rows=(1e-14, 1e-14), columns=(1e2, 1e2))
    mat = to_mat(case.K.T if transposed else case.K)
    solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_initial_guess_nonzero")
    # It suits the other way round better.
    x = to_vec(direct_solver(case.K.T)(case.b), mat)
    (solver.solveTranspose if transposed else solver.solve)(to_vec(case.b, mat), x)
    assert solver.its == stats(solver).extra_iterations > 0 and case.is_right(x.array, 1e-8)


@pytest.mark.parametrize("rtol", [1e-5, 1e-11])
def test_products_by_finite_differences_are_no_reason_to_fail(rtol):
    case = plain("cavity3d")
    pmat = to_mat(case.K)

    class Differenced:
        def mult(self, _, x, y):
            step = 1e-8 * np.linalg.norm(case.exact) / (x.norm() or 1.0)
            y.array = (case.K @ (case.exact + step * x.array_r) - case.K @ case.exact) / step

    amat = PETSc.Mat().createPython(pmat.getSizes(), Differenced(), pmat.comm)
    amat.setUp()
    x = solve(
        solver := make_solver(amat, "AutoPC", "fgmres", f"-ksp_rtol {rtol}", pmat=pmat), case.b
    )
    assert solver.getConvergedReason() > 0 and case.errors(x).max() < max(1e-5, 1000 * rtol)


@pytest.mark.parametrize("method", ["fgmres", "gmres", "preonly"])
def test_steps_towards_a_steady_enclosed_flow_may_shrink_to_noise(method):
    case = plain("cavity3d")
    solver, state = make_solver(to_mat(case.K), "AutoPC", method), np.zeros(case.b.size)
    for _ in range(9):
        state += 0.99 * solve(solver, case.b - case.K @ state)
        assert solver.getConvergedReason() > 0
    assert case.errors(state).max() < 1e-13


def test_a_singular_block_does_not_stop_an_outer_solver():
    case = plain("cavity3d")
    size, mean = case.b.size, sp.csr_matrix(case.level / case.level.sum())
    K, b = sp.bmat([[case.K, mean.T], [mean, [[-1e-3]]]], "csr"), np.r_[case.b, 0.0]
    b[size - 1] += 1e-2 * np.abs(b).max()
    inner = "-fieldsplit_a_pc_type python -fieldsplit_a_pc_python_type petsc_kktpc.AutoPC"
    solver = make_solver(to_mat(K), "fieldsplit", "fgmres", f"{inner} -ksp_rtol 1e-8")
    sets = PETSc.IS().createStride(size, 0, 1), PETSc.IS().createStride(1, size, 1)
    solver.pc.setFieldSplitIS(*zip("ab", sets, strict=True))
    x = solve(solver, b)
    assert solver.getConvergedReason() > 0 and solver.its < 10
    assert np.linalg.norm(K @ x - b) < 1e-7 * np.linalg.norm(b)


def test_a_kept_preconditioner_does_not_keep_the_level_free():
    case = plain("cavity3d")
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres", "-ksp_rtol 1e-6")
    solve(solver, case.b)
    K, exact = case.K - sp.diags(1e-9 * case.level), case.exact + 5 * case.level
    solver.pc.setReusePreconditioner(True)
    solver.setOperators(to_mat(K))
    x = solve(solver, K @ exact)
    assert stats(solver).factorizations == 1 and solver.getConvergedReason() > 0
    assert np.linalg.norm(x - exact) < 1e-3 * np.linalg.norm(exact)


def test_a_dilute_tracer_counts_after_a_warm_start():
    case = plain("stabilised3d")
    velocity = np.flatnonzero(case.fields == 0)[::3]
    K = sp.block_diag([case.K, case.K[velocity][:, velocity]], "csr")
    tracer = 1e-9 * case.exact[velocity + 2] * (case.K.diagonal()[velocity] != 1)
    exact, mat = np.r_[case.exact, tracer], to_mat(K)
    solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_initial_guess_nonzero")
    solver.solve(to_vec(K @ exact, mat), x := to_vec(np.r_[case.exact, tracer / 2], mat))
    assert np.linalg.norm(x.array[case.b.size :] - tracer) < 1e-5 * np.linalg.norm(tracer)


def test_nothing_of_a_guess_is_left_when_there_is_no_load():
    case, mat = swamped(), to_mat(swamped().K)
    solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_initial_guess_nonzero")
    solver.solve(to_vec(0 * case.b, mat), x := to_vec(case.exact, mat))
    assert solver.getConvergedReason() > 0 and x.norm() == 0


@pytest.mark.parametrize("level", [1e8, 1e16, 1e24])
def test_a_runaway_level_does_not_excuse_the_residual(level):
    case, mat = plain("sealed2d"), to_mat(plain("sealed2d").K)
    solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_initial_guess_nonzero")
    solver.solve(to_vec(case.b, mat), x := to_vec(0.5 * case.exact + level * case.level, mat))
    assert solver.getConvergedReason() > 0 and case.errors(x.array).max() < 1e-5
    assert np.linalg.norm(case.K @ x.array - case.b) <= 1e-8 * np.linalg.norm(case.b)


def test_a_monitor_may_end_the_solve():
    case = plain("stabilised3d")
    solver = make_solver(to_mat(case.K), "AutoPC", "fgmres")
    solver.setMonitor(lambda ksp, k, _: k == 3 and ksp.setConvergedReason(Reason.CONVERGED_RTOL))
    solve(solver, case.b)
    assert solver.getConvergedReason() > 0 and not stats(solver).extra_iterations


def columns(mat, values):
    block = PETSc.Mat().createDense((mat.getSizes()[0], (None, len(values))), comm=mat.comm)
    block.setUp()
    block.getDenseArray()[:] = np.transpose(values)[slice(*mat.getOwnershipRange())]
    block.assemble()
    return block


@pytest.mark.parallel
@pytest.mark.parametrize("options", ["", "-kkt_primal_pc_type gamg"])
def test_preonly_iterates_inside_until_it_is_exact(options):
    case = swamped()
    found = answer(case.K, case.b, "preonly", f"-ksp_rtol 1e-3 {options}")
    assert found.reason > 0 and found.stats.strategy == "block" and case.is_right(found.x, 1e-12)


@pytest.mark.parallel
@pytest.mark.parametrize("transposed", [False, True])
def test_a_block_of_right_hand_sides_is_exact_or_fails(transposed):
    case, mat = plain("cavity3d"), to_mat(plain("cavity3d").K)
    solver = in_code(mat, "preonly")
    if not hasattr(solver, name := "matSolveTranspose" if transposed else "matSolve"):
        pytest.skip("this PETSc has no such solve")
    for loads in [case.b, 0 * case.b], [leaking().b, case.b], [2 * case.b, case.b]:
        X = columns(mat, loads)
        has_solution = not loads[0][case.level].any()
        with nullcontext() if has_solution else suppress(PETSc.Error):  # newer ones raise
            getattr(solver, name)(columns(mat, loads), X)
        assert (solver.getConvergedReason() > 0) == has_solution
    assert case.is_right(gather(X.getDenseArray()[:, 1]), 1e-12)


@pytest.mark.parametrize("method", ["fgmres", "gcr", "gmres"])
def test_knoll_on_later_solves(method):
    case = plain("stabilised3d")
    solver = make_solver(to_mat(case.K), "AutoPC", method, "-ksp_knoll")
    for factor in 1.0, 2.0, -3.0:
        assert case.is_right(solve(solver, factor * case.b) / factor, 1e-10)


@pytest.mark.parallel
@pytest.mark.parametrize("pc", ["AutoPC", "ConstraintPC", "UpdatedConstraintPC"])
@pytest.mark.parametrize("raises", [False, True])
def test_good_values_after_bad_ones_in_the_same_matrix(pc, raises):
    case = plain("aquifer3d")
    mat = to_mat(case.K)
    solver = make_solver(mat, pc, "fgmres", f"-pc_kkt_raise {raises}")
    for value in np.nan, np.nan, case.K[0, 0], np.inf, np.nan, np.nan, case.K[0, 0]:
        if WORLD.rank == 0:
            mat[0, 0] = value
        mat.assemble()
        try:
            x = solve(solver, case.b)
        except Exception as error:
            assert raises and not np.isfinite(value) and "NaN or infinite" in error_text(error)
        else:
            assert (solver.getConvergedReason() > 0) == np.isfinite(value)
    assert case.errors(x).max() < 1e-6


@pytest.mark.parametrize("method", ["fgmres", "gmres", "SQMR"])
@pytest.mark.parametrize("step", [(Controller, "require"), (BlockForm, "apply")])
def test_a_solver_outlives_several_errors_in_a_row(monkeypatch, step, method):
    def out_of_memory(*_):
        raise FactorMemoryError("no room")

    case = plain("stabilised3d")
    solver = make_solver(mat := to_mat(case.K), "AutoPC", method)
    b, x = to_vec(case.b, mat), mat.createVecRight()
    with monkeypatch.context() as patch:
        patch.setattr(*step, out_of_memory)
        for _ in range(3):
            with pytest.raises(Exception) as caught:
                solver.solve(b, x)
            assert "no room" in error_text(caught.value)
    b.scale(1.0)  # which a vector that is left locked refuses
    solver.solve(b, x)
    assert solver.getConvergedReason() > 0 and case.is_right(x.array, 1e-10)
