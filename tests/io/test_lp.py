import gzip
import random

import numpy as np
import pytest
import scipy.sparse as sp

from petsc_kktpc import FileFormatError, InputError, LimitError, Problem
from petsc_kktpc.io import FileFormatWarning, read_problem, write_problem
from petsc_kktpc.io.common import streams

pytestmark = pytest.mark.filterwarnings("error::petsc_kktpc.io.FileFormatWarning")
inf = np.inf

BASE = """\
Minimize
 cost: x - 4 y + [ 2 x ^ 2 + 2 x * y + 3 y ^ 2 ] / 2 - 8
Subject To
 a: 2 x >= 6
 b: -1 <= 3 x + 5 y <= 7
Bounds
 x <= 9
 y free
End
"""
EXPECTED = [[[2, 1], [1, 3]], [[2, 0], [3, 5]], [1, -4], [6, -1], [inf, 7], [0, -inf], [9, inf], -8]
GUROBI = """\
\\ Model demo
\\ LP format - for model browsing. Use MPS format to capture full model detail.
Minimize
  x[0,a-b] - 4 y[1] - 8 Constant + [ 2 x[0,a-b] ^2 + 2 x[0,a-b] * y[1]
   + 3 y[1] ^2 ] / 2
Subject To
 a[0]: 2 x[0,a-b] >= 6
 b: 3 x[0,a-b] + 5 y[1] + Rgb = 7
Bounds
 x[0,a-b] <= 9
 y[1] free
 Rgb <= 8
 Constant = 1
End
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "model"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_problem(path, **options)

    return read


def edited(old, new):
    assert old in BASE
    return BASE.replace(old, new, 1)


def numbers(problem):
    arrays = (problem.P.toarray(), problem.A.toarray(), problem.q)
    arrays += (problem.l, problem.u, problem.lb, problem.ub)
    return [array.tolist() for array in arrays] + [problem.constant]


SPELLINGS = {
    "plain": BASE,
    "Gurobi": GUROBI,
    "CPLEX's range": GUROBI.replace("+ Rgb = 7", "- Rgb = -1"),
    "old Pyomo": edited("- 8", "- 8 ONE_VAR_CONSTANT").replace(
        "Bounds", "c_e_ONE_VAR_CONSTANT:\nONE_VAR_CONSTANT = 1.0\nBounds"
    ),
    "upper case": BASE.upper(),
    "short keywords": edited("Minimize\n", "min").replace("Subject To", "s.t."),
    "colons": edited("Subject To", "such  that:").replace("Bounds", "Bounds:"),
    "no spaces": BASE.replace(" ", "").replace("tT", "t T").replace("free", " free"),
    "a token a line": BASE.replace(":", " :").replace(" ", "\n ").replace("\n To", " To"),
    "no labels": BASE.replace("cost:", "").replace("a:", "").replace("b:", ""),
    "odd labels": BASE.replace("a:", "12:").replace("b:", "flow-in:"),
    "odd names": BASE.replace(" x", " x(-1,'é')").replace(" y", " $y.a/b#{1}"),
    "keywords as names": BASE.replace(" x", " max").replace(" y", " bin").replace("a:", "end:"),
    "relations in labels": BASE.replace("a:", "a_>=_6:").replace("b:", "at_12:30==1:"),
    "differences": edited("x - 4 y", "x-4y").replace("2 x >= 6", "2 x-1 >= 5"),
    "tight labels": BASE.replace("a: ", "c1:").replace("b: ", "c2:"),
    "other relations": edited("2 x >= 6", "6 =< 2 x").replace("x <= 9", "9 > x"),
    "reversed range": edited("-1 <= 3 x + 5 y <= 7", "7 >= 3 x + 5 y => - 1"),
    "constant in a row": edited("2 x >= 6", "2 x - 1 >= 5"),
    "infinities": edited("y free", "-Infinity <= y <= +INF").replace("x >= 6", "x >= 6\\"),
    "huge is infinite": edited("y free", "-1e30 <= y <= 1e+20"),
    "both triangles": edited("2 x * y", "x * y + y * x").replace("x ^ 2", "x * x"),
    "negated brackets": edited("+ [ 2 x ^ 2 + 2 x * y + 3", "- [ -2 x ^ 2 - 2 x * y + -3"),
    "typography": BASE.replace("-", "−").replace("<=", "≤").replace(" ", "\xa0"),
    "empty sections": edited("End", "bin\ngen\nsemi\nsos\nend"),
    "comments": "\\* ROWS *\\\n" + BASE.replace("\n", " \\ End\n\n"),
    "indented": BASE.replace("\n", "\n  "),
    "CR": BASE.replace("\n", "\r"),
    "DOS": BASE.replace("\n", "\r\n") + "\x1a",
    "gzip": gzip.compress(BASE.encode()),
    **{
        name: BASE.replace(" x", " é").encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_problem(read, monkeypatch, spelling):
    monkeypatch.setattr(streams, "CHUNK_BYTES", 13)
    assert numbers(read(SPELLINGS[spelling])) == EXPECTED


@pytest.mark.parametrize(
    "name", ["buy_2031-03-01", "on_11-12-2031", "to_New-York", "at_12:30", "t2031-11-12T10:15:00"]
)
def test_names_with_hyphens_and_colons(read, name):
    with pytest.warns(FileFormatWarning, match=f"line 2: '{name}' is read as one name") as caught:
        problem = read(BASE.replace(" y", f" {name}"))
    assert (numbers(problem), problem.column_names, len(caught)) == (EXPECTED, ["x", name], 1)


def test_dates_are_not_subtracted_even_where_that_would_read(read):
    with pytest.warns(FileFormatWarning, match="one name"):
        problem = read("min\n 3 b_2031-11-12 + b_2031-11-13\nst\n b_2031-11-13 >= 4\nend")
    assert (problem.q.tolist(), problem.constant, problem.l.tolist()) == ([3, 1], 0, [4])


@pytest.mark.parametrize("name", ["inf", "Infinity"])
def test_a_variable_called_inf(read, name):
    assert numbers(read(BASE.replace(" y", f" {name}"))) == EXPECTED
    with pytest.warns(FileFormatWarning, match=f"line 2: '{name}' is read as a variable"):
        assert numbers(read(BASE.replace(" x", f" {name}"))) == EXPECTED


@pytest.mark.parametrize(
    "row, expected",
    [
        ("inf >= 4", ([1, 0], 4, inf)),
        ("- inf >= -4", ([-1, 0], -4, inf)),
        ("4 <= inf", ([1, 0], 4, inf)),
        ("1 <= inf <= 2", ([1, 0], 1, 2)),
        ("inf - x <= inf", ([1, -1], -inf, inf)),
        ("-inf <= x + inf <= 2", ([1, 1], -inf, 2)),
        ("inf >= x >= 2", ([0, 1], 2, inf)),
    ],
)
def test_inf_is_told_from_infinity_by_its_place(read, row, expected):
    problem = read(f"min\n 2 inf + x\nst\n c: {row}\nbounds\n -infinity <= inf <= inf\nend")
    assert (problem.A.toarray()[0].tolist(), *problem.l, *problem.u) == expected
    assert problem.lb.tolist() == [-inf, 0]


def test_names_are_kept(read):
    problem = read(GUROBI)
    assert (problem.name, problem.row_names) == ("demo", ["a[0]", "b"])
    assert problem.column_names == ["x[0,a-b]", "y[1]"]


def test_a_maximised_model_is_negated(read):
    problem = read(edited("Minimize", "MAXIMUM"))
    assert problem.maximize
    assert (problem.P[0, 1], problem.q.tolist(), problem.constant) == (-1, [-1, 4], 8)


def test_a_look_alike_of_a_stand_in_stays(read):
    text = GUROBI.replace("Constant = 1", "Constant <= 1").replace("- 4 y[1]", "- 4 y[1] + Rgb")
    assert read(text).n == 4
    assert read("min\n x\nst\n r_l_a_: x >= 1\n r_u_a_: 2 x <= 4\nend").m == 2


@pytest.mark.parametrize("row", [">= -3", "0 x >= -3", "0 >= -3", "-3 <= 0 <= inf"])
def test_an_empty_row(read, row):
    problem = read(edited("2 x >= 6", row))
    assert (problem.A[0].nnz, problem.l[0], problem.u[0]) == (0, -3, inf)


@pytest.mark.parametrize("section, interval", [("Generals", (-inf, inf)), ("Binaries", (0, 1))])
def test_discrete_variables_are_refused_unless_relaxed(read, section, interval):
    text = edited("End", f"{section}\n y\nEnd")
    with pytest.raises(InputError, match=r"line 10: the variable 'y' is .*--relax"):
        read(text)
    with pytest.warns(FileFormatWarning, match="relaxed"):
        problem = read(text, relax=True)
    assert (problem.lb[1], problem.ub[1]) == interval


@pytest.mark.parametrize(
    "old, new, remark, check",
    [
        ("2 x >=", "2 x + x >=", "4: .* add up", lambda p: p.A[0, 0] == 3),
        ("y free", "x <= 5", "8: .* last value", lambda p: p.ub[0] == 5),
        ("x <= 9", "x <= -9", "7: the upper bound is negative", lambda p: p.lb[0] == 0),
        (" / 2", "", "2: no / 2", lambda p: p.P[0, 0] == 4),
        (">= 6", ">= 6 - y <= 1", "4: .* another row", lambda p: p.m == 3),
        ("Subject", "\\* constant term = 3 *\\\nSubject", "3: GLPK", lambda p: p.constant == -5),
        ("2 x >=", "2 to_New-York >=", "4: .* a difference", lambda p: p.n == 4),
        ("End", "End\nmore", "10: .* ignored", lambda p: numbers(p) == EXPECTED),
    ],
)
def test_warns_where_readers_differ(read, old, new, remark, check):
    with pytest.warns(FileFormatWarning, match=f"model: line {remark}") as caught:
        assert check(read(edited(old, new)))
    assert len(caught) == 1


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("End\n", "", "8: the file ends with no End"),
        ("Minimize", "\\ title\nOptimize", "2: expected Minimize or Maximize"),
        ("Minimize", "Minimize multi-objectives", "1: several objectives"),
        ("- 4 y", "4 y", r"2: expected \+, - or a section"),
        ("- 4 y", "- 4,5 y", "2: '4,5' is not a number; write a decimal point"),
        ("- 4 y", "- 1e999 y", "2: '1e999' is infinite"),
        ("- 4 y", "- y ^ 2", "2: a product belongs"),
        ("- 8", "- inf", "2: the objective has an infinite term"),
        ("2 x >=", "2 x + inf >=", "4: the row 'a' has an infinite term"),
        ("2 x >=", "inf >=", "4: the row 'a' has an infinite term"),
        ("2 x >=", "x + 2031-03-01 >=", "4: '2031-03-01' is not a number"),
        ("2 x >=", "x-y + z_2031-03-01 >=", "4: other names hold hyphens.*'x-y'"),
        ("x <= 9", "x-y <= 9", "7: expected <=, >=, = or free"),
        ("x ^ 2", "x ^ 3", "2: the only power is 2"),
        ("x ^ 2", "x", r"2: expected \^ 2"),
        ("/ 2", "/ 4", "2: the brackets must be divided by 2"),
        ("2 x >= 6", "2 x", "5: expected <=, >= or =, but found 'b:'"),
        (">= 6", ">= y", "4: expected a number, but found 'y'"),
        (">= 6", ">= nan", "4: expected a number"),
        (">= 6", ">= 1e30", "4: no value can meet"),
        (">= 6", ">= \0", "4: found binary data"),
        ("<= 7", ">= 7", "5: a range needs"),
        ("2 x >=", "x + [ x ^ 2 ] >=", "4: quadratic constraints"),
        ("2 x >=", "y = 1 -> x >=", "4: indicator constraints"),
        ("y free", "y", "9: expected <=, >=, = or free"),
        ("End", "Semi-Continuous\n x\nEnd", "9: semi-continuous variables"),
        ("End", "SOS\n s: S1 :: x:1 y:2\nEnd", "9: special ordered sets"),
        ("End", "General Constraints\n g: x = ABS ( y )\nEnd", "9: general constraints"),
    ],
)
def test_a_broken_file_gets_its_line_and_cause(read, old, new, cause):
    with pytest.raises(FileFormatError, match=f"model: line {cause}"):
        read(edited(old, new), relax=True)


def test_limits(read, monkeypatch):
    with pytest.raises(LimitError, match="line 2: longer than"):
        read(gzip.compress(b"min\n" + b"x" * 2**22))
    with pytest.raises(FileFormatError, match="gzip data is truncated"):
        read(SPELLINGS["gzip"][:-4])
    monkeypatch.setenv("KKTPC_MAX_DIMENSION", "1")
    with pytest.raises(LimitError, match=r"model: .*KKTPC_MAX_DIMENSION"):
        read(BASE)


def test_names_that_would_not_read_back_are_mended(tmp_path):
    names = ["x[1]", "a b-c", "2", "inflow", "End", "Constant", "Rgr", "é"]
    problem = Problem(None, np.ones(8), np.ones((1, 8)), 1, 1, 1, 1, name="a b")
    problem.row_names, problem.column_names = ["r"], names
    write_problem(problem, tmp_path / "a.lp")
    back = read_problem(tmp_path / "a.lp")
    assert (back.name, back.row_names, numbers(back)) == ("a b", ["r"], numbers(problem))
    assert back.column_names == ["x(1)", "a_b_c", *("_" + name for name in names[2:7]), "é"]


def sample(seed):
    """Every kind of row and bound, in numbers that HiGHS prints exactly."""
    rng, n = np.random.default_rng(seed), 30
    G = rng.integers(-3, 4, (n, n)) * (rng.random((n, n)) < 0.1)
    A = rng.integers(-40, 40, (6, n)) / 8
    A[4] = 0
    lb, ub = np.resize(
        [(0, inf), (-inf, inf), (-inf, -2), (1, 1), (-3, 4), (0, 2), (2, inf)], (n, 2)
    ).T
    names = [
        "x[1]",
        "inflow",
        "st",
        "free",
        "e1",
        "1",
        "a.b",
        "s1",
        *(f"v{j}" for j in range(8, n)),
    ]
    random.Random(seed).shuffle(names)
    return Problem(
        G @ G.T + np.eye(n),
        rng.integers(-2, 3, n) / 4,
        A,
        [1, -inf, -2, -inf, -1, -3],
        [1, 5, inf, inf, inf, 2.5],
        lb,
        ub,
        constant=1.5,
        maximize=bool(seed % 2),
        column_names=names,
    )


def highs_reading(path):
    highspy = pytest.importorskip("highspy")
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    assert highs.readModel(str(path)) != highspy.HighsStatus.kError
    model = highs.getModel()
    lp, H, A = model.lp_, model.hessian_, model.lp_.a_matrix_
    sign, n = -1 if lp.sense_ == highspy.ObjSense.kMaximize else 1, lp.num_col_
    return highs, Problem(
        sign * sp.csc_matrix((H.value_, H.index_, H.start_), (n, n)),
        sign * np.array(lp.col_cost_),
        sp.csc_matrix((A.value_, A.index_, A.start_), (lp.num_row_, n)),
        *(lp.row_lower_, lp.row_upper_, lp.col_lower_, lp.col_upper_),
        constant=sign * lp.offset_,
        maximize=sign < 0,
    )


@pytest.mark.parametrize("seed", range(2))
def test_highs_reads_what_we_write(tmp_path, seed):
    problem = sample(seed)
    write_problem(problem, tmp_path / "a.lp")
    _, theirs = highs_reading(tmp_path / "a.lp")
    expected = numbers(problem)
    expected[1].append(expected[1][-1])  # the last row is ranged, and has become two
    expected[3].append(-inf)
    expected[4].insert(-1, inf)
    assert numbers(theirs) == expected and theirs.maximize == problem.maximize


@pytest.mark.parametrize("seed", range(2))
def test_we_read_what_highs_writes_as_highs_does(tmp_path, seed):
    problem = sample(seed)
    problem.column_names = None
    write_problem(problem, tmp_path / "a.mps")
    highs, _ = highs_reading(tmp_path / "a.mps")
    highs.writeModel(str(tmp_path / "a.lp"))
    ours, (_, theirs) = read_problem(tmp_path / "a.lp"), highs_reading(tmp_path / "a.lp")
    assert numbers(ours) == numbers(theirs) and ours.maximize == problem.maximize
    order = np.argsort([int(name[1:]) for name in ours.column_names])
    assert (ours.P[order][:, order] != problem.P).nnz == 0


@pytest.mark.parametrize("writer", ["lp_v1", "lp_v2"])
def test_we_read_what_pyomo_writes(tmp_path, writer):
    pyomo = pytest.importorskip("pyomo.environ")
    model = pyomo.ConcreteModel()
    model.x, model.y = pyomo.Var(["a b"], bounds=(0, 9)), pyomo.Var()
    x, y = model.x["a b"], model.y
    model.cost = pyomo.Objective(expr=x - 4 * y + x**2 + x * y + 1.5 * y**2 - 8)
    model.a = pyomo.Constraint(expr=2 * x >= 6)
    model.b = pyomo.Constraint(expr=(-1, 3 * x + 5 * y, 7))
    model.write(str(tmp_path / "a.lp"), writer, io_options={"symbolic_solver_labels": True})
    assert numbers(read_problem(tmp_path / "a.lp")) == EXPECTED
