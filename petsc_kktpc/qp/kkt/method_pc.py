"""The preconditioner for a method that no public PC type builds, such as a registered one."""

from petsc4py import PETSc

from ...linalg.methods.base import Method, Needs
from ...linalg.selection.controller import Controller
from ...linalg.system.system import LentSystem
from ...pc.base import PythonPC


class MethodPC(PythonPC[Controller]):
    """The controller decides when to build it again. Falling back is left to the QP solver."""

    system: LentSystem

    def __init__(self, method: Method) -> None:
        super().__init__()
        self._method = method

    def _follow_matrix(self, pc: PETSc.PC) -> None:
        memory, method = self._memory, self._method
        memory.inverse = memory.inverse or Controller(self.system, memory.context, [method])
        needs = Needs(may_vary=True, strategy=method.strategy, barrier=True)
        memory.inverse.refresh(self.system.take_change(), needs)
