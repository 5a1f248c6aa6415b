import errno
import os
import stat
import threading

import pytest

from xiscan import XiscanError
from xiscan.io import atomic
from xiscan.io.atomic import atomic_output, check_output, create_once


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.tsv"
    path.write_text("old")
    with pytest.raises(XiscanError, match=r"out\.tsv.*Free some space"), atomic_output(path) as new:
        new.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")
    assert path.read_text() == "old"
    assert list(tmp_path.iterdir()) == [path]


def test_links_modes_and_extensions_are_kept(tmp_path):
    target, link = tmp_path / f"{'long' * 60}.tsv.gz", tmp_path / "link.tsv.gz"
    target.touch(0o640)
    link.symlink_to(target)
    with atomic_output(link) as new:
        assert new.name.endswith(".tsv.gz")
        new.write_text("new")
    assert link.is_symlink()
    assert target.read_text() == "new"
    assert stat.S_IMODE(target.stat().st_mode) == 0o640


def test_a_named_pipe_is_written_to_not_replaced(tmp_path):
    pipe, received = tmp_path / "pipe", []
    os.mkfifo(pipe)
    reader = threading.Thread(target=lambda: received.append(pipe.read_text()), daemon=True)
    reader.start()
    with atomic_output(pipe) as new:
        new.write_text("through")
    reader.join(10)
    assert received == ["through"]
    assert pipe.is_fifo()


@pytest.mark.parametrize("alias", [os.link, os.symlink])
def test_an_input_is_refused_under_any_name(tmp_path, alias):
    source = tmp_path / "in.tsv"
    source.touch()
    alias(source, tmp_path / "out.tsv")
    with pytest.raises(XiscanError, match="it is the input"):
        check_output(tmp_path / "out.tsv", [source])


def test_an_output_may_not_join_a_folder_of_parts(tmp_path):
    (tmp_path / "part-0.parquet").touch()
    check_output(tmp_path / "out.tsv", [tmp_path])
    with pytest.raises(XiscanError, match="part of the input folder"):
        check_output(tmp_path / "out.parquet", [tmp_path])


def test_the_first_creator_wins(tmp_path):
    create_once(tmp_path / "file", b"first")
    create_once(tmp_path / "file", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_a_creator_whose_temporary_the_winner_removed_has_merely_lost(tmp_path, monkeypatch):
    def be_overtaken(temporary):
        (tmp_path / "file").write_bytes(b"first")
        atomic.remove_temporaries(tmp_path, ["file"])
        flush(temporary)

    flush = atomic._flush
    monkeypatch.setattr(atomic, "_flush", be_overtaken)
    create_once(tmp_path / "file", b"second")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"first"]


def test_a_writer_that_is_still_at_work_is_spared_and_an_idle_one_is_told(tmp_path):
    path = tmp_path / "out.tsv"
    with atomic_output(path) as slow, atomic_output(path) as quick:
        slow.write_text("slow")
        os.utime(slow, (0, quick.stat().st_mtime + 1))
    assert path.read_text() == "slow"
    told = pytest.raises(XiscanError, match="another run writes the same file")
    with told, atomic_output(path), atomic_output(path) as quick:
        quick.write_text("quick")
    assert path.read_text() == "quick"
