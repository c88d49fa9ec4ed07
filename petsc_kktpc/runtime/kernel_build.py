"""Compile the C files of this folder. Run as a script, this brings a checkout's library up to date.

hatch_build.py and scripts/run load this file by its path, so it uses the standard library alone.
"""

import hashlib
import os
import shlex
import subprocess
import sys
import tempfile
from pathlib import Path

FOLDER = Path(__file__).parent
FLAGS = ("-O3", "-shared", "-fPIC")  # -O3 vectorises; -march=native would tie a wheel to one CPU
DIGEST_LENGTH = 16  # 64 bits tell the versions of the source apart
LIBRARIES = "kernels-*.so"  # the hyphen keeps Python from importing one in place of kernels.py


def library_path() -> Path:
    """The name holds a digest of the source, so that a stale library is never found."""
    texts = [path.read_bytes() for path in sorted(FOLDER.glob("*.[ch]"))]
    digest = hashlib.sha256(b"".join(texts) + " ".join(FLAGS).encode()).hexdigest()
    return FOLDER / LIBRARIES.replace("*", digest[:DIGEST_LENGTH])


def _words(variable: str) -> list[str]:
    return shlex.split(os.environ.get(variable, ""))


def compile_to(target: Path) -> bool:
    """Whether that worked. A failure is only printed, because the package works without."""
    try:
        # The ranks of one job may all be here, so none must see half a file.
        with tempfile.TemporaryDirectory(prefix="kernels-", dir=target.parent) as folder:
            built = Path(folder, target.name)
            command = [*(_words("CC") or ["cc"]), *_words("CFLAGS"), *FLAGS]
            command += [*map(str, sorted(FOLDER.glob("*.c"))), *_words("LDFLAGS"), "-o", str(built)]
            subprocess.run(command, check=True, stdin=subprocess.DEVNULL, stdout=sys.stderr)
            built.replace(target)
    except (OSError, ValueError, subprocess.CalledProcessError) as error:
        print(f"petsc-kktpc: the C kernels were not compiled: {error}", file=sys.stderr)
        return False
    return True


def update_in_place() -> bool:
    """Whether a current library now lies beside the source."""
    current = library_path()
    if current.exists():
        return True
    if not compile_to(current):
        return False
    for stale in set(FOLDER.glob(LIBRARIES)) - {current}:
        stale.unlink(missing_ok=True)
    return True


if __name__ == "__main__":
    sys.exit(0 if update_in_place() else 1)
