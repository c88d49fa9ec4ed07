"""Read and write problems and linear systems."""

from ..qp.data.part import ProblemPart
from .common.atomic import atomic_output, check_writable
from .notes import FileFormatWarning
from .parts import read_part
from .problems import read_problem, write_problem
from .systems import LinearSystem, read_system

__all__ = [
    "FileFormatWarning",
    "LinearSystem",
    "ProblemPart",
    "atomic_output",
    "check_writable",
    "read_part",
    "read_problem",
    "read_system",
    "write_problem",
]
