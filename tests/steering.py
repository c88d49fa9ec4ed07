"""Steer AutoPC's choice by swapping its methods. conftest.py puts the built-in ones back."""

from copy import copy

from petsc_kktpc.linalg.cost.work import Work
from petsc_kktpc.linalg.methods.base import FACTORS_K
from petsc_kktpc.linalg.methods.block import Block
from petsc_kktpc.linalg.methods.leading.amg import Amg
from petsc_kktpc.linalg.methods.schur.mass import Mass
from petsc_kktpc.linalg.selection.registry import BUILT_IN, METHODS

FACTORS = [method for method in BUILT_IN if method.robustness == FACTORS_K]


def offer(*methods):
    METHODS[:] = methods


def without_levels():
    """For tests of the block methods on systems that the two-level ones would take."""
    offer(*(method for method in METHODS if method.strategy != "two_level"))


def controller(solver):
    """Of the AutoPC in a KSP, or of a PC itself."""
    return getattr(solver, "pc", solver).getPythonContext()._memory.inverse


def repriced(method, setup=1.0, analysis=1.0):
    """The same method, which claims those multiples of its work, and is always asked."""

    def estimate(system, needs):
        own = method.estimate(system, needs)
        return own._replace(setup=setup * own.setup, analysis=analysis * own.analysis)

    wrapped = copy(method)
    wrapped.estimate, wrapped.least_work = estimate, lambda *_: Work()
    return wrapped


def iterate_first(factor=1.0):
    """As on a large system, where measuring costs nothing beside a factor of K."""
    offer(*(repriced(m, factor, factor) if m in FACTORS else repriced(m, 1, 0) for m in BUILT_IN))


class _Jacobi(Amg):
    def _defaults(self, system):
        return {"pc_type": "jacobi"}


def mislead():
    """AutoPC expects much of multigrid, and gets a useless cycle."""
    offer(repriced(Block(_Jacobi(), Mass()), 0, 0), *FACTORS)
