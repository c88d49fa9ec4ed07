"""Write a file whole or not at all."""

import os
import secrets
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ...errors import InputError
from .streams import FilePath

_DESCRIPTORS = {"/dev/stdout": 1, "/dev/fd/1": 1, "/dev/stderr": 2, "/dev/fd/2": 2}


def check_writable(path: FilePath) -> None:
    """Fail now if `atomic_output(path)` would fail later.

    Parameters
    ----------
    path : str or path-like
        The file to be written. It is neither made nor changed.

    Raises
    ------
    InputError
        If it cannot be written.

    Examples
    --------
    >>> from petsc_kktpc.io import check_writable
    >>> check_writable("result.json")
    """
    name = os.fspath(path)
    if not name:
        raise InputError("the name of the output file is empty")
    with _reporting(name):
        if os.path.isdir(name) or name.endswith(os.sep):
            raise InputError(f"{name}: cannot be written: it names a folder")
        if name in _DESCRIPTORS:
            return
        if os.path.exists(name) and not os.access(name, os.W_OK):
            raise InputError(f"{name}: cannot be written: the file is read-only")
        if not _is_stream(name):
            _create_beside(name).unlink()


@contextmanager
def atomic_output(path: FilePath) -> Iterator[Path]:
    """Write a file whole or not at all, as a context manager.

    A symbolic link is followed, and an existing file keeps its permissions. A pipe or a device,
    such as /dev/stdout, cannot be replaced: it is sent the finished content.

    Parameters
    ----------
    path : str or path-like
        The file to be written.

    Yields
    ------
    Path
        A temporary file with the same suffixes, which becomes `path` if the block succeeds.

    Raises
    ------
    InputError
        If the file cannot be written.

    Examples
    --------
    >>> from petsc_kktpc.io import atomic_output
    >>> with atomic_output("note.txt") as temporary:
    ...     temporary.write_text("done")
    4
    """
    check_writable(path)
    name = os.fspath(path)
    with _reporting(name):
        if _is_stream(name):
            with tempfile.TemporaryDirectory() as folder:
                temporary = Path(folder, Path(name).name)
                temporary.touch()
                yield temporary
                _send(temporary, name)
            return
        temporary = _create_beside(name)
        try:
            if os.path.exists(name):
                shutil.copymode(name, temporary)
            yield temporary
            with temporary.open("rb") as file:
                os.fsync(file.fileno())
            temporary.replace(os.path.realpath(name))
        finally:
            temporary.unlink(missing_ok=True)


@contextmanager
def _reporting(name: str) -> Iterator[None]:
    try:
        yield
    except BrokenPipeError:  # the reader has left, which is no fault of the input
        raise
    except OSError as error:
        raise InputError(f"{name}: cannot be written: {error.strerror or error}") from None


def _is_stream(name: str) -> bool:
    return name in _DESCRIPTORS or (os.path.exists(name) and not os.path.isfile(name))


def _create_beside(name: str) -> Path:
    folder = Path(os.path.realpath(name)).parent
    if not folder.is_dir():
        raise InputError(f"{name}: cannot be written: there is no folder {folder}")
    temporary = folder / f".kktpc-{secrets.token_hex(6)}{''.join(Path(name).suffixes[-2:])}"
    temporary.touch(exist_ok=False)  # unlike mkstemp, this leaves the permissions to the umask
    return temporary


def _send(temporary: Path, name: str) -> None:
    # Opening /dev/stdout by name would truncate a file that the output is redirected to.
    sys.stdout.flush()
    sys.stderr.flush()
    target = os.dup(_DESCRIPTORS[name]) if name in _DESCRIPTORS else name
    with open(target, "wb") as stream, temporary.open("rb") as content:
        shutil.copyfileobj(content, stream)
