"""The scripts that run a scan on Slurm: a job array of shards, then the merge.

They are fitted to the user's own sbatch options, and to the cluster's limits.
"""

from __future__ import annotations

import math
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from xiscan.engine.resources import MIB, format_size, parse_size
from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.atomic import atomic_output, make_folder
from xiscan.io.matrices.arrays import CompressedMatrix, DenseMatrix
from xiscan.io.matrices.base import Matrix
from xiscan.io.matrices.staging import StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.wide import TableMatrix
from xiscan.settings import Settings, changed_flags
from xiscan.study.wrapped import Wrapped

# sbatch takes only one option of each group.
_EXCLUSIVE = (("mem", "mem-per-cpu", "mem-per-gpu"), ("cpus-per-task", "cpus-per-gpu"))
_USUAL_MOST_SHARDS = 1000  # Slurm's default MaxArraySize is 1001, and ours count from 1
_ANSWER_SECONDS = 10
# sbatch reads the option --some-name from SBATCH_SOME_NAME too, and these from other variables.
_VARIABLES = {
    "array": ["SBATCH_ARRAY_INX"],
    "bb": ["SBATCH_BURST_BUFFER"],
    "clusters": ["SBATCH_CLUSTERS", "SLURM_CLUSTERS"],
    "cpu-freq": ["SBATCH_CPU_FREQ_REQ"],
    "hint": ["SBATCH_HINT", "SLURM_HINT"],
    "mem": ["SBATCH_MEM_PER_NODE"],
    "no-requeue": ["SBATCH_NO_REQUEUE", "SBATCH_REQUEUE"],
    "requeue": ["SBATCH_NO_REQUEUE", "SBATCH_REQUEUE"],
    "switches": ["SBATCH_REQ_SWITCH", "SBATCH_WAIT4SWITCH"],
    "time": ["SBATCH_TIMELIMIT"],
}
# Those whose names are recognised from their beginning, as sbatch allows.
_FULL_NAMES = (
    *(name for group in _EXCLUSIVE for name in group),
    *("account", "clusters", "constraint", "partition", "qos", "reservation", "time"),
)

SUBMIT_SCRIPT = """\
#!/bin/sh
# Submits the shards, and a merge that starts once all of them have succeeded.
# Running it again after a failure keeps the finished parts.
set -eu
cd -- "$(dirname -- "$0")"
# These variables would override the #SBATCH lines.
unset {variables}
array=$(sbatch --parsable scan.sbatch)
array=${array%%;*}
echo "Submitted the shards as job $array."
merge=$(sbatch --parsable --dependency="afterok:$array" merge.sbatch)
echo "Submitted the merge as job ${merge%%;*}."
"""


@dataclass(frozen=True)
class JobArray:
    work_dir: Path  # absolute, as is every path that the scripts hold
    output: Path
    shards: int
    threads: int
    memory: int
    at_once: int | None
    directives: Sequence[str]  # further options of sbatch, each as --name or --name=value
    setup: Sequence[str]  # the user's own shell commands, written as they are

    def scripts(self, table: str, scan_arguments: Sequence[str]) -> dict[str, str]:
        """The text of each script, by file name."""
        scan = [table, *scan_arguments, f"--memory={self._megabytes}"]
        shard = f' \\\n    --shard="$SLURM_ARRAY_TASK_ID/{self.shards}"'
        array = f"--array=1-{self.shards}" + (f"%{self.at_once}" if self.at_once else "")
        for_scan = [array, f"--cpus-per-task={self.threads}", self._log("scan-%A-%a")]
        merge = ["merge", str(self.work_dir), f"--output={self.output}"]
        # Where memory comes with CPUs, the merge needs a shard's CPUs to have a shard's memory.
        cpus = self.threads if value_of("mem-per-cpu", self.directives) else 1
        for_merge = [f"--cpus-per-task={cpus}", "--kill-on-invalid-dep=yes", self._log("merge-%j")]
        variables = _variables_behind([*self._defaults(table), *for_scan, *self.directives])
        return {
            "scan.sbatch": self._script([*scan, f"--work-dir={self.work_dir}"], for_scan, shard),
            "merge.sbatch": self._script(merge, for_merge),
            "submit.sh": SUBMIT_SCRIPT.replace("{variables}", " ".join(variables)),
        }

    @property
    def _megabytes(self) -> str:
        return f"{math.ceil(self.memory / MIB)}M"

    def _log(self, pattern: str) -> str:
        """Slurm reads the whole path as a pattern, in which a backslash cannot be written."""
        if "\\" in str(self.work_dir):
            raise OptionError(
                f"Slurm cannot write logs in {self.work_dir}, which has a backslash. "
                "Choose another --work-dir."
            )
        return f"--output={str(self.work_dir).replace('%', '%%')}/logs/{pattern}.log"

    def _defaults(self, command: str) -> list[str]:
        return [
            f"--job-name=xiscan-{command}",
            f"--chdir={self.work_dir}",
            "--ntasks=1",
            f"--mem={self._megabytes}",
        ]

    def _script(self, arguments: list[str], own: list[str], unquoted_end: str = "") -> str:
        directives = with_defaults(self.directives, [*self._defaults(arguments[0]), *own])
        # The interpreter by its full name, so that the job needs no activated environment.
        program = shlex.join([sys.executable, "-m", "xiscan", arguments[0]])
        command = " \\\n    ".join([f"exec {program}", *map(shlex.quote, arguments[1:])])
        lines = ["#!/bin/bash", *map(_directive, directives), "set -e", *self.setup]
        return "\n".join([*lines, command + unquoted_end, ""])


def write_scripts(folder: Path, scripts: dict[str, str]) -> Path:
    """Returns the script that submits the others."""
    make_folder(folder / "logs")
    for name, text in scripts.items():
        with atomic_output(folder / name) as temporary:
            temporary.write_bytes(text.encode(errors="surrogateescape"))
    return folder / "submit.sh"


def submit(script: Path) -> str:
    """Run the submitting script, and return what it says."""
    done = subprocess.run(["sh", script], capture_output=True, text=True, errors="replace")
    if done.returncode:
        raise XiscanError(
            f"sbatch failed: {done.stderr.strip()}\n{done.stdout}"
            f"The scripts are written. Once that is put right, run: sh {shlex.quote(str(script))}"
        )
    return done.stdout.strip()


def is_read_whole(matrix: Matrix) -> bool:
    """Whether reading some genes takes a pass over all of them, as docs/inputs.md lists."""
    while isinstance(matrix, Wrapped):
        matrix = matrix.source
    if isinstance(matrix, TableMatrix):
        return not matrix.table.typed  # text
    if isinstance(matrix, CompressedMatrix):
        return not matrix.by_gene
    return isinstance(matrix, StagedMatrix) and not isinstance(matrix, DenseMatrix)


def as_arguments(options: Settings | InputOptions, **defaults: Any) -> Iterator[str]:
    """The command-line form of the fields that are not at their defaults."""
    for flag, value in changed_flags(options, defaults):
        yield flag if value is None else f"{flag}={value}"


def _directive(option: str) -> str:
    """A line that sbatch reads back as this one option. It has quoting rules of its own."""
    name, equals, value = option.partition("=")
    if not name.startswith("--") or not name[2:].replace("-", "").isalnum():
        raise OptionError(f"--sbatch takes a long option, such as --qos=long; got {option!r}.")
    if not value.isprintable():
        raise OptionError(f"Slurm cannot take a line break or control character, as in {option!r}.")
    if any(special in value for special in " \"'\\#"):
        value = '"' + value.replace("\\", "\\\\").replace('"', '\\"') + '"'
    return f"#SBATCH {name}{equals}{value}"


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


def _variables_behind(directives: Sequence[str]) -> list[str]:
    """Return the environment variables that would replace these options, or clash with them."""
    names = {name for name in map(_name_of, directives) if re.fullmatch(r"[a-z0-9-]+", name)}
    names.update(*(group for group in _EXCLUSIVE if names & set(group)))
    usual = {name: [f"SBATCH_{name.upper().replace('-', '_')}"] for name in names}
    return sorted({variable for name in names for variable in _VARIABLES.get(name, usual[name])})


def _name_of(option: str) -> str:
    """Return an option's name in full: sbatch takes any beginning that fits only one."""
    name = option.partition("=")[0].removeprefix("--")
    fitting = [full for full in _FULL_NAMES if full.startswith(name)]
    return fitting[0] if len(fitting) == 1 else name
