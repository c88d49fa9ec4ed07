import bz2
import gzip
import lzma
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from petsc_kktpc import FileFormatError, InputError, LimitError
from petsc_kktpc.io import FileFormatWarning, read_problem
from petsc_kktpc.io.common import streams

pytestmark = pytest.mark.filterwarnings("error")
inf = np.inf

BASE = """\
NAME demo
ROWS
 N cost
 G a
 L b
COLUMNS
 x cost 1 a 2
 x b 3
 y cost -4 b 5
RHS
 rhs a 6 b 7
 rhs cost 8
BOUNDS
 UP bnd x 9
QUADOBJ
 x x 2
 x y 1
 y y 3
ENDATA
"""
FIXED = """\
NAME          démo
ROWS
 N  cost      $ the objective
 G  row a
 L  1
COLUMNS
    x 1       cost      1              row a     2                      00000010
              1         0.300000000D+1
    2         cost               -4.   1                   5.
RHS
              row a     6              1         7
              cost      8              $ minus the constant
BOUNDS
 UP my set    x 1       9
QUADOBJ
    x 1       x 1       2              2         1
    2         2         3
ENDATA
"""


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "model.mps"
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


EXPECTED = [[[2, 1], [1, 3]], [[2, 0], [3, 5]], [1, -4], [6, -inf], [inf, 7], [0, 0], [9, inf], -8]
SPELLINGS = {
    "free": BASE,
    "fixed": FIXED,
    "upper case": BASE.upper(),
    "lower case": BASE.lower(),
    "tabs": BASE.replace(" ", "\t"),
    "CRLF": FIXED.replace("\n", "\r\n"),
    "CR": BASE.replace("\n", "\r"),
    "no last newline": BASE.rstrip(),
    "DOS end mark": BASE + "\x1a",
    "no indent": BASE.replace("\n ", "\n").replace("rhs", "RHS"),
    "all indented": BASE.replace("\n", "\n  "),
    "no NAME": edited("NAME demo\n", ""),
    "no set names": BASE.replace(" rhs", "").replace(" bnd", ""),
    "comments": BASE.replace("\n", " $ note 1\n* note\n\n   * note 2\n"),
    "starred names": BASE.replace("cost", "*OBJ*").replace("rhs", "*RHS*").replace(" y", " $y"),
    "names of sections": BASE.replace(" x", " RHS").replace(" y", " ENDATA"),
    "names of digits": BASE.replace(" x", " 1").replace(" y", " 2").replace(" a", " 1"),
    "D exponents": edited("a 6 b 7", "a .6D1 b 70d-1"),
    "two quadratic sections": edited(" x y 1", "QMATRIX\n x y 1\n y x 1"),
    "QMATRIX": edited("QUADOBJ", "QMATRIX\n y x 1"),
    "QSECTION": edited("QUADOBJ", "QSECTION cost"),
    "other triangle": edited("x y 1", "y x 1"),
    "gzip": gzip.compress(FIXED.encode()),
    "bzip2": bz2.compress(FIXED.encode()),
    "xz": lzma.compress(FIXED.encode()),
    **{
        encoding: FIXED.encode(encoding)
        for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
}


@pytest.mark.parametrize("chunk_bytes", [streams.CHUNK_BYTES, 13])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_problem(read, monkeypatch, spelling, chunk_bytes):
    monkeypatch.setattr(streams, "CHUNK_BYTES", chunk_bytes)
    assert numbers(read(SPELLINGS[spelling])) == EXPECTED


def test_names_are_kept(read):
    problem = read(FIXED.encode("cp1252"))
    assert problem.name == "démo"
    assert (problem.row_names, problem.column_names) == (["row a", "1"], ["x 1", "2"])


def test_a_pipe_can_be_read_in_fixed_format():
    out, into = os.pipe()
    with open(out, "rb"):
        with open(into, "wb") as pipe:
            pipe.write(gzip.compress(FIXED.encode()))
        assert numbers(read_problem(f"/dev/fd/{out}")) == EXPECTED


@pytest.mark.parametrize("sense", ["OBJSENSE MAX", "OBJSENSE\n    maximize", "OBJSENSE\nMAX"])
def test_a_maximised_model_is_negated(read, sense):
    problem = read(edited("ROWS", f"{sense}\nROWS"))
    assert problem.maximize
    assert (problem.P[0, 1], problem.q.tolist(), problem.constant) == (-1, [-1, 4], 8)


@pytest.mark.parametrize(
    "kind, width, interval",
    [
        *[("G", width, (6, 8)) for width in (2, -2)],
        *[("L", width, (4, 6)) for width in (2, -2)],
        ("E", 2, (6, 8)),
        ("E", -2, (4, 6)),
        ("G", 0, (6, 6)),
        ("E", "-1e30", (-inf, 6)),
    ],
)
def test_ranges(read, kind, width, interval):
    problem = read(edited("G a", f"{kind} a").replace("RHS", f"RANGES\n r a {width}\nRHS"))
    assert (problem.l[0], problem.u[0]) == interval


@pytest.mark.parametrize(
    "lines, interval",
    [
        ("LO bnd x -1", (-1, inf)),
        ("UP bnd x 0", (0, 0)),
        ("FX bnd x -2", (-2, -2)),
        ("FR bnd x", (-inf, inf)),
        ("FR x", (-inf, inf)),
        ("MI bnd x 0", (-inf, inf)),
        ("PL bnd x", (0, inf)),
        ("MI bnd x\n UP bnd x -3", (-inf, -3)),
        ("UP bnd x -3\n LO bnd x 0", (0, -3)),
        ("LO bnd x -1e30\n UP bnd x Inf", (-inf, inf)),
    ],
)
def test_bounds(read, lines, interval):
    problem = read(edited("UP bnd x 9", lines))
    assert (problem.lb[0], problem.ub[0]) == interval


@pytest.mark.parametrize("lines", ["FR bnd z", "FR z", "MI bnd z 0", "UP x 9\n MI z 0"])
def test_a_column_may_first_appear_in_bounds(read, lines):
    with pytest.warns(FileFormatWarning, match="'z' is not in COLUMNS"):
        problem = read(edited("UP bnd x 9", lines).replace("y y 3", "z z 3"))
    assert (problem.column_names, problem.lb[2], problem.P[2, 2]) == (["x", "y", "z"], -inf, 3)


def test_a_space_in_a_set_does_not_make_a_new_column(read):
    text = edited(" UP bnd x 9", " FR my set    1").replace(" x", " 1")
    with pytest.raises(FileFormatError):
        read(text)


def test_a_blank_set_is_not_taken_for_a_column_of_digits(read):
    text = (
        edited(" UP bnd x 9", " FR           x         0").replace(" x", " 1").replace(" y", " 0")
    )
    assert read(text).lb.tolist() == [-inf, 0]


@pytest.mark.parametrize(
    "old, new, interval",
    [
        ("UP bnd x 9", "BV bnd x", (0, 1)),
        ("UP bnd x 9", "LI bnd x 2\n UI bnd x 5", (2, 5)),
        ("UP bnd x 9", "SC bnd x 5\n LO bnd x 2", (0, 5)),
        ("COLUMNS", "COLUMNS\n m 'MARKER' 'INTORG'", (0, 9)),
    ],
)
def test_discrete_variables_are_refused_unless_relaxed(read, old, new, interval):
    with pytest.raises(InputError, match=r"line \d+: the variable 'x' is .*--relax"):
        read(edited(old, new))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        problem = read(edited(old, new), relax=True)
    assert "relaxed" in str(caught[0].message)
    assert (problem.lb[0], problem.ub[0]) == interval


@pytest.mark.parametrize(
    "old, new, remark, check",
    [
        ("x b 3", "x b 3\n x b 1 b 1", "9: .* add up", lambda p: p.A[1, 0] == 5),
        ("RHS", " x b 0\nRHS", "10: .* merged|10: .* add up", lambda p: p.n == 2),
        ("x 9", "x -9\n UP bnd y -1", "14: a negative upper", lambda p: (p.lb == -inf).all()),
        ("cost 8", "cost 8\n two a 0", "13: only the first RHS", lambda p: p.l[0] == 6),
        ("x 9", "x 9\n UP two y 1", "15: only the first BOUNDS", lambda p: p.ub[1] == inf),
        ("x 9", "x 9\n UP bnd z 4", "15: the column 'z'", lambda p: p.ub.tolist() == [9, inf, 4]),
        ("cost 8", "a 1", "12: .* last value counts", lambda p: p.l[0] == 1),
        ("x y 1", "x y 1\n y x 1", "18: .* both triangles", lambda p: p.P[0, 1] == 1),
        ("x y 1", "x y 1\n y x .5", "18: .* add up", lambda p: p.P[0, 1] == 1.5),
        ("y y 3", "y y 3\nQMATRIX\n y y 1", "20: .* add up", lambda p: p.P[1, 1] == 4),
        ("NAME", "* Format:     Free MPS\nNAME", "13: GLPK", lambda p: p.constant == 8),
        ("QUADOBJ", "ENDATA\nNAME\nQUADOBJ", "17: .* after ENDATA", lambda p: p.P.nnz == 4),
        ("ENDATA", "ENDATA\n" + BASE, "21: .* ignored", lambda p: numbers(p) == EXPECTED),
        ("ROWS", "OBJNAME other\nROWS\n N other", "5: N rows", lambda p: not p.q.any()),
        ("NAME", "*SENSE:Maximize\nNAME", "1: a comment", lambda p: not p.maximize),
    ],
)
def test_warns_once_where_readers_differ(read, old, new, remark, check):
    with pytest.warns(FileFormatWarning, match=f"model.mps: line ({remark})") as caught:
        assert check(read(edited(old, new)))
    assert len(caught) == 1 + ("merged" in remark)


@pytest.mark.parametrize(
    "old, new, cause",
    [
        ("ENDATA\n", "", "18: the file ends in QUADOBJ with no ENDATA"),
        ("NAME demo", "Optimize", "1: expected an MPS section"),
        ("ROWS", "OBJSENSE BEST\nROWS", "2: OBJSENSE must be"),
        ("ROWS", "OBJNAME a\nROWS", "2: OBJNAME 'a' is not a row of type N"),
        ("ROWS", "RHS", "2: RHS comes before any ROWS"),
        ("G a", "Q a", "4: a row's type"),
        ("L b", "L a", "5: the row 'a' is declared twice"),
        ("x b 3", "x c 3", "8: the row 'c' is not declared"),
        ("x b 3", "x b", "8: expected a column's name"),
        ("x b 3", "x b 3,5", "8: '3,5' is not a number; write a decimal point"),
        ("x b 3", "x b nan", "8: 'nan' is not a number"),
        ("x b 3", "x b 1_0", "8: '1_0' is not a number"),
        ("x b 3", "x b 1e999", "8: '1e999' is infinite"),
        ("x b 3", "x b \0", "8: found binary data"),
        ("a 6", "a 1e30", "11: a row of type G cannot meet"),
        ("cost 8", "cost", "12: expected a set's name"),
        ("BOUNDS", "BOUNDZ", "13: 'BOUNDZ' is not a known section"),
        ("UP bnd x 9", "UP bnd x", "14: expected a bound's type"),
        ("UP bnd x 9", "XX bnd x 9", "14: 'XX' is not a type of bound"),
        ("x y 1", "x z 1", "17: the column 'z' is not declared"),
        ("UP bnd x 9", "LO bnd x 1e30", "14: no value can meet"),
        ("QUADOBJ", "QMATRIX", "17: QMATRIX must be symmetric"),
        ("QUADOBJ", "QCMATRIX a", "15: quadratic constraints"),
        ("QUADOBJ", "QSECTION a", "15: 'a' is not the objective row"),
        ("QUADOBJ", "SOS", "15: special ordered sets"),
    ],
)
def test_a_broken_file_gets_its_line_and_cause(read, old, new, cause):
    with pytest.raises(FileFormatError, match=f"model.mps: line {cause}"):
        read(edited(old, new))


def test_a_fault_in_fixed_format_is_not_blamed_on_the_spaces_in_names(read):
    with pytest.raises(FileFormatError, match="line 14: 'nine' is not a number"):
        read(FIXED.replace(" 9\n", " nine\n"))


@pytest.mark.parametrize(
    "content, cause",
    [
        (b"", "is empty"),
        (b"* hello\n\n", "nothing but"),
        (b"PK\3\4", "zip archive"),
        (SPELLINGS["gzip"][:-4], "gzip data is truncated"),
        (SPELLINGS["gzip"][:-8] + bytes(8), "gzip data is damaged"),
        (SPELLINGS["bzip2"][:-9], "bzip2 data is truncated"),
    ],
    ids=range(6),
)
def test_unusable_content(read, content, cause):
    with pytest.raises(FileFormatError, match=f"model.mps: .*{cause}"):
        read(content)


def test_unusable_paths(tmp_path):
    with pytest.raises(InputError, match=r"absent\.mps: cannot be read: No such file"):
        read_problem(tmp_path / "absent.mps")
    with pytest.raises(InputError, match="Is a directory"):
        read_problem(tmp_path)


def test_limits(read, monkeypatch):
    with pytest.raises(LimitError, match="line 1: longer than"):
        read(gzip.compress(b"x" * 2**22))
    monkeypatch.setenv("KKTPC_MAX_FILE_BYTES", "1000")
    with pytest.raises(LimitError, match=r"model\.mps: .*KKTPC_MAX_FILE_BYTES"):
        read(gzip.compress(BASE.encode() + b"\n" * 1000))
    monkeypatch.setenv("KKTPC_MAX_DIMENSION", "1")
    with pytest.raises(LimitError, match=r"model\.mps: .*KKTPC_MAX_DIMENSION"):
        read(BASE)


def test_the_shipped_portfolio_is_strictly_convex():
    problem = read_problem(Path(__file__).parents[2] / "examples" / "portfolio.qps")
    assert np.linalg.eigvalsh(problem.P.toarray())[0] > 0
    assert (problem.l.tolist(), problem.u.tolist()) == ([1, 6, 0.3], [1, inf, 0.6])
