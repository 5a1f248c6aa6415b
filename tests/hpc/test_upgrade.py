"""Work directories that release 0.1.0 began."""

import shutil
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from threading import Barrier

import pytest

import xiscan
from tests.engine.helpers import SMALL_STUDY, parts_in, run
from xiscan.engine.plan import Plan
from xiscan.engine.workdir import AGAIN, WorkDir

pytestmark = SMALL_STUDY


@pytest.fixture
def work(tmp_path):
    shutil.copytree(Path(__file__).parents[1] / "stored" / "format-1", tmp_path / "old")
    return tmp_path / "old" / "work"


@pytest.fixture
def scan(work):
    return ["scan", work.parent / "study.tsv", "--label", "group", "--also", "contributions"]


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def release_of(work):
    return xiscan.merge(work).attrs["run"]["versions"]["xiscan"]


def test_a_finished_one_keeps_its_own_table(work, scan):
    before, table = contents(work), run("merge", work).stdout
    again = run(*scan, "--work-dir", work)
    assert "xiscan 0.1.0 finished the run" in again.stderr
    assert again.stdout == table
    run(*scan, "--work-dir", work, "--shard", "1/1")
    assert contents(work) == before
    assert release_of(work) == "0.1.0"


@pytest.mark.parametrize("finished", [True, False])
def test_another_command_is_refused_for_what_was_changed(work, scan, finished):
    if not finished:
        parts_in(work)[0].unlink()
    before = contents(work)
    message = run(*scan, "--work-dir", work, "--seed", 3, status=1).stderr
    assert "run: --seed was 0 and is now 3; xiscan was version 0.1.0 and is now" in message
    assert contents(work) == before


def test_a_finished_one_does_not_answer_for_another_matrix(work, scan):
    scan[1].write_text(scan[1].read_text() + "\n")
    assert "the matrix differs" in run(*scan, "--work-dir", work, status=1).stderr


@pytest.mark.parametrize("fate", [Path.unlink, lambda part: part.write_bytes(b"damaged")])
def test_an_unfinished_one_is_scored_again(work, scan, fate):
    fate(parts_in(work)[0])
    assert "It was begun by xiscan 0.1.0" in run("merge", work, status=1).stderr
    again = run(*scan, "--work-dir", work)
    assert "scores every gene again" in again.stderr
    assert again.stdout == run(*scan).stdout == run("merge", work).stdout
    assert release_of(work) == xiscan.__version__
    assert "Resuming: 1 of 1" in run(*scan, "--work-dir", work).stderr


def test_parts_of_the_two_releases_never_meet(work, scan):
    (part,) = parts_in(work)
    late = part.read_bytes()
    part.unlink()
    assert "Run every shard" in run(*scan, "--work-dir", work, "--shard", "2/2").stderr
    assert f"Cannot merge {work}: 2 of 4" in run("merge", work, status=1).stderr
    part.write_bytes(late)  # by a job of the old release that was still running
    assert release_of(work) == "0.1.0"
    run(*scan, "--work-dir", work, "--shard", "1/2")
    assert release_of(work) == xiscan.__version__
    assert part.read_bytes() == late


def test_many_shards_may_start_on_an_unfinished_one_at_once(work):
    parts_in(work)[0].unlink()
    old, together = WorkDir(work).manifest, Barrier(16)

    def begin(shard):
        identity = old.identity | {"version": xiscan.__version__}
        own = replace(old, identity=identity, plan=Plan(4, 1, 16), record={"shard": shard})
        together.wait()
        joined = WorkDir.join(work, own, {}, any_shards=False)
        return joined.path, joined.manifest.record["shard"]

    with ThreadPoolExecutor(16) as pool:
        ((path, _),) = set(pool.map(begin, range(16)))
    assert path == work / AGAIN
    assert WorkDir(work).manifest == old
