import numpy as np
import pytest
from penalty_support import error, operator, reference
from petsc4py import PETSc
from support import ROOT, kkt, random_blocks, solve, stats, to_mat

pytestmark = pytest.mark.parallel


@pytest.mark.parametrize("path", sorted(ROOT.glob("options/penalty*.opts")), ids=lambda p: p.stem)
def test_file_solves_its_system(path):
    (H, A, _), b = random_blocks(1), np.ones(14)
    PETSc.Options().insertString(f"-options_file {path}")
    solver = PETSc.KSP().create()
    assembled = path.stem == "penalty_augmented"
    solver.setOperators(to_mat(kkt(H, A, 1e-8 * np.eye(6))) if assembled else operator(H, A, 1e-8))
    solver.setFromOptions()
    x = solve(solver, np.r_[b, np.zeros(6)])[:14]
    assert error(x, reference(H, A, 1e-8, b)) < 1e-6
    assert solver.reason > 0 and stats(solver).factorizations == 1
