"""A method of one's own: Fourier transforms invert a K that is the same in every periodic cell."""

# ruff: noqa: ANN001, ANN201, ANN202, E402
import sys

import numpy as np
import petsc4py

petsc4py.init(sys.argv)
from petsc4py import PETSc
from stencils import HERE, Grid

from petsc_kktpc import AutoPC, Method, register

SHAPE, CELLS = (128, 128, 2), (0, 1)  # each cell has a state and a multiplier


@register
class Fourier(Method):
    name = "fourier"

    def applies(self, system, needs):
        if system.comm.size > 1 or system.size != np.prod(SHAPE):
            return None
        x = np.random.default_rng(0).normal(size=SHAPE)
        Kx, moved = (system.K.mult(v.ravel()).reshape(SHAPE) for v in (x, np.roll(x, 1, CELLS)))
        return "K commutes with a shift" if np.allclose(np.roll(Kx, 1, CELLS), moved) else None

    def estimate(self, system, needs):
        transforms = self.Work(calls=5, sparse_flops=5 * system.size * np.log2(system.size))
        return self.Estimate(setup=3 * transforms, application=transforms, is_exact=True)

    def build(self, system, needs, resources):
        columns = np.stack([system.K.mult(e).reshape(SHAPE) for e in np.eye(2, system.size)], -1)
        inverses = np.linalg.inv(np.fft.fft2(columns, axes=CELLS))  # of order 2, for each wave

        def solve(rhs, transpose):
            waves = np.fft.fft2(rhs.reshape(*SHAPE, 1), axes=CELLS)
            blocks = inverses.conj().swapaxes(2, 3) if transpose else inverses
            return np.fft.ifft2(blocks @ waves, axes=CELLS).real.ravel()

        return self.Preconditioner(solve, "K: by Fourier transforms")


# Heating that brings a temperature near a target, with the control eliminated.
grid = Grid(SHAPE[0], 2, periodic=True)
diffusion = grid.laplacian(0, 1, 16.0) + grid.laplacian(1, 0, 16.0)
K = grid.matrix([(0, 0, HERE, 1.0), (1, 1, HERE, -10.0), *diffusion])
(x, b), ksp = K.createVecs(), PETSc.KSP().create()
b.setRandom()
ksp.setType("fgmres")
ksp.setPC(PETSc.PC().createPython(auto := AutoPC()))
ksp.setOperators(K)
ksp.setFromOptions()
ksp.solve(b, x)
residual = (b - K * x).norm() / b.norm()
PETSc.Sys.Print(f"strategy {auto.stats.strategy}, iterations {ksp.its}, residual {residual:.1e}")
