"""The numeric variables of a MATLAB file."""

import io
from typing import Any

import scipy.io

from ..errors import FileFormatError


def is_matlab(head: bytes) -> bool:
    return head.startswith(b"MATLAB") or head[124:128] in (b"\0\1IM", b"\1\0MI")


def load_variables(content: bytes) -> dict[str, Any]:
    try:
        variables = scipy.io.loadmat(io.BytesIO(content))
    except Exception as error:  # SciPy has no error class of its own for a damaged file
        raise FileFormatError(f"the MATLAB file is damaged: {error}") from None
    return {name: value for name, value in variables.items() if not name.startswith("__")}
