"""What the Dask tests share. Left alone, Dask's status pages would listen on every interface."""

import psutil

LOOPBACK = "127.0.0.1"
NO_DASHBOARD = {"dashboard": False, "dashboard_address": f"{LOOPBACK}:0"}
ON_LOOPBACK = {  # keywords of LocalCluster
    "host": LOOPBACK,
    "dashboard_address": None,
    "worker_dashboard_address": NO_DASHBOARD["dashboard_address"],
    "scheduler_kwargs": NO_DASHBOARD,
}


def assert_loopback_only(pids):
    sockets = [each for pid in pids for each in psutil.Process(pid).net_connections()]
    assert {each.laddr.ip for each in sockets if each.status == psutil.CONN_LISTEN} == {LOOPBACK}
