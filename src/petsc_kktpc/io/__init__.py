"""Read and write problems and linear systems."""

from .atomic import atomic_output, check_writable
from .problems import read_problem

__all__ = ["atomic_output", "check_writable", "read_problem"]
