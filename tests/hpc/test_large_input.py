"""A matrix whose fingerprint is only a sample of it."""

import json
import os
import shutil

import pytest

import xiscan
from tests.engine.helpers import run
from xiscan.engine import fingerprint, workdir
from xiscan.engine.workdir import CHECKSUM


@pytest.fixture
def large(study, monkeypatch):
    """The study as text, which counts as large. Only its two ends are sampled."""
    monkeypatch.setattr(fingerprint, "WHOLE_FILE_BYTES", 10_000)
    monkeypatch.setattr(fingerprint, "_SAMPLES", 2)
    monkeypatch.setattr(fingerprint, "_SAMPLE_BYTES", 100)
    study.matrix = study.matrix.with_suffix(".csv")
    study.frame.to_csv(study.matrix)
    return study


@pytest.fixture
def whole_reads(monkeypatch):
    calls, read = [], fingerprint.of_whole_files
    monkeypatch.setattr(workdir, "of_whole_files", lambda *a: calls.append(a) or read(*a))
    return calls


def edit_unseen(path, *, in_place=True):
    before, known_as = path.stat(), fingerprint.of_files([path])
    content = path.read_bytes()
    if not in_place:
        path.rename(path.with_suffix(".old"))
    path.write_bytes(content[:5000] + content[5000:].replace(b",0.", b",9.", 1))
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert fingerprint.of_files([path]) == known_as


def test_a_large_file_is_known_by_its_samples_and_its_time(tmp_path):
    path = tmp_path / "large"
    with path.open("wb") as file:
        file.truncate(fingerprint.WHOLE_FILE_BYTES + 1)
    seen = []
    for position, time in [(0, 100), (-1, 100), (70_000, 200)]:
        with path.open("r+b") as file:
            file.seek(position, os.SEEK_END if position < 0 else os.SEEK_SET)
            file.write(b"x")
        os.utime(path, (time, time))
        seen.append(fingerprint.of_files([path]))
    assert len(set(seen)) == 3
    assert seen[0] == "2d9bf5f2d8ebb6a2c4b85ea71bf56354"  # as in the records of 0.1.0


def test_the_record_says_which_fingerprints_are_samples(large, whole_reads):
    record = xiscan.scan(large.matrix, large.labels, label="group").attrs["run"]
    assert record["matrix"]["fingerprint_is_sample"] is True
    assert record["labels_fingerprint_is_sample"] is False
    assert not whole_reads  # without a work directory, nothing will be resumed


@pytest.mark.parametrize("in_place", [True, False])
def test_an_edit_that_keeps_size_and_time_does_not_resume(large, tmp_path, in_place, scored):
    command = [*large.scan, "--work-dir", tmp_path / "work"]
    run(*command, "--shard", "2/3")
    edit_unseen(large.matrix, in_place=in_place)
    scored.clear()
    for rest in ([], ["--shard", "1/3"], ["--shard", "2/3"]):
        assert "the matrix differs, though its size" in run(*command, *rest, status=1).stderr
    assert not scored


def test_shards_read_it_whole_once_and_a_faithful_copy_resumes(large, tmp_path, whole_reads):
    rest = [*large.scan[2:], "--work-dir", tmp_path / "work"]
    for shard in ("2/4", "1/4", "2/4", "4/4"):
        run("scan", large.matrix, *rest, "--shard", shard)
    assert len(whole_reads) == 1
    resumed = run("scan", shutil.copy2(large.matrix, tmp_path / "copy.csv"), *rest)
    assert "Resuming: 3 of 4" in resumed.stderr
    assert "Warning" not in resumed.stderr
    assert resumed.stdout == run(*large.scan).stdout


def test_if_the_first_shard_never_stored_the_checksum(large, tmp_path, whole_reads):
    work = tmp_path / "work"
    command = [*large.scan, "--work-dir", work]
    run(*command, "--shard", "1/3")
    stored = json.loads((work / CHECKSUM).read_text())
    (work / CHECKSUM).unlink()
    run(*command, "--shard", "2/3")
    assert len(whole_reads) == 1  # it may be at work on it still
    run(*command, "--shard", "1/3")
    assert json.loads((work / CHECKSUM).read_text()) == stored

    (work / CHECKSUM).write_text("{")
    assert "is damaged" in run(*command, status=1).stderr
    (work / CHECKSUM).unlink()
    edit_unseen(large.matrix)
    assert "only samples of it could be compared" in run(*command).stderr
