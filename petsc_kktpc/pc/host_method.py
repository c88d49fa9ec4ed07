"""Which Krylov method AutoPC serves, and what that method needs of it."""

from dataclasses import dataclass

from petsc4py import PETSc

from ..linalg.methods.base import Form, Needs
from ..linalg.solvers.mumps_solver import understands
from ..runtime import options
from ..runtime.capabilities import has_mixed_precision
from ..runtime.context import FACTOR, PRIMAL, SCHUR, Context
from .confirmation import APPLY_ONCE
from .host_solve import FLEXIBLE

KEY = "kktpc_method"  # on the PC, which outlives its Python context
USUAL = "gmres"  # PETSc's default
FORMS = dict.fromkeys(("minres", "symmlq", "cg", "cr", "fcg", "pipecg", "pipecr"), Form.DIAG)
FORMS["SQMR"] = Form.FULL


def _from_options(prefix: str) -> str:
    method = options.peek(prefix + "ksp_type") or ""
    if method == "python":
        return (options.peek(prefix + "ksp_python_type") or method).rpartition(".")[2]
    return method


@dataclass
class HostMethod:
    name: str = ""  # empty while it is unknown
    is_seen: bool = False  # it has called preSolve
    is_wrapped: bool = False  # it applies the PC with no preSolve, so the PC cannot vary
    has_block: bool = False  # of right-hand sides, in this application

    @classmethod
    def of(cls, pc: PETSc.PC) -> "HostMethod":
        if pc.getAttr(KEY) is None:
            pc.setAttr(KEY, cls())
        return pc.getAttr(KEY)

    def read_options(self, pc: PETSc.PC) -> None:
        """PETSc sets a PC up before it names the Krylov method, so this saves a second set-up."""
        self.name = _from_options(pc.getOptionsPrefix() or "") or self.name

    def notice_solve(self, name: str) -> None:
        self.name, self.is_seen, self.is_wrapped, self.has_block = name, True, False, False

    def notice_no_solve(self, pc: PETSc.PC, is_block: bool) -> None:
        """At an application with no preSolve.

        Only preonly and HPDDM apply a PC to a block. A wrapper adds to the prefix of its own KSP.
        """
        self.is_wrapped, self.has_block = not self.is_seen, is_block and self.name != "hpddm"
        words = (pc.getOptionsPrefix() or "").split("_")
        while not self.name and words:
            words.pop()
            self.name = _from_options("".join(f"{word}_" for word in words))
        self.name = self.name or USUAL

    @property
    def applies_once(self) -> bool:
        return self.has_block or self.name in APPLY_ONCE

    def needs(self, context: Context) -> Needs:
        settings, applies_once = context.settings, self.applies_once
        is_flexible = self.name in (*FLEXIBLE, "") and not self.is_wrapped
        named = {p for p in (PRIMAL, SCHUR) if context.names_type(p, inherits=False)}
        is_double_only = not (has_mixed_precision() or understands(context.options_for(FACTOR)))
        return Needs(
            form=FORMS.get(self.name, Form.UPPER),
            exact=applies_once or self.name == "richardson",
            may_vary=is_flexible or (applies_once and settings["verify"]),
            prefix=context.prefix,
            strategy=settings["strategy"],
            schur_type=settings["schur_type"],
            precision="double"
            if context.names_type(FACTOR) or is_double_only
            else settings["precision"],
            named=frozenset(named | (set() if context.factors(SCHUR) else {SCHUR})),
        )
