import pytest
from support import kktpc

from petsc_kktpc import Problem, gallery, write_problem


@pytest.fixture
def file(tmp_path):
    write_problem(gallery.build("CVXQP1", 60), tmp_path / "small.mat")
    return tmp_path / "small.mat"


def is_png(path):
    return path.read_bytes().startswith(b"\x89PNG")


def test_constraint_picture_is_drawn_once_on_two_ranks(file):
    picture = file.with_suffix(".png")
    choices = [
        "--iteration",
        "5",
        "--seed-iteration",
        "2",
        "--rank",
        "3",
        "--hessian",
        "enhanced_diagonal",
    ]
    done = kktpc("spectrum", file, "-o", picture, *choices, ranks=2)
    text = " ".join(done.stdout.split())
    assert done.returncode == 0 and is_png(picture), done.stderr
    assert text.count("at iteration 5, seeded at iteration 2") == 1
    assert "corrects 3," in text and "By the bounds" in text


def test_unreduced_picture(file):
    picture = file.with_suffix(".png")
    done = kktpc("spectrum", file, "-o", picture, "--unreduced")
    assert done.returncode == 0 and is_png(picture), done.stderr
    assert "P is singular" in " ".join(done.stdout.split())


def test_a_short_solve_with_no_rows_needs_no_choices(tmp_path):
    write_problem(Problem([[2.0, 1], [1, 2]], [1, -1], lb=0), tmp_path / "box.mat")
    done = kktpc("spectrum", tmp_path / "box.mat", "-o", tmp_path / "box.png")
    assert done.returncode == 0 and is_png(tmp_path / "box.png") and not done.stderr, done.stderr


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--iteration 150", "there is no iteration 150"),
        ("--iteration 2 --seed-iteration 3", "seed iteration <= iteration"),
        ("--rho 1", "--rho needs --unreduced"),
    ],
)
def test_bad_input_is_named(file, words, message):
    done = kktpc("spectrum", file, "-o", file.with_suffix(".png"), *words.split())
    assert done.returncode == 2 and message in done.stderr
    assert not file.with_suffix(".png").exists()
