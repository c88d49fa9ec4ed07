import os
import sys
from pathlib import Path

import pytest

os.environ.setdefault(
    "OPENBLAS_NUM_THREADS", "1"
)  # the matrices are small, and tests run side by side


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
