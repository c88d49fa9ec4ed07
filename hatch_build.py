"""Hatchling's hook for the C kernels. If they do not compile, the wheel is pure and works."""

import runpy
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

RUNTIME = "petsc_kktpc/runtime"


def _platform() -> str:
    """Never manylinux or musllinux, which promise what only auditwheel can check."""
    return next(tag for tag in platform_tags() if not tag.startswith(("manylinux", "musllinux")))


class KernelHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        builder = runpy.run_path(str(Path(self.root, RUNTIME, "kernel_build.py")))
        self._folder = tempfile.TemporaryDirectory()
        if version == "editable":
            builder["update_in_place"]()
            return
        library = Path(self._folder.name, builder["library_path"]().name)
        if builder["compile_to"](library):
            build_data["force_include"][str(library)] = f"{RUNTIME}/{library.name}"
            build_data["pure_python"] = False
            build_data["tag"] = f"py3-none-{_platform()}"  # ctypes needs no particular Python

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._folder.cleanup()
