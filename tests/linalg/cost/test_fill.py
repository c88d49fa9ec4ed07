"""The forecast of a factor's size, against the factor that SuperLU makes."""

import numpy as np
import pytest
import scipy.sparse as sp
from auto_support import system
from scipy.sparse.linalg import splu
from support import WORLD

from benchmarks.saddle import networks
from petsc_kktpc.linalg.system.reader import HostSystem
from petsc_kktpc.runtime.matrix import Rows
from petsc_kktpc.runtime.orderings import has_minimum_degree
from petsc_kktpc.runtime.parallel import Communicator

pytestmark = pytest.mark.skipif(not has_minimum_degree(), reason="needs SuiteSparse's AMD")


def matrix(name):
    if name in networks.KINDS:
        return networks.KINDS[name](np.random.default_rng(0), 0.3).sorted_indices()
    return system(name, 0.15).matrix().sorted_indices()


def true_size(K):
    """Of a matrix with K's pattern that needs no pivoting. MUMPS would add zeros to its fronts."""
    pattern = sp.csr_matrix((np.ones(K.nnz), K.indices, K.indptr)) + K.shape[0] * sp.eye(K.shape[0])
    L = splu(pattern.tocsc(), "MMD_AT_PLUS_A", 0, 1, options={"SymmetricMode": True}).L
    return L.nnz, (np.diff(L.indptr) ** 2.0).sum()


@pytest.mark.parametrize("name", ["brinkman2d", "beam3d", *networks.KINDS])
def test_bounds_are_below_and_the_forecast_is_near(name):
    K = matrix(name)
    held = HostSystem.split_as(Communicator(WORLD), Rows.of(K), K.diagonal() > 0)
    fill, (entries, flops) = held.properties.fill, true_size(K)
    while not fill.is_forecast:
        assert fill.size.nonzeros < 1.2 * entries and fill.size.flops < 1.2 * flops
        fill.sharpen()
    assert 1 / 2 < fill.size.nonzeros / entries < 2 and 1 / 2.5 < fill.size.flops / flops < 2.5
    fill.analyse()
    assert 1 / 1.5 < fill.size.nonzeros / entries < 1.5 and 1 / 2 < fill.size.flops / flops < 3
