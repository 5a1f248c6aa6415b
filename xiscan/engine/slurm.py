"""The scripts that run a scan on Slurm: a job array of shards, then the merge."""

from __future__ import annotations

import math
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from xiscan.engine.resources import MIB
from xiscan.engine.sbatch_options import value_of, with_defaults
from xiscan.errors import OptionError, XiscanError
from xiscan.io.atomic import atomic_output, make_folder
from xiscan.io.matrices.arrays import CompressedMatrix, DenseMatrix
from xiscan.io.matrices.base import Matrix
from xiscan.io.matrices.staging import StagedMatrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.matrix import TableMatrix
from xiscan.settings import Settings, changed_flags

SUBMIT_SCRIPT = """\
#!/bin/sh
# Submits the shards, and a merge that starts once all of them have succeeded.
# Running it again after a failure keeps the finished parts.
set -eu
cd -- "$(dirname -- "$0")"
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
        return {
            "scan.sbatch": self._script([*scan, f"--work-dir={self.work_dir}"], for_scan, shard),
            "merge.sbatch": self._script(merge, for_merge),
            "submit.sh": SUBMIT_SCRIPT,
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

    def _script(self, arguments: list[str], own: list[str], unquoted_end: str = "") -> str:
        defaults = [
            f"--job-name=xiscan-{arguments[0]}",
            f"--chdir={self.work_dir}",
            "--ntasks=1",
            f"--mem={self._megabytes}",
            *own,
        ]
        directives = with_defaults(self.directives, defaults)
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
    if isinstance(matrix, TableMatrix):
        return not matrix.table.typed  # text
    if isinstance(matrix, CompressedMatrix):
        return not matrix.by_gene
    return isinstance(matrix, StagedMatrix) and not isinstance(matrix, DenseMatrix)


def as_arguments(options: Settings | InputOptions) -> Iterator[str]:
    """The command-line form of the fields that are not at their defaults."""
    for flag, value in changed_flags(options):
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
