"""Compile kernels.c. Run as a script, this brings a checkout's library up to date.

hatch_build.py and scripts/run load this file by its path, so it uses the standard library alone.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

SOURCE = Path(__file__).with_name("kernels.c")
FLAGS = ("-O3", "-shared", "-fPIC")  # -O3 vectorises; -march=native would tie a wheel to one CPU
DIGEST_LENGTH = 16  # 64 bits tell the versions of one file apart
LIBRARIES = "kernels-*.so"  # the hyphen keeps Python from importing one in place of kernels.py


def library_path() -> Path:
    """The name holds a digest of the source, so that a stale library is never found."""
    digest = hashlib.sha256(SOURCE.read_bytes() + " ".join(FLAGS).encode()).hexdigest()
    return SOURCE.with_name(LIBRARIES.replace("*", digest[:DIGEST_LENGTH]))


def _words(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""))


def compile_to(target: Path) -> bool:
    """Whether that worked. A failure is only printed, because SciPy can do the work."""
    try:
        # The ranks of one job may all be here, so none must see half a file.
        with tempfile.TemporaryDirectory(prefix="kernels-", dir=target.parent) as folder:
            built = Path(folder, target.name)
            command = [*(_words("CC") or ["cc"]), *_words("CFLAGS"), *FLAGS, str(SOURCE)]
            command += [*_words("LDFLAGS"), "-o", str(built)]
            subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=sys.stderr)
            built.replace(target)
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        print(f"petsc-kktpc: SciPy will do the work of {SOURCE.name}: {error}", file=sys.stderr)
        return False
    return True


def update_in_place() -> bool:
    """Whether a current library now lies beside the source."""
    current = library_path()
    if current.exists():
        return True
    if not compile_to(current):
        return False
    for stale in set(SOURCE.parent.glob(LIBRARIES)) - {current}:
        stale.unlink(missing_ok=True)
    return True


if __name__ == "__main__":
    sys.exit(0 if update_in_place() else 1)
