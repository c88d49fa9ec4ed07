"""What an LP file states, and the Problem that this amounts to."""

from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ...qp.data.problem import Problem
from ..common.discrete import refuse_or_relax
from ..common.entries import Entries
from ..notes import Notes
from .stand_ins import without_stand_ins


@dataclass
class Model:
    """Rows and columns are numbered as they appear. The dictionaries hold only what was given."""

    name: str = ""
    maximize: bool = False
    columns: dict[str, int] = field(default_factory=dict)
    costs: Entries = field(default_factory=Entries)
    constant: float = 0.0
    hessian: Entries = field(default_factory=Entries)  # the terms of [ ] / 2, as a lower triangle
    row_names: list[str] = field(default_factory=list)
    matrix: Entries = field(default_factory=Entries)
    l: list[float] = field(default_factory=list)
    u: list[float] = field(default_factory=list)
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    negative_upper_lines: dict[int, int] = field(default_factory=dict)
    binary: list[int] = field(default_factory=list)
    first_discrete: tuple[str, int] | None = None  # a description, and its line
    notes: Notes = field(default_factory=Notes)


def to_problem(model: Model, relax: bool) -> Problem:
    refuse_or_relax(model.first_discrete, relax, model.notes)
    n, sign = len(model.columns), -1.0 if model.maximize else 1.0
    terms = model.hessian.summed((n, n), Notes())  # x * y beside y * x is no ambiguity
    below = sp.tril(terms, -1) / 2
    problem = Problem(
        sign * (below + below.T + sp.triu(terms)),
        sign * model.costs.summed((1, n), model.notes).toarray().ravel(),
        model.matrix.summed((len(model.row_names), n), model.notes),
        model.l,
        model.u,
        *_variable_bounds(model),
        constant=0.0 + sign * model.constant,
        maximize=model.maximize,
        name=model.name,
        row_names=model.row_names,
        column_names=list(model.columns),
    )
    return without_stand_ins(problem)


def _variable_bounds(model: Model) -> tuple[np.ndarray, np.ndarray]:
    lb, ub = np.zeros(len(model.columns)), np.full(len(model.columns), np.inf)
    lb[list(model.lower)] = list(model.lower.values())
    ub[list(model.upper)] = list(model.upper.values())
    for j, line in model.negative_upper_lines.items():
        if j not in model.lower and ub[j] < 0:
            remark = "the upper bound is negative, and the lower bound stays at its default of 0"
            model.notes.add("negative upper", line, remark)
    lb[model.binary] = np.maximum(lb[model.binary], 0)
    ub[model.binary] = np.minimum(ub[model.binary], 1)
    return lb, ub
