"""A cluster that loses its workers or its scheduler."""

import os
import re
import signal
import sys
import threading

import pytest
from distributed import Client, LocalCluster

import xiscan
from tests.engine.helpers import finish, start, wait_until
from tests.hpc.dask_cluster import LOOPBACK, NO_DASHBOARD, ON_LOOPBACK, assert_loopback_only
from xiscan.engine import cluster, progress

SCHEDULER = f"""
import asyncio, sys
from distributed import Scheduler
async def serve():
    place = dict(host={LOOPBACK!r}, port=0, scheduler_file=sys.argv[1])
    async with Scheduler(**place, **{NO_DASHBOARD!r}) as scheduler:
        await scheduler.finished()
asyncio.run(serve())
"""


def test_the_client_says_what_it_waits_for_and_goes_on_with_a_new_worker(
    study, tmp_path, monkeypatch
):
    said, has_waited = [], threading.Event()

    def say(self, message):
        said.append(message)
        if "a Dask worker to join" in message and not has_waited.is_set():
            has_waited.set()
            local.scale(1)

    def lose_the_worker(*arguments):
        local.scale(0)
        wait_until(lambda: not client.nthreads())
        return submit_all(*arguments)

    expected = xiscan.scan(study.frame, study.classes["group"])
    submit_all = cluster._submit_all
    monkeypatch.setattr(cluster, "_submit_all", lose_the_worker)
    monkeypatch.setattr(cluster, "ASK_SECONDS", 0.05)
    monkeypatch.setattr(cluster, "LOG_SECONDS", 1)
    monkeypatch.setattr(progress.Progress, "say", say)
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            protocol="tcp",
            **ON_LOOPBACK,
            local_directory=str(tmp_path),
        ) as local,
        Client(local, set_as_default=False) as client,
        pytest.warns(xiscan.XiscanWarning, match="No Dask worker is left") as warned,
    ):
        assert_loopback_only([os.getpid()])
        table = xiscan.scan(study.frame, study.classes["group"], client=client)
    assert table.equals(expected)
    assert sum(warning.category is xiscan.XiscanWarning for warning in warned) == 1
    assert re.fullmatch(r"Waiting for a Dask worker to join, 0:0[1-9] so far\.", said[0])


def test_a_lost_scheduler_gives_one_message(study, tmp_path):
    address = tmp_path / "scheduler.json"
    scheduler = start("-c", SCHEDULER, address, program=[sys.executable])
    try:
        wait_until(lambda: address.exists() or scheduler.poll() is not None)
        assert_loopback_only([scheduler.pid])
        scan = start(*study.scan, "--scheduler", address)
        first_line = scan.stderr.readline()
    finally:
        scheduler.kill()
        finish(scheduler, -signal.SIGKILL)
    log = finish(scan, status=1)[1]
    assert first_line == "Waiting for Dask workers to join.\n"
    assert log.startswith("Error: The Dask scheduler went away"), log
    assert log.count("\n") == 1, log
