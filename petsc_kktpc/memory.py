"""How much more memory this process may take: the machine's, its cgroups' and its rlimits."""

import os
import re
import resource
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

PROC = Path("/proc/self")
# What is left under a limit differs a little from run to run. Rounding it down to so many binary
# digits, by at most an eighth, lets the choices that depend on it repeat.
SIGNIFICANT_BITS = 4
# Bytes. So little is found among what the heap has freed, even if a limit seems to be reached.
ALWAYS_LEFT = 2**24
# Each rlimit, with the line of /proc/self/status that counts against it.
RLIMITS = {resource.RLIMIT_AS: "VmSize", resource.RLIMIT_DATA: "VmData"}
# Bytes that OpenBLAS maps at its first large product. If it cannot, it tries again for ever.
BLAS_BUFFER = 2**27
# An rlimit also counts pages that are never touched, and MUMPS maps twice what it expects to need.
MAPPED_PER_USED = 2


class _Controller(NamedTuple):
    """The names that a version of cgroups uses."""

    limits: tuple[str, ...]
    usage: str
    reclaimable: tuple[str, ...]  # lines of memory.stat


_V1 = _Controller(
    ("memory.limit_in_bytes",),
    "memory.usage_in_bytes",
    ("total_active_file", "total_inactive_file"),
)
_V2 = _Controller(
    ("memory.max", "memory.high"),  # past the second, the kernel all but stops the group
    "memory.current",
    ("active_file", "inactive_file", "slab_reclaimable"),
)


def usable_memory(ranks_on_node: int) -> int:
    """The bytes to plan with. Ranks share the machine and the cgroups, but not their rlimits."""
    machine = _machine_memory()
    shared = [left // ranks_on_node for left in _left_in_cgroups(machine)]
    own = [(left - BLAS_BUFFER) // MAPPED_PER_USED for left in _left_under_rlimits()]
    return min([machine // ranks_on_node, *map(_rounded, shared + own)])


def utmost_memory() -> int:
    """The bytes past which there is no hope, even with no other rank and no overhead."""
    machine = _machine_memory()
    return max(min([machine, *_left_in_cgroups(machine), *_left_under_rlimits()]), ALWAYS_LEFT)


def _machine_memory() -> int:
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def _rounded(left: int) -> int:
    left = max(left, ALWAYS_LEFT)
    dropped = left.bit_length() - SIGNIFICANT_BITS
    return left >> dropped << dropped


def _left_under_rlimits() -> Iterator[int]:
    for kind, line in RLIMITS.items():
        most = resource.getrlimit(kind)[0]
        if most != resource.RLIM_INFINITY:
            yield most - 1024 * _counters(PROC / "status").get(line, 0)


def _left_in_cgroups(machine: int) -> Iterator[int]:
    """For each group that allows less than the machine has."""
    for folder, names, is_top in _cgroups(PROC):
        most = min(_number(folder / name, machine) for name in names.limits)
        if is_top and names is _V1:  # it knows the limits of ancestors that a container hides
            stat = _counters(folder / "memory.stat")
            most = min(most, stat.get("hierarchical_memory_limit", most))
        if most < machine:
            stat = _counters(folder / "memory.stat")
            reclaimable = sum(stat.get(line, 0) for line in names.reclaimable)
            yield most - max(_number(folder / names.usage, 0) - reclaimable, 0)


@cache
def _cgroups(proc: Path) -> list[tuple[Path, _Controller, bool]]:
    """The folders of this process's memory cgroup and its ancestors, and which is the topmost."""
    own = {}
    for controllers, path in re.findall(r"^\d+:([^:\n]*):(.*)$", _text(proc / "cgroup"), re.M):
        if not controllers or "memory" in controllers.split(","):
            own[_V1 if controllers else _V2] = PurePosixPath(path)
    groups = []
    for names, root, top in _mounts(proc):
        if names in own:
            # A container may mount its own group, under a name that it does not tell.
            is_visible = own[names].is_relative_to(root) and ".." not in own[names].parts
            below = own[names].relative_to(root) if is_visible else PurePosixPath()
            groups += [(Path(top, part), names, not part.parts) for part in (below, *below.parents)]
    return groups


def _mounts(proc: Path) -> Iterator[tuple[_Controller, str, str]]:
    """For each mount that may hold memory cgroups: the group at its top, and where that is."""
    pattern = r"^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S* (\S+)$"
    for root, top, kind, options in re.findall(pattern, _text(proc / "mountinfo"), re.M):
        if kind == "cgroup2" or "memory" in options.split(","):
            yield _V2 if kind == "cgroup2" else _V1, _unescaped(root), _unescaped(top)


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda octal: chr(int(octal[1], 8)), path)


def _text(path: Path) -> str:
    """Empty where the system has no such file, or hides it."""
    try:
        return os.fsdecode(path.read_bytes())
    except OSError:
        return ""


def _number(path: Path, default: int) -> int:
    text = _text(path).strip()
    return int(text) if text.isdecimal() else default


def _counters(path: Path) -> dict[str, int]:
    return {name: int(n) for name, n in re.findall(r"^(\w+):?[ \t]+(\d+)", _text(path), re.M)}
