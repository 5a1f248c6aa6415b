import os
import pickle

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import xiscan
from tests.engine.helpers import parts_in, run
from tests.hpc.dask_cluster import ON_LOOPBACK, assert_loopback_only
from xiscan.engine import cluster
from xiscan.engine.fingerprint import Watch


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            **ON_LOOPBACK,
            local_directory=str(tmp_path_factory.mktemp("dask")),
        ) as local,
        Client(local, set_as_default=False) as client,
    ):
        assert_loopback_only([os.getpid(), *client.run(os.getpid).values()])
        yield client


def test_workers_read_the_file_and_give_the_same_bytes(
    study, client, small_parts, scored, tmp_path, monkeypatch
):
    monkeypatch.chdir(study.matrix.parent)  # which is not the workers' folder
    command = ["scan", study.matrix.name, *study.scan[2:]]
    client.write_scheduler_file(str(tmp_path / "scheduler.json"))
    by_address = run(*command, "--scheduler", client.scheduler.address)
    by_file = run(*command, "--scheduler", tmp_path / "scheduler.json", "--work-dir", "work")
    assert not scored
    assert "sent to them" not in by_address.stderr
    assert len(parts_in(study.matrix.parent / "work")) == 12
    assert by_address.stdout == by_file.stdout == run(*command).stdout


def test_markers_too(study, client, small_parts):
    command = ["markers", *study.scan[1:], "--top", 4, "--drop-gene", "G1*"]
    assert run(*command, "--scheduler", client.scheduler.address).stdout == run(*command).stdout


def test_text_is_staged_once_for_all_workers(study, client, tmp_path):
    study.frame.to_csv(tmp_path / "matrix.csv")
    command = ["scan", tmp_path / "matrix.csv", *study.scan[2:], "--scratch", tmp_path / "scratch"]
    result = run(*command, "--scheduler", client.scheduler.address)
    assert "sent to them" not in result.stderr
    assert result.stdout == run(*command).stdout
    assert not list((tmp_path / "scratch").iterdir())


def test_a_matrix_in_memory_is_sent_in_blocks(study, client, scored):
    frame = xiscan.scan(study.frame, study.classes["group"], client=client)
    assert not scored
    pd.testing.assert_frame_equal(frame, xiscan.scan(study.frame, study.classes["group"]))
    assert client.status == "running"


def test_so_is_a_file_that_the_workers_cannot_see(study, client, monkeypatch, tmp_path):
    def watch_of_a_vanished_file(paths):
        (tmp_path / "local").touch()
        watch = Watch([tmp_path / "local"])
        (tmp_path / "local").unlink()
        return watch

    monkeypatch.setattr(cluster, "Watch", watch_of_a_vanished_file)
    result = run(*study.scan, "--scheduler", client.scheduler.address)
    assert "The workers cannot see" in result.stderr
    assert result.stdout == run(*study.scan).stdout


def test_another_version_on_a_worker_is_refused():
    with pytest.raises(xiscan.XiscanError, match="same version on both"):
        cluster._unpack("0.0.0", pickle.dumps(None))


def test_killing_a_worker_changes_nothing(study, client, small_parts, tmp_path):
    marker = tmp_path / "killed"

    def die_once_halfway():
        import signal

        from xiscan.engine.plan import Job

        score = Job.score

        def score_or_die(self, part):
            if 30 in part and not marker.exists():
                marker.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return score(self, part)

        Job.score = score_or_die

    client.run(die_once_halfway)
    result = run(*study.scan, "--scheduler", client.scheduler.address)
    assert marker.exists()
    assert result.stdout == run(*study.scan).stdout
