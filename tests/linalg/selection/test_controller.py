"""When methods of known cost are given up, kept, rebuilt and tried again."""

from itertools import cycle, islice

import pytest
from fake_methods import STALL, Fake, Host, factor

from petsc_kktpc import FactorizationError
from petsc_kktpc.linalg.methods.base import Needs
from petsc_kktpc.linalg.selection.convergence import Progress
from petsc_kktpc.linalg.selection.trial import is_unproven


def hopeful(takes, each=1):
    return Fake("hopeful", each=each, takes=takes)


# Falling back


@pytest.mark.parametrize("takes", [10, 60, 110, 150, 400, 5000])
def test_a_fallback_happens_when_and_only_when_it_pays(takes):
    host = Host(hopeful(takes), factor(100))
    counts = host.solve()
    assert host.stats.fallbacks == len(counts) - 1 == (takes > 130)
    assert host.name == host.stats.strategy == ("factor" if takes > 130 else "hopeful")
    assert sum(counts) + 100 * host.stats.fallbacks <= 1.25 * min(takes, 100)


@pytest.mark.parametrize(("price", "least", "most"), [(2, 3, 15), (1000, 50, 400)])
def test_a_stall_is_borne_for_a_share_of_the_fallbacks_price(price, least, most):
    wasted, _ = Host(hopeful(STALL), factor(price)).solve()
    assert least <= wasted <= most


def test_a_solve_that_would_run_out_of_iterations_falls_back_at_any_price():
    assert sum(Host(hopeful(400), factor(1e5)).solve(limit=150)) < 150


def test_a_host_that_allows_few_iterations_wants_no_factor():
    host = Host(hopeful(400), factor(1e5))
    assert host.solve(limit=20) == host.solve(limit=20) == [20] and host.name == "hopeful"


def test_with_no_fallback_it_goes_on():
    assert Host(hopeful(400)).solve() == [400]


def test_a_build_that_fails_hands_over_unless_it_is_the_last():
    broken = Fake("broken")
    broken.breaks = True
    host = Host(broken, factor(100))
    assert (host.name, host.stats.fallbacks, host.stats.factorizations) == ("factor", 1, 1)
    with pytest.raises(FactorizationError):
        Host(broken)


@pytest.mark.parametrize(("share", "fits"), [(0.4, True), (0.9, False)])
def test_a_factor_leaves_some_memory_spare(monkeypatch, share, fits):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1e6")
    assert (Host(Fake("other", 100), factor(1, bytes=share * 1e6)).name == "factor") == fits


@pytest.mark.parametrize(
    ("price", "size", "lines"), [(0.5, 5e7, 0), (10, 5e7, 1), (0.5, 1e9, 1)], ids=str
)
def test_only_a_large_fallback_is_reported(monkeypatch, capfd, price, size, lines):
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1e12")
    host = Host(hopeful(STALL, each=0.01), factor(price, 0.01, name="rescuer", bytes=size))
    host.solve()
    out, err = capfd.readouterr()
    assert host.name == "rescuer" and not out
    assert len(err.splitlines()) == err.count("rescuer") == lines


# Reading the residuals


def progress_of(norms):
    host = Host(hopeful(1), factor(100))
    progress = Progress(host.controller.choice, 1e-8, 1000)
    progress.norms += norms
    return progress, host.controller.fallback()


@pytest.mark.parametrize(("takes", "is_clear"), [(20, True), (90, False)])
def test_a_trial_ends_early_only_if_it_is_far_ahead(takes, is_clear):
    progress, fallback = progress_of([1e-8 ** (k / takes) for k in range(7)])
    assert progress.forecast() == pytest.approx(takes - 6, rel=0.2)
    assert (not progress.doubt(fallback)) == is_clear


@pytest.mark.parametrize(("fall", "is_progress"), [(5e-14, True), (3e-15, False)])
def test_a_flat_residual_that_begins_to_fall_is_told_from_rounding(fall, is_progress):
    progress, _ = progress_of([1, 1 - fall, 1 - 1e4 * fall])
    assert (progress.forecast() < 100) == is_progress


def test_an_overshoot_counts_for_about_one_digit():
    assert 8.5 < progress_of([1, 1e-16])[0].digits(to_target=False) < 9.5


@pytest.mark.parametrize(("rtol", "is_needed"), [(1e-4, False), (3e-7, False), (3e-8, True)])
def test_a_trial_speaks_for_like_tolerances(rtol, is_needed):
    controller = Host(hopeful(10), factor(100)).controller
    controller.proven_rtol = 1e-6
    assert is_unproven(controller, rtol) == is_needed


# Reusing


def solved(*methods, **keywords):
    host = Host(*methods, **keywords)
    host.solve()
    return host


@pytest.mark.parametrize(("drift", "is_kept"), [(0, True), (0.004, True), (0.4, False)])
def test_a_cheap_factor_is_kept_only_for_a_small_drift(drift, is_kept):
    host = solved(method := factor(5))
    assert host.set_matrix(drift) == is_kept and method.builds == 2 - is_kept


@pytest.mark.parametrize(("drift", "is_kept"), [(3e-13, True), (4e-12, False)])
def test_a_host_that_needs_the_inverse_bears_only_rounding(drift, is_kept):
    assert solved(factor(1000), needs=Needs(exact=True)).set_matrix(drift) == is_kept


@pytest.mark.parametrize("is_harmless", [True, False])
def test_a_dearer_factor_is_tried_on_a_large_drift_and_the_outcome_is_remembered(is_harmless):
    host = solved(factor(12))
    assert host.set_matrix(0.4)
    assert len(host.solve(if_old=2 if is_harmless else 200)) == 2 - is_harmless
    assert host.set_matrix(-0.4) == is_harmless and host.stats.fallbacks == 0


@pytest.mark.parametrize(("drift", "takes", "tries"), [(0.0025, 2, True), (0.12, 9, False)])
def test_a_bold_reuse_stands_for_a_trial(drift, takes, tries):
    host = solved(factor(12))
    assert host.set_matrix(drift) and host.solve(if_old=takes) == [takes]
    assert host.set_matrix(0.6) == tries


def test_a_harmful_drift_is_tried_again_now_and_then():
    host = solved(factor(5))
    for coupling in islice(cycle([0.4, -0.4]), 120):
        host.set_matrix(coupling)
        host.solve(if_old=200)
    assert 2 <= host.stats.updates <= 12


@pytest.mark.parametrize(("share", "is_kept"), [(1 / 50, False), (1 / 2500, True)])
def test_a_stall_warns_of_like_drifts_but_not_of_all(share, is_kept):
    host = solved(factor(5))
    assert host.set_matrix(0.004) and len(host.solve(if_old=STALL)) == 2
    assert host.set_matrix(0.004 * (1 + share)) == is_kept


@pytest.mark.parametrize(("drift", "name"), [(0.15, "factor"), (0.9, "other")])
def test_a_rebuild_plans_again_only_for_an_unlike_matrix(drift, name):
    other = Fake("other", 0, 0.1)
    other.suits = False
    host = solved(factor(2), other)
    other.suits = True
    assert not host.set_matrix(drift) and host.name == name


# Over a sequence


def names(host, count):
    """Of the method that ends each of so many solves with one matrix."""
    return [(host.solve(), host.name)[1] for _ in range(count)]


def test_a_sequence_earns_a_factorisation():
    host = Host(Fake("cycles", iterations=50), exact := factor(1000))
    used = names(host, 60)
    first = used.index("factor")  # 20 solves cost as much as the factor
    assert 4 <= first <= 25 and set(used[first:]) == {"factor"}
    assert exact.builds == 1 and host.stats.fallbacks == 0


@pytest.mark.parametrize(("iterations", "is_earned"), [(20, True), (100, False)])
def test_but_not_one_whose_solves_are_dearer(iterations, is_earned):
    host = Host(Fake("cycles", iterations=40), factor(100, iterations=iterations))
    assert ("factor" in names(host, 30)) == is_earned


def test_an_abandoned_method_is_tried_again_late():
    host = Host(method := hopeful(STALL), factor(20, each=10))
    wasted, _ = host.solve()
    method.takes, work = 1, 0
    while host.name == "factor" and work < 1000 * wasted:
        host.set_matrix(0.0)
        work += 10 * sum(host.solve())
    assert host.name == "hopeful" and 20 * wasted < work < 200 * wasted
