"""Show errors to the user of a C program, to whom PETSc 3.18 gives only an error code."""

import sys
from collections.abc import Callable
from functools import wraps
from typing import Any


def announces_errors(hook: Callable[..., None]) -> Callable[..., None]:
    @wraps(hook)
    def announcing(*arguments: Any) -> None:
        try:
            hook(*arguments)
        except Exception as error:
            if sys._getframe().f_back is None:  # no Python caller will see it
                print(f"petsc_kktpc: {type(error).__name__}: {error}", file=sys.stderr, flush=True)
            raise

    return announcing
