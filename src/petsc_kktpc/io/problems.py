"""Read a problem in whichever format the file has."""

from pathlib import Path

from ..qp.problem import Problem
from .mat_problem import problem_from_variables
from .matlab import load_variables
from .streams import FilePath, open_source


def read_problem(path: FilePath, *, relax: bool = False) -> Problem:
    """Read a QP or LP from a MATLAB file."""
    with open_source(path) as source:
        return problem_from_variables(load_variables(source.read()), Path(path).stem)
