"""The shortest use from petsc4py: a smooth curve whose sums over pairs of points are given."""

import sys

import petsc4py
import scipy.sparse as sp

petsc4py.init(sys.argv)
from petsc4py import PETSc  # noqa: E402

m = 300
H = sp.diags([-1.0, 3.0, -1.0], [-1, 0, 1], shape=(2 * m, 2 * m))
A = sp.kron(sp.identity(m), [[1.0, 1.0]])
whole = sp.bmat([[H, A.T], [A, None]], format="csr")

K = PETSc.Mat().createAIJ(whole.shape, nnz=(4, 4))
x, b = K.createVecs()
mine = whole[slice(*b.getOwnershipRange())]
K.setValuesCSR(mine.indptr.astype(PETSc.IntType), mine.indices.astype(PETSc.IntType), mine.data)
K.assemble()
b.setRandom()

ksp = PETSc.KSP().create()
ksp.setOperators(K)
ksp.setTolerances(rtol=1e-9)
ksp.setType("python")
ksp.setPythonType("petsc_kktpc.SQMR")
ksp.pc.setType("python")
ksp.pc.setPythonType("petsc_kktpc.ConstraintPC")
ksp.setFromOptions()
ksp.solve(b, x)

PETSc.Sys.Print(f"iterations {ksp.its}, residual {(b - K * x).norm() / b.norm():.1e}")
sys.exit(ksp.reason < 0)
