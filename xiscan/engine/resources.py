"""The CPUs and the memory that this process was given, which may be far less than the host's."""

from __future__ import annotations

import math
import os
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from numbers import Integral, Real
from pathlib import Path, PurePosixPath

from xiscan.errors import OptionError

MIB = 2**20
GIB = 2**30

_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_SIZE = re.compile(r"(\d+\.?\d*|\.\d+)\s*(?:([KMGT])i?)?B?", re.IGNORECASE)


def usable_cpus() -> int:
    """The CPUs that the operating system lets this process run on."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def thread_count(requested: int | None) -> int:
    """As requested; by default the least of CPU affinity, Slurm's grant and the cgroup's quota."""
    if requested is not None:
        if not isinstance(requested, Integral) or requested < 1:
            raise OptionError(f"threads must be a whole number, 1 or more; got {requested!r}.")
        return int(requested)
    granted = _slurm_number("SLURM_CPUS_PER_TASK") or _slurm_number("SLURM_CPUS_ON_NODE")
    return min(usable_cpus(), *_cgroup_cpu_limits(), granted or sys.maxsize)


def memory_limit() -> int:
    """The least of the machine's memory, the cgroup's limit and Slurm's grant, in bytes."""
    limits = [sys.maxsize, *_cgroup_memory_limits()]
    with suppress(AttributeError, ValueError, OSError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    if per_node := _slurm_number("SLURM_MEM_PER_NODE"):
        limits.append(per_node * MIB)
    elif per_cpu := _slurm_number("SLURM_MEM_PER_CPU"):
        cpus = _slurm_number("SLURM_CPUS_PER_TASK") or _slurm_number("SLURM_CPUS_ON_NODE") or 1
        limits.append(per_cpu * cpus * MIB)
    return min(limits)


def private_bytes() -> int:
    """What this process holds, apart from mapped files. 0 where the system does not say."""
    pages = _numbers(Path("/proc/self/statm"))
    return (pages[1] - pages[2]) * os.sysconf("SC_PAGE_SIZE") if pages else 0


def peak_resident_bytes() -> int:
    """0 where the system does not say. Unlike getrusage, this is not inherited from a parent."""
    with suppress(OSError):
        if found := re.search(rb"VmHWM:\s*(\d+) kB", Path("/proc/self/status").read_bytes()):
            return int(found[1]) * 1024
    return 0


def parse_size(size: int | float | str) -> int:
    """Bytes, from a number or from text such as 500M or 1.5G. Units are binary, as in Slurm."""
    if isinstance(size, Real) and 0 < size < math.inf:
        return int(size)
    match = _SIZE.fullmatch(size.strip()) if isinstance(size, str) else None
    if match is None or float(match[1]) == 0:
        raise OptionError(f"memory must be a size such as 500M or 2G; got {size!r}.")
    return int(float(match[1]) * 1024 ** " KMGT".index((match[2] or " ").upper()))


def format_size(size: int) -> str:
    """A size that `parse_size` reads, rounded up."""
    for unit, scale in (("G", GIB), ("M", MIB), ("K", 1024)):
        if size >= 10 * scale or (size and size % scale == 0):
            return f"{math.ceil(size / scale)}{unit}"
    return f"{size}B"


@contextmanager
def arrow_threads(threads: int) -> Iterator[None]:
    """Hold Arrow's two pools to this many threads; left alone, they follow the host."""
    import pyarrow as pa

    before = pa.cpu_count(), pa.io_thread_count()
    pa.set_cpu_count(threads)
    pa.set_io_thread_count(min(threads, before[1]))
    try:
        yield
    finally:
        pa.set_cpu_count(before[0])
        pa.set_io_thread_count(before[1])


def _slurm_number(variable: str) -> int:
    value = os.environ.get(variable, "")
    return int(value) if value.isdecimal() else 0


@cache
def _cgroup_memory_limits() -> list[int]:
    names = ("memory.max", "memory.high", "memory.limit_in_bytes")
    return [n for folder in _cgroups("memory") for name in names for n in _numbers(folder / name)]


@cache
def _cgroup_cpu_limits() -> list[int]:
    limits = []
    for folder in _cgroups("cpu"):
        quota = _numbers(folder / "cpu.max") or (
            _numbers(folder / "cpu.cfs_quota_us") + _numbers(folder / "cpu.cfs_period_us")
        )
        if len(quota) == 2:  # without a quota there is only the period
            limits.append(math.ceil(quota[0] / quota[1]))
    return limits


def _cgroups(controller: str) -> Iterator[Path]:
    """This process's cgroup and those above it, of either version: a limit on any one binds."""
    with suppress(OSError, ValueError):
        for line in _OWN_CGROUPS.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                own = PurePosixPath(path.lstrip("/"))
                for mount in _version_1_mounts(controller) if controllers else [_CGROUP_ROOT]:
                    yield from (mount / group for group in (own, *own.parents))


def _version_1_mounts(controller: str) -> list[Path]:
    """A mount is named after its controllers, but not always in the order that the kernel lists."""
    return [mount for mount in _CGROUP_ROOT.iterdir() if controller in mount.name.split(",")]


def _numbers(path: Path) -> list[int]:
    """The whole numbers in a small system file. "max" and -1, which mean no limit, are none."""
    try:
        return [int(word) for word in path.read_bytes().split() if word.isdigit()]
    except OSError:
        return []
