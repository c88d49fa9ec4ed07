"""Methods of known cost, and a host that only pretends to solve. Costs are modelled seconds."""

import math

import numpy as np
import scipy.sparse as sp
from petsc4py import PETSc

from petsc_kktpc import FactorizationError, Method
from petsc_kktpc.linalg.cost.machine import seconds
from petsc_kktpc.linalg.cost.work import Work
from petsc_kktpc.linalg.methods.base import APPROXIMATES, FACTORS_K, Needs
from petsc_kktpc.linalg.selection.controller import Controller
from petsc_kktpc.linalg.selection.convergence import Progress
from petsc_kktpc.linalg.system.reader import HostSystem
from petsc_kktpc.runtime.context import Context
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.parallel import Communicator

SIZE, DIGITS, FLEXIBLE = 40, 8, Needs(may_vary=True)
STALL = math.inf  # iterations


def work(cost):
    unit = Work(streamed=1)
    return cost if isinstance(cost, Work) else cost / seconds(unit) * unit


class Fake(Method):
    """It promises `iterations`, and `takes` as many as it promises unless told otherwise."""

    suits = True
    breaks = False

    def __init__(self, name, setup=0, each=1, iterations=1, *, least=0, takes=None, **figures):
        self.name, self.takes, self._least = name, takes or iterations, least
        self.robustness = figures.pop("robustness", APPROXIMATES)
        self.promise = self.Estimate(work(setup), work(each), iterations, **figures)
        self.asked = self.builds = 0

    def least_work(self, system, needs):
        return work(self._least)

    def applies(self, system, needs):
        self.asked += 1
        return "it is a fake" if self.suits else None

    def estimate(self, system, needs):
        return self.promise

    def build(self, system, needs, resources):
        if self.breaks:
            raise FactorizationError("it is broken")
        self.builds += 1
        built = self.Preconditioner(lambda rhs, _: rhs.copy())
        built.is_reusable = True
        return built


def factor(setup, each=1, iterations=1, name="factor", **figures):
    exact = iterations == 1
    return Fake(name, setup, each, iterations, robustness=FACTORS_K, is_exact=exact, **figures)


def _rows(coupling):
    """Pairs of unknowns. The drift between two such matrices is the difference in coupling."""
    pair = [[1.0, coupling + 1e-3], [coupling + 1e-3, 1.0]]
    return Rows.of(sp.csr_matrix(np.kron(np.eye(SIZE // 2), pair)))


def tiny_system():
    return HostSystem.split_as(Communicator(PETSc.COMM_SELF), _rows(0), np.ones(SIZE, bool))


class Host:
    """It tells a controller of residuals that fall evenly, as a flexible Krylov method would."""

    def __init__(self, *methods, needs=FLEXIBLE):
        self._needs, context = needs, Context({})
        self.system, self.stats = HostSystem(Communicator(PETSc.COMM_SELF)), context.stats
        self.controller = Controller(self.system, context, methods)
        self.set_matrix(0.0)

    @property
    def name(self):
        return self.controller.choice.method.name

    def set_matrix(self, coupling):
        """Whether the old preconditioner is kept for it."""
        updates = self.stats.updates
        change = self.system.load(_rows(coupling), lambda _: (np.ones(SIZE, bool), ""))
        self.controller.refresh(change, self._needs)
        return self.stats.updates > updates

    def solve(self, if_old=None, limit=10_000):
        """The iterations of each preconditioner. One for an earlier matrix would take `if_old`."""
        controller, norm, counts = self.controller, 1.0, []
        controller.require(self._needs)
        while True:
            takes = (controller.drift and if_old) or controller.choice.method.takes
            progress = Progress(controller.choice, 10.0**-DIGITS, limit - sum(counts))
            progress.norms.append(norm)
            counts.append(0)
            while not (complaint := controller.reason_against(progress.complaint)):
                counts[-1] += 1
                norm *= 10 ** (-1.000001 * DIGITS / takes)
                progress.norms.append(norm)
                if norm < 10.0**-DIGITS or sum(counts) == limit:
                    controller.note_end(progress, failed=norm > 10.0**-DIGITS)
                    return counts
            controller.note_progress(progress, given_up=True)
            controller.fall_back(complaint)
