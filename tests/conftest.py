import os
import sys
from pathlib import Path

import pytest

ENVIRONMENT = {
    "OPENBLAS_NUM_THREADS": "1",  # the matrices are small, and tests run side by side
    "OMP_NUM_THREADS": "1",  # a MUMPS with OpenMP would spin a pool of threads on each rank
    "OMPI_MCA_mpi_yield_when_idle": "1",  # a waiting rank leaves its core to the others
    # All ranks share a node. Probing networks costs up to a second a process, and may print.
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,vader",
}
for variable, value in ENVIRONMENT.items():
    os.environ.setdefault(variable, value)


def pytest_configure(config):
    config.addinivalue_line("markers", "parallel: also runs on 2 and 3 ranks")


@pytest.fixture(scope="session")
def data():
    """The folder of public test problems."""
    folder = os.environ.get("KKTPC_DATA")
    if not folder:
        pytest.skip("KKTPC_DATA does not name the folder of public test problems")
    return Path(folder)


@pytest.fixture(autouse=True)
def clean_options():
    """No test leaves options behind for the next."""
    yield
    if "petsc4py.PETSc" in sys.modules:
        database = sys.modules["petsc4py.PETSc"].Options()
        for name in database.getAll():
            database.delValue(name)


@pytest.fixture(autouse=True)
def clean_registry():
    """Nor methods, so a test may register some, or swap those in `registry.METHODS`."""
    yield
    if registry := sys.modules.get("petsc_kktpc.linalg.selection.registry"):
        kept = {"auto", *(method.strategy for method in registry.BUILT_IN)}
        registry.METHODS[:] = registry.BUILT_IN
        registry.STRATEGIES[:] = [name for name in registry.STRATEGIES if name in kept]


def pytest_runtest_logreport(report):
    """A rank that fails alone would leave the others waiting, even as it shuts PETSc down."""
    petsc = sys.modules.get("petsc4py.PETSc")
    if report.failed and petsc and petsc.COMM_WORLD.size > 1:
        print(f"FAILED {report.nodeid}\n{report.longreprtext}", file=sys.__stderr__, flush=True)
        petsc.COMM_WORLD.tompi4py().Abort(1)
