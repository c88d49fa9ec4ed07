"""The loops against dense algebra, and what happens when their library is missing or stale."""

import shutil
import sys
import warnings

import numpy as np
import pytest
import scipy.sparse as sp
from support import run

from petsc_kktpc.runtime import kernel_build, kernels

needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
pytestmark = pytest.mark.filterwarnings("error")
INCLUDE, HEADER = '#include "kernels.h"', (kernel_build.FOLDER / "kernels.h").read_text()


def forget():
    kernels._load.cache_clear()
    kernels.library.cache_clear()


@pytest.fixture(autouse=True)
def source(monkeypatch, tmp_path):
    """A copy of kernels.c with no library, as a package that was built without a compiler has."""
    copy = tmp_path / "petsc_kktpc" / "runtime" / "kernels.c"
    copy.parent.mkdir(parents=True)
    copy.write_text((kernel_build.FOLDER / copy.name).read_text().replace(INCLUDE, HEADER))
    monkeypatch.setattr(kernel_build, "FOLDER", copy.parent)
    for name in ("KKTPC_KERNELS", "CC"):
        monkeypatch.delenv(name, raising=False)
    forget()
    yield copy
    forget()


def check_gram(seed=0, rows=200):
    rng = np.random.default_rng(seed)
    B = np.triu(np.tril(rng.normal(size=(rows, 60)), 9), -140)
    B *= rng.random(B.shape) < rng.choice([0.0, 0.5, 1.0], (rows, 1))
    weights, out = rng.random(rows), np.ones((60, 60), order="F")
    kernels.add_gram(sp.csr_matrix(B), weights, 60, out.ravel("F"))
    np.testing.assert_allclose(out, 1 + np.tril(B.T * weights @ B), atol=1e-12)


@needs_compiler
def test_the_gram_matrix_in_c():
    assert kernel_build.update_in_place() and not kernels.why_not_compiled()
    for seed in range(3):
        check_gram(seed)


@pytest.mark.parametrize("built", [False, pytest.param(True, marks=needs_compiler)])
def test_off_uses_scipy_and_does_not_warn(monkeypatch, built):
    assert not built or kernel_build.update_in_place()
    monkeypatch.setenv("KKTPC_KERNELS", "off")
    for seed in range(3):
        check_gram(seed)
    assert kernels.library() is None and kernels.why_not_compiled()


def test_a_missing_library_warns_once_and_only_when_it_is_needed(source):
    assert kernels.why_not_compiled()
    check_gram(rows=10)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_gram()
        check_gram()
    (warning,) = caught
    assert "was not compiled" in str(warning.message) and "pip install" in str(warning.message)
    assert list(source.parent.iterdir()) == [source]


@needs_compiler
def test_a_stale_library_is_not_loaded_and_is_replaced(source, tmp_path):
    (tmp_path / "hatch_build.py").touch()
    assert kernel_build.update_in_place()
    source.write_text(source.read_text() + "int added(void) { return 7; }\n")
    with pytest.warns(RuntimeWarning, match=r"has changed.*kernel_build\.py"):
        assert kernels.library() is None
    assert kernel_build.update_in_place()
    forget()
    assert kernels.library().added() == 7
    assert set(source.parent.iterdir()) == {source, kernel_build.library_path()}


def test_a_damaged_library_is_reported():
    kernel_build.library_path().write_text("not a library")
    with pytest.warns(RuntimeWarning, match="does not load"):
        check_gram()


@pytest.mark.parametrize("compiler", ["false", "true", "/dev/null/absent", "'cc"])
def test_a_bad_compiler_is_reported_and_leaves_nothing(monkeypatch, capfd, source, compiler):
    monkeypatch.setenv("CC", compiler)
    assert not kernel_build.update_in_place()
    assert "were not compiled" in capfd.readouterr().err
    assert list(source.parent.iterdir()) == [source]


def test_only_the_first_rank_warns(source):
    code = f"""
import pathlib, petsc4py.PETSc
from petsc_kktpc.runtime import kernel_build, kernels
kernel_build.FOLDER = pathlib.Path({str(source.parent)!r})
assert kernels.library() is None
"""
    done = run([sys.executable, "-c", code], ranks=2)
    assert done.returncode == 0 and done.stderr.count("in place of its faster C loops") == 1
