"""Linear solves by corrected factors alone, for the modified Newton method."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial

import numpy as np

from ...errors import InputError
from ...linalg.methods.updated.corrected import CorrectedInverse
from ...linalg.solvers.refinement import refine
from ...linalg.system.system import System
from ...pc.constraint import ConstraintPC
from ...runtime.context import Context
from ...runtime.parallel import Communicator
from ..data.parameters import PARAMETERS
from .linear_solver import LinearSolver, pc_settings
from .selection import Choice, Fallbacks

FIXED_OPTIONS = ("ksp_type", "ksp_python_type", "pc_type", "pc_python_type", "pc_kkt_hessian")


class _CorrectedPC(ConstraintPC):
    inverse: CorrectedInverse | None = None

    def _make_inverse(self, blocks: System, context: Context) -> CorrectedInverse:
        self.inverse = CorrectedInverse(blocks, context)
        return self.inverse


class CorrectedSolver(LinearSolver):
    """Runs no Krylov method, so its G must be H."""

    def __init__(
        self, comm: Communicator, fallbacks: Fallbacks, petsc_options: dict[str, str]
    ) -> None:
        for name in petsc_options:
            if name in FIXED_OPTIONS or name.startswith("pc_kkt_update"):
                raise InputError(
                    f"-{name} does not go with method 'modified_newton', which runs no Krylov "
                    "method and corrects the factors of the Newton matrix itself; its own options "
                    "begin with -qp_modified_"
                )
        if not fallbacks.choice.solves_exactly:
            raise InputError(
                f"preconditioner {fallbacks.choice.preconditioner!r} keeps only the diagonal of P, "
                "and method 'modified_newton' runs no Krylov method to make up for the rest: "
                "use 'auto' or 'direct'"
            )
        super().__init__(comm, fallbacks, petsc_options | {"ksp_type": "preonly"}, self._new_pc)

    def _new_pc(self, choice: Choice) -> _CorrectedPC:
        self._pc = _CorrectedPC(**pc_settings(choice))
        return self._pc

    @contextmanager
    def correcting(self) -> Iterator[None]:
        """Inside, a new matrix is reached by correcting the factors that are there."""
        inverse = self._pc.inverse
        assert inverse is not None
        inverse.corrects = True
        try:
            yield
        finally:
            inverse.corrects = False

    def solve(self, rhs: np.ndarray, target: float) -> np.ndarray:
        solve = partial(super().solve, target=target)
        x, _ = refine(
            solve(rhs),
            lambda x: rhs - self._operator.mult(x),
            solve,
            PARAMETERS.modified_refinements,
            self.norm,
            target,
            PARAMETERS.modified_gain,
        )
        self.iterations = 0  # PETSc counts each application of the factors as one
        return x
