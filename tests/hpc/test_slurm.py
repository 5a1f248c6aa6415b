"""On a real Slurm cluster, which these tests start and stop. Run by `make test-slurm`."""

import os

import pandas as pd
import pytest

import xiscan
from tests.engine.helpers import parts_in, run, wait_until, write_study
from tests.hpc.dask_cluster import LOOPBACK, NO_DASHBOARD, assert_loopback_only
from tests.hpc.slurm_cluster import listening_addresses, output_of, slurm_cluster, wait_for_jobs
from tests.hpc.test_slurm_scripts import AWKWARD, slurm

pytestmark = pytest.mark.slurm


@pytest.fixture(scope="module", autouse=True)
def daemons():
    with slurm_cluster() as pids:
        yield pids
    assert not listening_addresses(pids)


def test_the_array_and_its_merge_give_the_local_table(tmp_path):
    folder = tmp_path / AWKWARD
    study = write_study(folder, n_samples=300, n_genes=2000)
    expected = run(*study.scan).stdout
    slurm(study, folder, "--shards", 5, "--memory", "1G", "--time", 10, "--submit")
    wait_for_jobs()
    assert (folder / "out.tsv").read_text() == expected
    assert len(list(folder.glob("work/logs/scan-*.log"))) == 5


def test_the_cluster_s_own_limits_and_memory_by_cpu(study, tmp_path):
    assert "Give --shards 9 or fewer" in slurm(study, tmp_path, "--shards", 10, status=2).stderr
    slurm(study, tmp_path, "--sbatch=--mem-per-cpu=1G", "--submit")
    wait_for_jobs()
    assert (tmp_path / "out.tsv").read_text() == run(*study.scan).stdout


def test_a_failed_shard_stops_the_merge_until_it_is_resubmitted(study, tmp_path):
    fail = f'[ "$SLURM_ARRAY_TASK_ID" != 2 ] || [ -e {tmp_path}/repaired ]'
    slurm(study, tmp_path, "--setup", fail, "--submit")
    wait_for_jobs()
    assert not (tmp_path / "out.tsv").exists()
    assert "Unfinished shards, of 2: 2." in run("merge", tmp_path / "work", status=1).stderr
    (tmp_path / "repaired").touch()
    assert "Submitted the merge" in output_of("sh", tmp_path / "work" / "submit.sh")
    wait_for_jobs()
    assert (tmp_path / "out.tsv").read_text() == run(*study.scan).stdout


def test_a_cancelled_job_continues_from_its_parts(study, tmp_path):
    slow = ["--test", "permutation", "--permutations", 100_000]
    submitted = slurm(study, tmp_path, *slow, "--shards", 1, "--submit").stdout
    wait_until(lambda: parts_in(tmp_path / "work"))
    output_of("scancel", submitted.splitlines()[0].split()[-1].rstrip("."))
    wait_for_jobs()
    assert 0 < len(parts_in(tmp_path / "work")) < 60
    slurm(study, tmp_path, *slow, "--shards", 1, "--submit")
    wait_for_jobs()
    logs = "".join(path.read_text() for path in tmp_path.glob("work/logs/scan-*"))
    assert "Interrupted." in logs
    assert "Resuming" in logs
    assert (tmp_path / "out.tsv").read_text() == run(*study.scan, *slow).stdout


def test_dask_jobqueue_gives_the_local_table(study, tmp_path, scored):
    from dask_jobqueue import SLURMCluster
    from distributed import Client

    loopback = ["--host", LOOPBACK, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"]
    with (
        SLURMCluster(
            cores=1,
            memory="2GB",
            walltime="00:10:00",
            scheduler_options={"host": LOOPBACK, **NO_DASHBOARD},
            worker_extra_args=loopback,
            log_directory=str(tmp_path),
            local_directory=str(tmp_path),
        ) as cluster,
        Client(cluster) as client,
    ):
        cluster.scale(jobs=2)
        client.wait_for_workers(2, timeout=300)
        workers = [*client.run(os.getpid).values(), *client.run(os.getppid).values()]
        assert_loopback_only([os.getpid(), *workers])
        assert len(set(client.run(lambda: os.environ["SLURM_JOB_ID"]).values())) == 2
        frame = xiscan.scan(study.matrix, study.labels, label="group", client=client)
    assert not scored
    expected = xiscan.scan(study.matrix, study.labels, label="group")
    pd.testing.assert_frame_equal(frame, expected, check_exact=True)
