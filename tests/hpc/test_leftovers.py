"""What a killed run leaves behind goes with the next one that succeeds."""

import os
import signal
import time
from pathlib import Path

import psutil
import pytest

import xiscan
from tests.engine.helpers import finish, parts_in, patched, run, start
from xiscan.engine import staging_folder
from xiscan.engine.plan import Shard
from xiscan.engine.staging_folder import passing_folder, remove_shard_folders, shard_folder
from xiscan.engine.workdir import MANIFEST
from xiscan.io import atomic

# The matrix is staged on disk, and the process dies as it is about to rename its first part.
DIE_SAVING = """
import os, signal
from xiscan.io import atomic, workspace
workspace.Workspace.holds = lambda *_: False
flush = atomic._flush
def die(path):
    return os.kill(os.getpid(), signal.SIGKILL) if path.suffix == ".npz" else flush(path)
atomic._flush = die
"""


def names_in(folder):
    return sorted(path.name for path in folder.iterdir())


def abandon(folder_in_use):
    """The folder and its lock, as SIGKILL leaves them."""
    with folder_in_use as folder:
        (folder / "copy.staged").touch()
        before = names_in(folder.parent)
    folder.mkdir()
    (folder / "copy.staged").touch()
    Path(f"{folder}.lock").touch()
    assert names_in(folder.parent) == before
    return folder


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_killed_shard_leaves_nothing_once_the_run_is_finished(study, tmp_path, elsewhere):
    work, scratch = tmp_path / "work", tmp_path / "scratch"
    scratch.mkdir()
    study.frame.to_csv(tmp_path / "matrix.csv")
    command = ["scan", tmp_path / "matrix.csv", *study.scan[2:], "--work-dir", work]
    options = ["--shard", "1/2", *(["--scratch", scratch] if elsewhere else [])]
    finish(start(*command, *options, program=patched(DIE_SAVING)), -signal.SIGKILL)
    (copy,) = (scratch if elsewhere else work).glob("*/*.staged")
    assert list(work.glob("parts/.xiscan-*"))

    run(*command, "--shard", "2/2")
    assert copy.exists()  # shard 1 may still want it
    assert run(*command).stdout == run(*command[:-2]).stdout
    assert names_in(work) == ["parts", MANIFEST]
    assert sorted((work / "parts").iterdir()) == parts_in(work)
    assert not names_in(scratch)


def test_merge_tidies_up_too_and_spares_other_runs(study, tmp_path):
    work, scratch = tmp_path / "work", tmp_path / "scratch"
    run(*study.scan, "--work-dir", work)
    own = abandon(shard_folder(work, scratch, Shard(2, 2)))
    other = abandon(shard_folder(tmp_path / "other", scratch, Shard(2, 2)))
    atomic._create_beside(work / MANIFEST)
    with atomic.atomic_output(work / "another-output.tsv") as being_written:
        run("merge", work)
        assert names_in(work) == [being_written.name, "parts", MANIFEST]
    assert (own.exists(), other.exists()) == (False, True)


def test_a_copy_outlives_an_interruption_and_is_not_taken_from_a_live_run(tmp_path):
    place = tmp_path, None, Shard(1, 2)
    with pytest.raises(KeyboardInterrupt), shard_folder(*place) as folder:
        (folder / "staged").touch()
        raise KeyboardInterrupt
    with shard_folder(*place) as folder:
        with shard_folder(*place):
            pass
        remove_shard_folders(tmp_path)
        assert (folder / "staged").exists()
    assert not names_in(tmp_path)


def test_without_a_work_directory_the_next_run_on_that_machine_tidies_up(tmp_path, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(staging_folder.platform, "node", lambda: "another node")
        foreign = abandon(passing_folder(tmp_path))
    with passing_folder(tmp_path) as live:
        killed = abandon(passing_folder(tmp_path))
        with passing_folder(tmp_path):
            assert [each.exists() for each in (killed, live, foreign)] == [False, True, True]
        unknown = abandon(passing_folder(tmp_path))
        monkeypatch.setattr(staging_folder, "_lock", lambda *_, **__: None)  # no locks here
        with passing_folder(tmp_path):
            assert unknown.exists()


def test_an_output_s_temporaries_go_with_the_next_run(study, tmp_path):
    folder = tmp_path / "results"
    folder.mkdir()
    names = ("out.tsv", "out.tsv.run.json", "other.tsv", "long-ago.tsv")
    _, _, another_run_s, ancient = (atomic._create_beside(folder / name) for name in names)
    users = folder / ".xiscan-notes"
    users.touch()
    for path in (ancient, users):
        os.utime(path, (0, time.time() - atomic.ABANDONED_SECONDS - 1))
    run(*study.scan, "-o", folder / "out.tsv")
    assert set(names_in(folder)) == {another_run_s.name, users.name, *names[:2]}


def test_two_runs_may_store_one_part_while_a_third_tidies_up(study, tmp_path, monkeypatch):
    work, flush = tmp_path / "work", atomic._flush

    def be_overtaken(path):
        if path.suffix == ".npz":
            monkeypatch.setattr(atomic, "_flush", flush)
            xiscan.scan(study.matrix, study.labels, label="group", work_dir=work)
            assert not path.exists()
        flush(path)

    monkeypatch.setattr(atomic, "_flush", be_overtaken)
    assert run(*study.scan, "--work-dir", work).stdout == run(*study.scan).stdout


def test_no_open_file_is_renamed_or_removed(study, tmp_path, monkeypatch):
    """Windows forbids both."""
    touched = []

    def checked(function):
        def call(*paths, **keywords):
            held = {file.path for file in psutil.Process().open_files()}
            touched.append((Path(paths[0]).suffix, held & set(map(str, paths))))
            return function(*paths, **keywords)

        return call

    for name in ("unlink", "replace", "rename"):
        monkeypatch.setattr(Path, name, checked(getattr(Path, name)))
    places = ["--work-dir", tmp_path / "work", "--scratch", tmp_path / "scratch"]
    for _ in range(2):
        run(*study.scan, *places, "-o", tmp_path / "out.tsv")
    assert {suffix for suffix, _ in touched} >= {".lock", ".npz", ".tsv", ".json"}
    assert not [held for _, held in touched if held]
