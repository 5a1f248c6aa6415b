"""A private one-node Slurm cluster on 127.0.0.1."""

import os
import shutil
import socket
import subprocess
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path
from unittest import mock

from tests.engine.helpers import wait_until

PROGRAMS = ("munged", "slurmctld", "slurmd", "sbatch", "ss")

CONFIGURATION = """\
ClusterName=xiscan
SlurmctldHost=localhost(127.0.0.1)
SlurmctldPort={ports[0]}
SlurmdPort={ports[1]}
CommunicationParameters=NoInAddrAny,NoCtldInAddrAny
SlurmUser=root
AuthType=auth/munge
AuthInfo=socket={folder}/munge.socket
ProctrackType=proctrack/linuxproc
TaskPlugin=task/none
MpiDefault=none
MailProg=/bin/true
JobAcctGatherType=jobacct_gather/none
SelectType=select/cons_tres
SelectTypeParameters=CR_CPU_Memory
SchedulerParameters=batch_sched_delay=0,sched_interval=1
SlurmdParameters=config_overrides
MaxArraySize=10
ReturnToService=2
StateSaveLocation={folder}/state
SlurmdSpoolDir={folder}/spool
SlurmctldPidFile={folder}/slurmctld.pid
SlurmdPidFile={folder}/slurmd.pid
NodeName=localhost NodeAddr=127.0.0.1 CPUs=2 RealMemory=6000
PartitionName=main Nodes=ALL Default=YES State=UP
"""


def output_of(*command):
    return subprocess.run(command, capture_output=True, text=True).stdout.strip()


def listening_addresses(pids):
    """The local address of each TCP and UDP socket on which these processes listen."""
    lines = output_of("ss", "--listening", "--tcp", "--udp", "-Hnp").splitlines()
    own = (line for line in lines if any(f"pid={pid}," in line for pid in pids))
    return [line.split()[4].rpartition(":")[0] for line in own]


@contextmanager
def slurm_cluster():
    """Yields the daemons' process ids, with SLURM_CONF set. Stops them and their jobs after."""
    missing = [name for name in PROGRAMS if not shutil.which(name)]
    assert not missing, "Run: apt-get install slurmctld slurmd slurm-client munge iproute2"
    assert os.geteuid() == 0, "slurmd runs jobs as root only"
    # With NoInAddrAny, the daemons bind to whatever the host's name stands for.
    address = socket.gethostbyname(socket.gethostname())
    assert address == "127.0.0.1", f"/etc/hosts must give this host as 127.0.0.1, not {address}"
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="slurm-")))
        folder.chmod(0o755)
        for name in ("state", "spool"):
            (folder / name).mkdir()
        (folder / "munge.key").touch(0o600)
        (folder / "munge.key").write_bytes(os.urandom(128))
        (folder / "slurm.conf").write_text(CONFIGURATION.format(folder=folder, ports=_free_ports()))
        stack.enter_context(mock.patch.dict(os.environ, SLURM_CONF=str(folder / "slurm.conf")))

        def daemon(*command):
            process = subprocess.Popen(command, stdin=subprocess.DEVNULL, cwd=folder)
            stack.callback(_stop, process)
            return process.pid

        files = [f"--{kind}-file={folder}/munge.{kind}" for kind in ("key", "pid", "seed", "log")]
        pids = [daemon("munged", "--foreground", f"--socket={folder}/munge.socket", *files)]
        wait_until((folder / "munge.socket").exists, 30)
        pids += [daemon("slurmctld", "-D"), daemon("slurmd", "-D", "-N", "localhost")]
        wait_until(lambda: output_of("sinfo", "-h", "-o", "%t") == "idle", 60)
        addresses = listening_addresses(pids)
        assert len(addresses) >= 2
        assert set(addresses) == {"127.0.0.1"}
        stack.callback(_cancel_jobs)
        yield pids


def wait_for_jobs():
    wait_until(lambda: not output_of("squeue", "-h"), 600)


def _cancel_jobs():
    if jobs := output_of("squeue", "-h", "-o", "%A").split():
        subprocess.run(["scancel", *jobs])
        wait_for_jobs()


def _stop(process):
    process.terminate()
    try:
        process.wait(20)
    except subprocess.TimeoutExpired:
        process.kill()
        process.wait()


def _free_ports():
    with socket.socket() as first, socket.socket() as second:
        for each in (first, second):
            each.bind(("127.0.0.1", 0))
        return [each.getsockname()[1] for each in (first, second)]
