import shutil
import sys
import sysconfig
import tarfile
import zipfile

import pytest
from support import ROOT, run

from petsc_kktpc.runtime.kernel_build import library_path

pytest.importorskip("hatchling")
needs_compiler = pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
BUILD = sys.executable, "-m", "build", "--no-isolation"
LIBRARY = f"petsc_kktpc/runtime/{library_path().name}"


@pytest.fixture(scope="module")
def sdist(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sdist")
    built = run([*BUILD, "--sdist", "--outdir", folder, ROOT])
    assert built.returncode == 0, built.stderr
    return next(folder.glob("*.tar.gz"))


@pytest.fixture
def source(sdist, tmp_path):
    shutil.unpack_archive(sdist, tmp_path / "source")
    return next((tmp_path / "source").iterdir())


def test_the_sdist_holds_no_library(sdist):
    with tarfile.open(sdist) as archive:
        assert not [name for name in archive.getnames() if name.endswith(".so")]


@pytest.mark.parametrize("compiler", [pytest.param("cc", marks=needs_compiler), "false"])
def test_a_wheel_built_from_the_sdist_is_complete(source, tmp_path, compiler):
    compiled = compiler == "cc"
    (source / ".gitignore").unlink()
    (source / "petsc_kktpc/runtime/kernels-stale.so").touch()
    built = run([*BUILD, "--wheel", "--outdir", tmp_path, source], env={"CC": compiler})
    assert built.returncode == 0, built.stderr
    wheel_file = next(tmp_path.glob("*.whl"))
    python, abi, platform = wheel_file.stem.split("-")[2:]
    assert (python, abi) == ("py3", "none") and (platform != "any") == compiled
    if compiled and sys.platform == "linux":
        assert platform == sysconfig.get_platform().replace("-", "_")
    with zipfile.ZipFile(wheel_file) as wheel:
        shipped = {name for name in wheel.namelist() if ".dist-info/" not in name}
    modules = {str(path.relative_to(ROOT)) for path in (ROOT / "petsc_kktpc").rglob("*.py")}
    options = {f"petsc_kktpc/options/{path.name}" for path in (ROOT / "options").iterdir()}
    sources = (ROOT / "petsc_kktpc" / "runtime").glob("*.[ch]")
    others = {"petsc_kktpc/py.typed", *(str(path.relative_to(ROOT)) for path in sources)}
    assert options and shipped == modules | options | others | ({LIBRARY} if compiled else set())

    site = tmp_path / "site"
    pip = [sys.executable, "-m", "pip", "install", "--no-deps", "--no-index", "--no-compile"]
    installed = run([*pip, "--target", site, wheel_file], cwd=tmp_path)
    assert installed.returncode == 0, installed.stderr
    # The checkout is importable too, so the paths that are printed must be the wheel's.
    environment = {"PYTHONPATH": str(site), "KKTPC_KERNELS": ""}
    done = run([site / "bin" / "kktpc", "doctor"], cwd=tmp_path, env=environment)
    assert done.returncode == 0, done.stdout + done.stderr
    assert f" in {site / 'petsc_kktpc'}\n" in done.stdout
    assert str(site / "petsc_kktpc" / "options") in done.stdout
    assert f"compiled loop  {'yes' if compiled else 'no'}" in done.stdout


@pytest.mark.parametrize("compiler", [pytest.param("cc", marks=needs_compiler), "false"])
def test_an_editable_install_compiles_in_the_checkout(source, tmp_path, compiler):
    pytest.importorskip("editables")
    code = f"import hatchling.build; hatchling.build.build_editable({str(tmp_path)!r})"
    built = run([sys.executable, "-c", code], cwd=source, env={"CC": compiler})
    assert built.returncode == 0, built.stderr
    assert (source / LIBRARY).exists() == (compiler == "cc")
