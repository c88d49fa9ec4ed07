"""What every part of a preconditioner needs from the PETSc object that owns it."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from .stats import Stats

# The prefixes of the inner solvers. The options under FACTOR serve those of H and S as defaults.
FACTOR, PRIMAL, SCHUR = INNER_PREFIXES = "kkt_factor_", "kkt_primal_", "kkt_schur_"
TYPES = "ksp_type", "pc_type", "pc_factor_mat_solver_type"  # any other option only tunes
FLEXIBLE_KEY = "kktpc_flexible"  # set on a PC while its KSP lets it vary between iterations
# An inner iteration cannot be trusted past the first tolerance, nor help past the second.
INNER_TOLERANCES = 1e-6, 0.3


def inner_tolerance(reduction: float) -> float:
    """For an application that should reduce the residual by that factor."""
    return float(min(max(reduction, INNER_TOLERANCES[0]), INNER_TOLERANCES[1]))


@dataclass
class Context:
    settings: dict[str, Any]  # by the options' keywords
    prefix: str = ""
    inner_options: dict[str, str] = field(default_factory=dict)  # named with their inner prefix
    stats: Stats = field(default_factory=Stats)
    flexible: bool = False
    # For an inner iteration, what the host needs of this application: a relative tolerance, or a
    # target in the preconditioner's own norm. With neither, it needs a fixed preconditioner.
    tolerance: float | None = None
    target: float | None = None
    may_change: bool = False  # in the last solve, the KSP could take a new preconditioner
    transposed: bool = False  # see `transposing`

    @contextmanager
    def transposing(self) -> Iterator[None]:
        """Have every inner solver solve with its transpose. All around them is symmetric."""
        before, self.transposed = self.transposed, True
        try:
            yield
        finally:
            self.transposed = before

    def options_under(self, inner_prefix: str) -> dict[str, str]:
        return {
            name[len(inner_prefix) :]: value
            for name, value in self.inner_options.items()
            if name.startswith(inner_prefix)
        }

    def options_for(self, inner_prefix: str) -> dict[str, str]:
        """What the user has asked of that inner solver."""
        return self.options_under(FACTOR) | self.options_under(inner_prefix)

    def names_type(self, inner_prefix: str, inherits: bool = True) -> bool:
        """Whether the user has said what that inner solver is to be."""
        given = (self.options_for if inherits else self.options_under)(inner_prefix)
        return any(name in given for name in TYPES)

    def factors(self, inner_prefix: str) -> bool:
        """Whether that inner solver is built on a complete factorisation."""
        return self.options_for(inner_prefix).get("pc_type", "lu") in ("lu", "cholesky")
