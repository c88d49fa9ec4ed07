"""What an MPS file states, and the Problem that this amounts to."""

from dataclasses import dataclass, field
from decimal import Decimal

import numpy as np
import scipy.sparse as sp

from ...errors import FileFormatError
from ...qp.data.problem import Problem
from ...qp.data.validation import ASYMMETRY
from ..common.discrete import refuse_or_relax
from ..common.entries import Entries
from ..common.text import shown
from ..notes import Notes
from .ranges import far_end


@dataclass
class Model:
    """Rows and columns are numbered as they appear. The dictionaries hold only what was given."""

    name: str = ""
    maximize: bool = False
    by_glpk: bool = False
    objective_name: tuple[str, int] | None = None  # with its line
    rows: dict[str, int] = field(default_factory=dict)
    row_types: list[str] = field(default_factory=list)
    free_row_lines: dict[int, int] = field(default_factory=dict)
    columns: dict[str, int] = field(default_factory=dict)
    matrix: Entries = field(default_factory=Entries)
    rhs: dict[int, float] = field(default_factory=dict)
    free_rhs_lines: dict[int, int] = field(default_factory=dict)
    ranges: dict[int, tuple[Decimal, int]] = field(default_factory=dict)  # with their lines
    lower: dict[int, float] = field(default_factory=dict)
    upper: dict[int, float] = field(default_factory=dict)
    negative_upper_lines: dict[int, int] = field(default_factory=dict)
    marked_integer_lines: dict[int, int] = field(default_factory=dict)
    semicontinuous: set[int] = field(default_factory=set)
    first_discrete: tuple[str, int] | None = None  # a description, and its line
    hessians: dict[str, Entries] = field(default_factory=dict)  # by the section's keyword
    hessian_row_lines: dict[str, int] = field(default_factory=dict)
    notes: Notes = field(default_factory=Notes)


def to_problem(model: Model, relax: bool) -> Problem:
    refuse_or_relax(model.first_discrete, relax, model.notes)
    n = len(model.columns)
    matrix = model.matrix.summed((len(model.rows), n), model.notes)
    objective = _objective_row(model)
    q = np.zeros(n) if objective < 0 else matrix[objective].toarray().ravel()
    types = np.array(model.row_types, dtype="U1")
    kept = types != "N"
    l, u = _row_bounds(model, types)
    sign = -1.0 if model.maximize else 1.0
    return Problem(
        sign * _hessian(model),
        sign * q,
        matrix[np.flatnonzero(kept)],
        l[kept],
        u[kept],
        *_variable_bounds(model),
        constant=0.0 + sign * _constant(model, objective),
        maximize=model.maximize,
        name=model.name,
        row_names=[name for name, keep in zip(model.rows, kept, strict=True) if keep],
        column_names=list(model.columns),
    )


def _objective_row(model: Model) -> int:
    """The row that OBJNAME picks, else the first N row, else -1."""
    objective = next(iter(model.free_row_lines), -1)
    if model.objective_name:
        name, line = model.objective_name
        objective = model.rows.get(name, -1)
        if objective not in model.free_row_lines:
            raise FileFormatError(f"line {line}: OBJNAME {shown(name)} is not a row of type N")
    for row, line in model.free_row_lines.items():
        if row != objective:
            model.notes.add("free row", line, "N rows other than the objective are dropped")
    for name, line in model.hessian_row_lines.items():
        if model.rows.get(name) != objective:
            raise FileFormatError(
                f"line {line}: {shown(name)} is not the objective row, and quadratic "
                "constraints are not supported"
            )
    return objective


def _constant(model: Model, objective: int) -> float:
    value = model.rhs.get(objective, 0.0)
    if not (model.by_glpk and value):
        return -value
    remark = (
        f"GLPK wrote this file, so the objective's constant is its RHS, {value:g}; "
        "most other programs take the opposite sign"
    )
    model.notes.add("constant", model.free_rhs_lines[objective], remark)
    return value


def _filled(size: int, default: float, given: dict[int, float]) -> np.ndarray:
    vector = np.full(size, default)
    vector[list(given)] = list(given.values())
    return vector


def _row_bounds(model: Model, types: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    rhs = _filled(types.size, 0.0, model.rhs)
    l, u = np.where(types == "L", -np.inf, rhs), np.where(types == "G", np.inf, rhs)
    for row, (width, line) in model.ranges.items():
        start = model.rhs.get(row, 0.0)
        if types[row] == "N":
            model.notes.add("free range", line, "a range on an N row is ignored")
        elif np.isinf(start):
            raise FileFormatError(f"line {line}: a row with an infinite RHS cannot have a range")
        elif types[row] == "G" or (types[row] == "E" and width > 0):
            u[row] = far_end(start, width.copy_abs())
        else:
            l[row] = far_end(start, width.copy_abs().copy_negate())
    return l, u


def _variable_bounds(model: Model) -> tuple[np.ndarray, np.ndarray]:
    n = len(model.columns)
    lb, ub = _filled(n, 0.0, model.lower), _filled(n, np.inf, model.upper)
    for j, line in model.negative_upper_lines.items():
        if j not in model.lower and ub[j] < 0:
            lb[j] = -np.inf
            remark = "a negative upper bound with no lower bound makes the lower bound -inf, not 0"
            model.notes.add("negative upper", line, remark)
    for j, line in model.marked_integer_lines.items():
        if j not in model.lower and j not in model.upper:
            ub[j] = 1
            model.notes.add("binary", line, "an integer variable with no bounds lies in [0, 1]")
    for j in model.semicontinuous:
        lb[j], ub[j] = min(lb[j], 0), max(ub[j], 0)
    return lb, ub


def _hessian(model: Model) -> sp.csr_matrix:
    """The sum of the quadratic sections, each read by its own rule."""
    n = len(model.columns)
    total = sp.csr_matrix((n, n))
    for section, entries in model.hessians.items():
        part = _symmetric(model, section, entries)
        if (shared := (total != 0).multiply(part != 0)).nnz:
            line = entries.line_of(*(int(index[0]) for index in shared.nonzero()))
            remark = f"{section} repeats an entry of another section; the two add up"
            model.notes.add("two sections", line, remark)
        total = total + part
    return total


def _symmetric(model: Model, section: str, entries: Entries) -> sp.csr_matrix:
    n = len(model.columns)
    Q = entries.summed((n, n), model.notes)
    below, above = sp.tril(Q, -1, "csr"), sp.triu(Q, 1).T.tocsr()
    unequal = abs(below - above) > ASYMMETRY * (abs(below) + abs(above))
    if section == "QMATRIX" and unequal.nnz:
        i, j = (int(index[0]) for index in unequal.nonzero())
        names = list(model.columns)
        raise FileFormatError(
            f"line {entries.line_of(i, j)}: QMATRIX must be symmetric, but has {Q[i, j]:g} "
            f"at ({names[i]}, {names[j]}) and {Q[j, i]:g} at ({names[j]}, {names[i]}); "
            "one triangle belongs under QUADOBJ"
        )
    mirrored = (below != 0).multiply(above != 0)
    if section != "QMATRIX" and mirrored.nnz:
        line = entries.line_of(*(int(index[0]) for index in mirrored.nonzero()))
        if unequal.nnz:
            remark = f"{section} has both (i, j) and (j, i); the two add up"
        else:
            remark = f"{section} lists both triangles in full, so it is read as a QMATRIX"
        model.notes.add("mirror", line, remark)
    triangle = below + above if unequal.nnz else below + (above - below) / 2
    return sp.csr_matrix(triangle + triangle.T + (Q - sp.tril(Q, -1) - sp.triu(Q, 1)))
