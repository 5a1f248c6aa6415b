"""Fit the jobs to the user's own sbatch options, and to the cluster's limits."""

from __future__ import annotations

import re
import subprocess
from collections.abc import Sequence

from xiscan.engine.resources import format_size, parse_size
from xiscan.errors import OptionError, warn

# sbatch takes only one option of each group.
_EXCLUSIVE = (("mem", "mem-per-cpu", "mem-per-gpu"), ("cpus-per-task", "cpus-per-gpu"))
_USUAL_MOST_SHARDS = 1000  # Slurm's default MaxArraySize is 1001, and ours count from 1
_ANSWER_SECONDS = 10


def value_of(name: str, directives: Sequence[str]) -> str | None:
    """As sbatch reads it: the last one counts."""
    values = [option.partition("=")[2] for option in directives if _name_of(option) == name]
    return values[-1] if values else None


def with_defaults(directives: Sequence[str], defaults: Sequence[str]) -> list[str]:
    """The user's options, after those of ours that they neither replace nor exclude."""
    taken = set(map(_name_of, directives))
    if "array" in taken:
        raise OptionError("--sbatch cannot set --array. Give --shards and --at-once instead.")
    for group in _EXCLUSIVE:
        given = [f"--{name}" for name in group if name in taken]
        if len(given) > 1:
            raise OptionError(f"sbatch takes only one of {' and '.join(given)}. Leave one out.")
        if given:
            taken.update(group)
    return [*(option for option in defaults if _name_of(option) not in taken), *directives]


def memory_of_job(directives: Sequence[str], threads: int, memory: int, *, chosen: bool) -> int:
    """A scan's budget. Unless it was `chosen` with --memory, it is what the options ask for."""
    per_node, per_cpu = value_of("mem", directives), value_of("mem-per-cpu", directives)
    size = per_node or per_cpu
    if size is None or re.fullmatch(r"0+[KMGT]?B?", size, re.IGNORECASE):  # 0 is the whole node
        return memory
    granted = parse_size(f"{size}M" if size.isdecimal() else size)
    if not per_node:
        cpus = value_of("cpus-per-task", directives) or ""
        granted *= int(cpus) if cpus.isdecimal() else threads
    if chosen and memory > granted:
        raise OptionError(
            f"--memory {format_size(memory)} is more than the {format_size(granted)} that --sbatch "
            "asks for each job. Leave out --memory, or ask for more."
        )
    return memory if chosen else granted


def check_array_size(shards: int, directives: Sequence[str]) -> None:
    """Refuse more shards than the cluster takes in one array, if it can be asked."""
    elsewhere = value_of("clusters", directives) is not None
    most = None if elsewhere or shards == 1 else _most_shards()
    if most is None and shards > _USUAL_MOST_SHARDS:
        warn(
            f"Most clusters refuse an array of over {_USUAL_MOST_SHARDS:,} jobs, and this one "
            "could not be asked. See MaxArraySize in `scontrol show config`, or lower --shards."
        )
    if most is not None and shards > most:
        remedy = f"Give --shards {most} or fewer." if most else "Submit one xiscan scan instead."
        raise OptionError(
            f"--shards {shards} is more than this cluster takes in a job array (see MaxArraySize "
            f"in `scontrol show config`). {remedy}"
        )


def _most_shards() -> int | None:
    try:
        shown = subprocess.run(
            ["scontrol", "show", "config"],
            stdin=subprocess.DEVNULL,
            capture_output=True,
            timeout=_ANSWER_SECONDS,
        ).stdout
    except (OSError, subprocess.TimeoutExpired):
        return None
    # The highest index is one less than MaxArraySize.
    limits = [max(int(n) - 1, 0) for n in re.findall(rb"(?m)^MaxArraySize\s*=\s*(\d+)", shown)]
    limits += map(int, re.findall(rb"max_array_tasks=(\d+)", shown))
    return min(limits, default=None)


def _name_of(option: str) -> str:
    """In full, for those that exclude others: sbatch takes any beginning that fits only one."""
    name = option.partition("=")[0].removeprefix("--")
    fitting = [full for group in _EXCLUSIVE for full in group if full.startswith(name)]
    return fitting[0] if len(fitting) == 1 else name
