"""The memory for a factor is the process's own: under mock cgroups, and under real rlimits."""

import os
import resource
import sys

import pytest
from support import HAS_MUMPS, ROOT, run

from petsc_kktpc import LimitError, memory
from petsc_kktpc.limits import check_factor_memory, factor_memory

MIB = 2**20
MACHINE = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
V1_UNLIMITED = 9223372036854771712


@pytest.fixture
def system(tmp_path, monkeypatch):
    """Lays out /proc/self and a cgroup file system, whose mount point holds a space."""
    monkeypatch.setattr(memory, "PROC", tmp_path)
    monkeypatch.delenv("KKTPC_MAX_FACTOR_BYTES", raising=False)

    def lay_out(version=2, own="/", root="/", groups=None, rlimits=None):
        unlimited = resource.RLIM_INFINITY
        monkeypatch.setattr(resource, "getrlimit", lambda k: [(rlimits or {}).get(k, unlimited)])
        kind, line = (
            ("cgroup2 none rw", "0:") if version == 2 else ("cgroup x rw,memory", "4:memory")
        )
        (tmp_path / "cgroup").write_text(f"5:cpu,cpuacct:/other\n{line}:{own}\n")
        (tmp_path / "status").write_text(
            "Name:\tpython\nVmSize:\t 409600 kB\nVmData:\t 102400 kB\n"
        )
        (tmp_path / "mountinfo").write_text(
            f"35 27 0:32 / {tmp_path}/cpu rw - cgroup cgroup rw,cpu,cpuacct\n"
            f"36 27 0:33 {root} {tmp_path}/c\\040g rw,nosuid shared:9 - {kind}\n"
        )
        for group, files in (groups or {}).items():
            (folder := tmp_path / "c g" / group).mkdir(parents=True, exist_ok=True)
            for name, text in files.items():
                (folder / f"memory.{name}").write_text(f"{text}\n")

    return lay_out


def v2(most, used=0, stat=""):
    return {"max": most, "high": "max", "current": used, "stat": stat}


def v1(most, used=0, stat=""):
    return {"limit_in_bytes": most, "usage_in_bytes": used, "stat": stat}


CACHE = f"file {400 * MIB}\nshmem {100 * MIB}\nactive_file {100 * MIB}\ninactive_file {200 * MIB}"
V1_CACHE = f"inactive_file 0\ntotal_active_file {100 * MIB}\ntotal_inactive_file {200 * MIB}"
HIDDEN = f"hierarchical_memory_limit {512 * MIB}"
WITH_512_MIB_LEFT = {
    "own group": (2, "/a/b", "/", {"a": v2("max"), "a/b": v2(600 * MIB, 88 * MIB)}),
    "ancestor": (2, "/job/step/task", "/", {"job": v2(512 * MIB), "job/step/task": v2("max")}),
    "fuller ancestor": (2, "/a/b", "/", {"a": v2(900 * MIB, 388 * MIB), "a/b": v2(700 * MIB)}),
    "page cache": (2, "/a", "/", {"a": v2(712 * MIB, 500 * MIB, CACHE)}),
    "throttled": (2, "/a", "/", {"a": v2("max") | {"high": 512 * MIB}}),
    "namespace": (2, "/", "/", {"": v2(512 * MIB)}),
    "outside the namespace": (2, "/../a", "/", {"": v2(512 * MIB), "../a": v2(MIB)}),
    "path not there": (2, "/kubepods/pod", "/", {"": v2(512 * MIB)}),
    "v1 ancestor": (1, "/slurm/job", "/", {"slurm": v1(512 * MIB), "slurm/job": v1(V1_UNLIMITED)}),
    "v1 page cache": (1, "/a", "/", {"a": v1(712 * MIB, 500 * MIB, V1_CACHE)}),
    "v1 docker": (1, "/docker/c/sub", "/docker/c", {"": v1(900 * MIB), "sub": v1(512 * MIB)}),
    "v1 other root": (1, "/", "/docker/c", {"": v1(512 * MIB)}),
    "v1 hidden ancestor": (1, "/pod/c", "/pod/c", {"": v1(V1_UNLIMITED, 0, HIDDEN)}),
}


@pytest.mark.parametrize("case", WITH_512_MIB_LEFT)
def test_the_ranks_share_what_is_left_in_the_tightest_cgroup(system, case):
    system(*WITH_512_MIB_LEFT[case])
    assert (factor_memory(1), factor_memory(4)) == (512 * MIB, 128 * MIB)


@pytest.mark.parametrize("group", [v2("max"), v2("nonsense"), v2(2 * MACHINE), {}])
def test_with_no_limit_it_is_the_machines(system, group):
    system(groups={"": group})
    assert factor_memory(2) == MACHINE // 2


def test_a_system_without_proc(system, tmp_path, monkeypatch):
    system()
    monkeypatch.setattr(memory, "PROC", tmp_path / "absent")
    assert factor_memory(1) == MACHINE


@pytest.mark.parametrize(("kind", "held"), [(resource.RLIMIT_AS, 400), (resource.RLIMIT_DATA, 100)])
def test_an_rlimit_is_each_ranks_own(system, kind, held):
    system(rlimits={kind: (held + 640) * MIB})
    assert factor_memory(1) == factor_memory(2) == 256 * MIB
    check_factor_memory(639 * MIB)
    with pytest.raises(LimitError, match="KKTPC_MAX_FACTOR_BYTES"):
        check_factor_memory(641 * MIB)


def test_small_differences_in_use_change_nothing(system):
    answers = set()
    for used in range(100, 110):
        system(groups={"": v2(900 * MIB, used * MIB)})
        answers.add(factor_memory(1))
    assert answers == {768 * MIB}


def test_a_full_group_still_allows_a_tiny_factor_and_the_variable_wins(system, monkeypatch):
    system(groups={"": v2(512 * MIB, 513 * MIB)})
    assert MIB < factor_memory(1) < 32 * MIB
    monkeypatch.setenv("KKTPC_MAX_FACTOR_BYTES", "1e12")
    assert factor_memory(4) == 10**12


UNDER_A_LIMIT = """
import re, resource, sys
import numpy as np, scipy.sparse as sp
from support import error_text, make_solver, solve, to_mat

line = sp.diags([-1.0, 2, -1], [-1, 0, 1], (32, 32))
H = sp.kronsum(sp.kronsum(line, line), line) - 0.17 * sp.eye(32**3)  # indefinite, so slow
A = sp.eye(32**3, format="csr")[::997]
K = sp.bmat([[H, A.T], [A, None]], format="csr")
b, mat = K @ np.random.default_rng(0).normal(size=K.shape[0]), to_mat(K)
for _ in range(2):  # both BLAS libraries take their buffers, so that none can hang for lack of one
    np.ones((300, 300)) @ np.ones((300, 300))
    solve(make_solver(to_mat(K[:3000, :3000]), "AutoPC", "fgmres", prefix="warm_"), b[:3000])
held = int(re.search(r"VmSize:\\s+(\\d+)", open("/proc/self/status").read())[1]) * 1024
resource.setrlimit(resource.RLIMIT_AS, (held + 110 * 2**20, resource.RLIM_INFINITY))

solver = make_solver(mat, "AutoPC", "fgmres", "-ksp_rtol 1e-8 -ksp_gmres_restart 60")
x = solve(solver, b)
print(solver.getConvergedReason(), np.linalg.norm(K @ x - b) / np.linalg.norm(b))
solver.destroy()
try:
    solve(make_solver(mat, "AutoPC", "fgmres", "-pc_kkt_strategy direct"), b)
except Exception as error:
    print(error_text(error))
"""


@pytest.mark.skipif(sys.platform != "linux" or not HAS_MUMPS, reason="needs /proc and MUMPS")
def test_autopc_iterates_where_ulimit_leaves_no_room_for_the_factor():
    done = run([sys.executable, "-c", UNDER_A_LIMIT], timeout=60, cwd=ROOT / "tests")
    assert done.returncode == 0, done.stderr
    reason, residual, *failure_of_the_factor = done.stdout.split()
    assert int(reason) > 0 and float(residual) < 2e-8
    assert "memory" in failure_of_the_factor
