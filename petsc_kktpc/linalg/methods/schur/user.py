"""The user's own stand-in for S."""

from ....errors import InputError
from ....runtime.matrix import Rows, read_rows
from ...solvers.resources import FACTORIZATION, Resources
from ...system.system import Solve, System
from ..base import Needs
from .formed import definite_solver
from .part import SchurPart

LACKS_C = 0.5  # a diagonal entry below this share of C's shows that C is still to be added
DENSE = 0.2  # the share of the entries from which a matrix is factored
OUT_OF_SCALE = 5.0  # no good approximation of S is wrong by this factor on a random vector


class UserSchur(SchurPart):
    """S ≈ c M, for a matrix M from Pmat or from the caller.

    A pressure mass matrix often lacks the viscosity, or a factor by which the constraints were
    multiplied. That is harmless in an inner iteration on S, but not in a single application. So c
    is measured, and is 1 unless it is far from that.
    """

    name, schur_types = "the user's matrix", ("user",)

    def applies(self, system: System, needs: Needs) -> bool:
        if needs.schur_type != "auto" and system.user_schur is None:
            raise InputError(
                f"-{needs.prefix}pc_kkt_schur_type is user, but no kktpc_schur is attached"
            )
        # Unasked, it is taken for the S of H itself.
        is_asked = needs.schur_type != "auto" or needs.strategy != "constraint"
        return is_asked and system.user_schur is not None and system.m > 0

    def build(
        self, system: System, needs: Needs, resources: Resources, solve_h: Solve | None
    ) -> tuple[Solve, str]:
        comm, found, given = system.comm, system.properties, system.user_schur
        assert given is not None
        rows, first = given.rows, given.mat.getOwnershipRange()[0]
        if comm.any((rows.diagonal(first) < LACKS_C * found.c * ~system.fixed[system.dual]).any()):
            rows = Rows.of(rows.as_csr(system.m) + read_rows(system.C.mat).as_csr(system.m))
        rows = resources.plus_diagonal(rows, (rows.diagonal(first) == 0) * found.s)
        defaults = FACTORIZATION if given.nonzeros > DENSE * system.m**2 else None
        solve, text = (
            definite_solver(system, resources, rows, defaults),
            f"from {system.schur_source}",
        )
        if solve_h is None:
            return solve, text
        rhs = system.noise(primal=False) * found.ordinary_rows * found.s**0.5
        f = system.At.mult(y := solve(rhs, False))
        own, claimed = comm.sum([f @ solve_h(f, False) + y @ system.C.mult(y), y @ rhs])
        if not (own > 0 and claimed > 0) or 1 / OUT_OF_SCALE < own / claimed < OUT_OF_SCALE:
            return solve, text
        factor = own / claimed
        return lambda rhs, flag: solve(rhs, flag) / factor, f"{text}, times {factor:.2g}"
