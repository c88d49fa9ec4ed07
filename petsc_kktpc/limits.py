"""Limits on size, far above real use, so that a hopeless input is refused quickly."""

import os

from .errors import InputError, LimitError
from .memory import usable_memory, utmost_memory

DEFAULTS = {
    "KKTPC_MAX_FILE_BYTES": 16 * 2**30,  # after decompression
    "KKTPC_MAX_DIMENSION": 500_000_000,  # rows, or columns
}


def limit(name: str, default: int | None = None) -> int:
    """The limit of that name, which an environment variable of the same name overrides."""
    text = os.environ.get(name)
    if text is None:
        return DEFAULTS[name] if default is None else default
    try:
        return int(float(text))
    except (ValueError, OverflowError):
        raise InputError(f"{name} must be a number, not {text!r}") from None


def check_dimension(size: int, what: str) -> None:
    most = limit("KKTPC_MAX_DIMENSION")
    if size > most:
        raise LimitError(f"{what} is {size}, past the limit of {most} (KKTPC_MAX_DIMENSION)")


def factor_memory(ranks_on_node: int = 1) -> int:
    """The bytes that a factor may take on one rank. Ranks may differ, so take their least."""
    return limit("KKTPC_MAX_FACTOR_BYTES", usable_memory(ranks_on_node))


def check_factor_memory(predicted_bytes: float) -> None:
    most = limit("KKTPC_MAX_FACTOR_BYTES", utmost_memory())
    if predicted_bytes > most:
        raise LimitError(
            f"the factor is predicted to take {predicted_bytes / 1e9:.3g} GB a rank, past the "
            f"limit of {most / 1e9:.3g} GB (KKTPC_MAX_FACTOR_BYTES; by default, the memory that "
            "this process may still take)"
        )
