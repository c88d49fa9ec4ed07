"""What the solver does when its linear algebra fails it."""

import pytest
from qp import oracle

from petsc_kktpc import FactorizationError, gallery, solve_qp
from petsc_kktpc.linalg.methods.exact.augmented import AugmentedRoute
from petsc_kktpc.linalg.methods.exact.schur import SchurRoute
from petsc_kktpc.linalg.system.regularization import SHIFTS

pytestmark = pytest.mark.parallel
CVXQP = oracle.parts(gallery.cvxqp(1, 100))


def sabotage(monkeypatch, route, fails):
    """Make the route fail while fails(route, attempts so far). Returns the shifts tried."""
    shifts, factor = [], route._factor

    def failing(self, g, shift):
        shifts.append(shift)
        if fails(self, len(shifts)):
            raise FactorizationError("sabotaged")
        factor(self, g, shift)

    monkeypatch.setattr(route, "_factor", failing)
    return shifts


@pytest.mark.parametrize("preconditioner", ["exact", "updated"])
@pytest.mark.parametrize("good", [0, 1])
def test_a_failed_factorisation_falls_back_after_every_shift(monkeypatch, preconditioner, good):
    shifts = sabotage(monkeypatch, SchurRoute, lambda _, count: count > good)
    oracle.check_optimal(CVXQP, result := solve_qp(*CVXQP, preconditioner=preconditioner))
    assert tuple(shifts[good:]) == SHIFTS
    assert result.route == "augmented"


def test_a_stalled_krylov_method_falls_back():
    options = "-kkt_schur_pc_type none -ksp_max_it 2"
    result = solve_qp(*CVXQP._replace(P=0 * CVXQP.P), preconditioner="exact", options=options)
    assert (result.status, result.route) == ("optimal", "augmented")


def test_after_the_last_choice_the_proximal_terms_take_over_from_the_shifts(monkeypatch):
    shifts = sabotage(monkeypatch, AugmentedRoute, lambda r, _: r.blocks.regularization._boost == 1)
    oracle.check_optimal(CVXQP, solve_qp(*CVXQP, preconditioner="direct"))
    assert tuple(shifts[: len(SHIFTS)]) == SHIFTS and shifts[-1] == SHIFTS[0]


def test_when_nothing_works_the_status_says_so(monkeypatch):
    for route in (SchurRoute, AugmentedRoute):
        sabotage(monkeypatch, route, lambda *_: True)
    result = solve_qp(*CVXQP, preconditioner="exact")
    assert result.status == "failed" and "sabotaged" in result.message
