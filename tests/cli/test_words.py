import pytest

from petsc_kktpc.cli import COMMANDS
from petsc_kktpc.cli.words import split_words


@pytest.mark.parametrize(
    ("line", "own", "petsc"),
    [
        ("solve K -ksp_rtol 1e-3 --json out", "solve K --json out", "-ksp_rtol 1e-3"),
        ("-log_view solve K", "solve K", "-log_view"),
        ("-a_flag solve K", "solve K", "-a_flag"),
        ("solve -log_view K", "solve K", "-log_view"),
        ("solve -log_view absent.mps", "solve absent.mps", "-log_view"),
        ("solve -log_view :log.txt K", "solve K", "-log_view :log.txt"),
        ("linsolve K -a_flag b", "linsolve K b", "-a_flag"),
        ("linsolve -shift -1e-3 -low -inf K", "linsolve K", "-shift -1e-3 -low -inf"),
        ("linsolve -options_file b K", "linsolve K", "-options_file b"),
        ("linsolve -pc_type b K", "linsolve K", "-pc_type b"),
        ("solve K --max-iter -1 -ksp_view", "solve K --max-iter -1", "-ksp_view"),
        ("gallery -ksp_view YAO -a_flag -o out", "gallery YAO -o out", "-ksp_view -a_flag"),
        ("solve -ksp_view -- -odd.mps", "solve -- -odd.mps", "-ksp_view"),
    ],
)
def test_petsc_options_may_stand_anywhere(line, own, petsc, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("K", "b"):
        (tmp_path / name).touch()
    assert split_words(line.split(), COMMANDS) == (own.split(), petsc.split())
