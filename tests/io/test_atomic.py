import os
import stat

import pytest

from petsc_kktpc import InputError
from petsc_kktpc.io import atomic_output, check_writable


def test_the_file_appears_at_the_end_with_the_usual_permissions(tmp_path):
    path, plain = tmp_path / "out.mps.gz", tmp_path / "plain"
    with atomic_output(path) as temporary:
        assert temporary.parent == tmp_path and temporary.name.endswith(".mps.gz")
        temporary.write_text("new")
        assert not path.exists()
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "new"
    plain.touch()
    assert path.stat().st_mode == plain.stat().st_mode


def test_an_interruption_keeps_the_old_file(tmp_path):
    path = tmp_path / "out.json"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_output(path) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert list(tmp_path.iterdir()) == [path] and path.read_text() == "old"


def test_a_link_stays_a_link_and_its_target_keeps_its_permissions(tmp_path):
    target, link = tmp_path / "target", tmp_path / "link.png"
    target.touch(0o600)
    link.symlink_to(target)
    with atomic_output(link) as temporary:
        assert temporary.suffix == ".png"
        temporary.write_text("new")
    assert link.is_symlink() and target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o600


def test_standard_output_is_appended_to(capfd):
    print("before")
    with atomic_output("/dev/stdout") as temporary:
        temporary.write_text("content")
    assert capfd.readouterr().out == "before\ncontent"


def test_a_named_pipe_is_written_to_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with open(os.open(tmp_path / "pipe", os.O_RDONLY | os.O_NONBLOCK)) as reader:
        with atomic_output(tmp_path / "pipe") as temporary:
            temporary.write_text("content")
        assert reader.read() == "content"


@pytest.mark.parametrize(
    "name, cause", [("absent/out", "no folder"), ("", "names a folder"), ("new/", "names a folder")]
)
def test_an_impossible_path_fails_early(tmp_path, name, cause):
    with pytest.raises(InputError, match=cause):
        check_writable(f"{tmp_path}/{name}")


def test_checking_leaves_nothing_behind(tmp_path):
    check_writable(tmp_path / "out")
    assert not list(tmp_path.iterdir())


@pytest.mark.skipif(os.geteuid() == 0, reason="root may write anywhere")
def test_an_unwritable_folder_is_named(tmp_path):
    (tmp_path / "locked").mkdir(0o500)
    with pytest.raises(InputError, match="locked/out: cannot be written: Permission denied"):
        check_writable(tmp_path / "locked" / "out")
