"""The commands for large data and clusters: `convert`, `slurm`, `merge` and `compile`."""

from __future__ import annotations

import re
import shlex
import sys
from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.cli.tables import check_destination, deliver
from xiscan.errors import OptionError, XiscanError, warn
from xiscan.io.options import InputOptions
from xiscan.settings import (
    ADJUSTMENTS,
    MARKER_SORT_KEYS,
    OUTPUT,
    TABLES,
    TESTING,
    Settings,
    as_flag,
    flags_of,
)
from xiscan.study.options import StudyOptions

CONVERT_EXAMPLES = """\b
Examples:
  xiscan convert counts.tsv.gz -o counts.parquet
  xiscan convert cells.h5ad --layer counts --memory 1G -o cells.parquet
"""


@click.command("convert", cls=options.GroupedCommand, epilog=CONVERT_EXAMPLES)
@click.argument("matrix")
@options.group(
    "Output",
    click.option("-o", "--output", type=options.FILE, required=True, metavar="FILE.parquet"),
    options.quiet_option,
)
@options.matrix_group
@options.group("Resources", options.threads_option, options.memory_option, options.scratch_option)
def convert_command(matrix: str, output: Path, **given: Any) -> None:
    """Rewrite MATRIX as the Parquet file that scans fastest.

    It pays for a matrix that will be scanned again, or by many shards.
    """
    from xiscan.engine.convert import convert_matrix

    how = options.execution(given)
    read = convert_matrix(matrix, output, options.pick(InputOptions, given), how)
    for note in read.notes:
        how.progress.say(f"Note: {note}")
    how.progress.say(
        f"Wrote {len(read.gene_ids):,} genes in {read.n_samples:,} samples to {output}."
    )


SLURM_EXAMPLES = """\b
Example:
  xiscan slurm big.parquet --labels labels.tsv --label group -o ranked.tsv \\
      --work-dir work --shards 50 --threads 4 --time 1:00:00 --submit
"""
SLURM_USUAL = ("labels", "label", "output", "work_dir", "shards", "time", "submit")
_TIME_LIMIT = re.compile(r"(\d+-)?\d+(:\d+){0,2}|-1|infinite|unlimited", re.IGNORECASE)


def _table_options(given: dict[str, Any]) -> tuple[Settings, StudyOptions]:
    """From the options that were typed, since each table has defaults of its own."""
    kind = TABLES[given["table"]]
    names = {name for each in (*TABLES.values(), StudyOptions) for name in flags_of(each)}
    typed = {name: given[name] for name in names if options.was_typed(name)}
    offered = {*flags_of(kind), *flags_of(StudyOptions)} - set(kind.not_offered)
    if foreign := sorted(set(typed) - offered):
        raise OptionError(f"{as_flag(foreign[0])} is no option of xiscan {kind.table}.")
    return options.pick(kind, typed), options.pick(StudyOptions, kind.study_defaults | typed)


@click.command("slurm", cls=options.GroupedCommand, usual=SLURM_USUAL, epilog=SLURM_EXAMPLES)
@click.argument("matrix")
@options.group(
    "The jobs",
    click.option(
        "--work-dir",
        type=options.FOLDER,
        required=True,
        metavar="DIR",
        help="For the scripts, logs and parts; on a file system that all nodes share.",
    ),
    click.option(
        "--shards",
        type=click.IntRange(1, 999_999),
        required=True,
        metavar="N",
        help="The size of the job array.",
    ),
    click.option("--at-once", type=click.IntRange(1), metavar="N", help="Run at most N together."),
    click.option(
        "--threads", default=1, show_default=True, metavar="N", help="CPUs for each shard."
    ),
    click.option("--memory", default="2G", show_default=True, metavar="SIZE", help="For each job."),
    options.scratch_option,
    click.option("--time", metavar="LIMIT", help="The wall time of each job, as for sbatch."),
    click.option("--partition", metavar="NAME", help="As for sbatch."),
    click.option("--account", metavar="NAME", help="As for sbatch."),
    click.option(
        "--sbatch",
        multiple=True,
        metavar="OPTION",
        help="Any other, as in --sbatch=--qos=long. Repeatable.",
    ),
    click.option(
        "--setup",
        multiple=True,
        metavar="COMMAND",
        help="A shell command that each job runs first, such as 'module load python'. Repeatable.",
    ),
    click.option(
        "--table",
        type=click.Choice(list(TABLES)),
        default=Settings.table,
        show_default=True,
        help="The command that the jobs run, with its own defaults.",
    ),
    click.option("--submit", is_flag=True, help="Also submit the jobs."),
)
@options.samples_group
@options.group(TESTING, *options.of_any_table(TESTING))
@options.group(
    OUTPUT,
    click.option(
        "-o", "--output", type=options.FILE, required=True, metavar="FILE", help=options.OUTPUT_HELP
    ),
    *options.of_any_table(OUTPUT),
    options.quiet_option,
)
@options.matrix_group
def slurm_command(
    matrix: str, labels: str | None, label: tuple[str, ...], output: Path, **given: Any
) -> None:
    """Write a Slurm job array that scans MATRIX, and the job that merges it.

    The input and the options are checked now, rather than after the wait in the queue.
    """
    from xiscan.engine import slurm
    from xiscan.engine.record import lasting_path
    from xiscan.engine.resources import parse_size, thread_count
    from xiscan.engine.scan import open_scan
    from xiscan.results.files import check_results_path

    settings, input_options = _table_options(given)
    memory = slurm.memory_of_job(
        given["sbatch"],
        thread_count(given["threads"]),
        parse_size(given["memory"]),
        chosen=options.was_typed("memory"),
    )
    first_shard = {"shard": f"1/{given['shards']}", "scratch": None, "memory": memory}
    how = options.execution(given | first_shard)
    if given["time"] and not _TIME_LIMIT.fullmatch(given["time"]):
        raise OptionError(f"--time must be as in 30, 1:00:00 or 2-12:00; got {given['time']!r}.")
    named = [f"--{name}={given[name]}" for name in ("time", "partition", "account") if given[name]]
    array = slurm.JobArray(
        work_dir=given["work_dir"].absolute(),
        output=output.absolute(),
        shards=given["shards"],
        threads=how.threads,
        memory=how.budget.total,
        at_once=given["at_once"],
        directives=[*named, *given["sbatch"]],
        setup=given["setup"],
    )
    for source in filter(None, (matrix, labels)):
        if source == "-" or (Path(source).exists() and lasting_path(source) is None):
            raise OptionError(f"The jobs cannot read the pipe {source}. Save it as a file first.")
    arguments = [str(lasting_path(matrix)), *(f"--label={name}" for name in label)]
    arguments += [f"--labels={lasting_path(labels)}"] if labels else []
    arguments += [f"--scratch={given['scratch'].absolute()}"] if given["scratch"] else []
    scripts = array.scripts(
        settings.table,
        [
            *arguments,
            *slurm.as_arguments(settings),
            *slurm.as_arguments(input_options, **settings.study_defaults),
        ],
    )
    slurm.check_array_size(array.shards, array.directives)
    with open_scan(matrix, labels, label or None, input_options, settings, how) as scan:
        check_results_path(output, scan.dataset.files)
        scan.check()
        if array.shards > 1 and slurm.is_read_whole(scan.dataset.as_read.matrix):
            warn(
                f"Each of the {array.shards:,} shards will read all of {matrix}. To have each read "
                "only its own genes, first run xiscan convert, and give its output here."
            )
    script = slurm.write_scripts(array.work_dir, scripts)
    how.progress.say(f"Wrote {', '.join(scripts)} in {given['work_dir']}.")
    if given["submit"]:
        click.echo(slurm.submit(script))
    else:
        how.progress.say(f"To submit them: sh {shlex.quote(str(script))}")


MERGE_EXAMPLES = """\b
Examples:
  xiscan merge work -o ranked.tsv
  xiscan merge work --adjust holm --max-q 0.01 -o strict.csv
"""


@click.command("merge", cls=options.GroupedCommand, epilog=MERGE_EXAMPLES)
@click.argument("work_dir", type=options.FOLDER)
@options.group("Output", options.output_option, options.quiet_option)
@options.group(
    "In place of the scan's own",
    click.option("--adjust", type=click.Choice(ADJUSTMENTS), help="What fills q_value."),
    click.option("--sort-by", type=click.Choice(MARKER_SORT_KEYS), help="The order of the rows."),
    *options.declared(Settings, None, "top", "max_q"),
)
def merge_command(work_dir: Path, output: Path | None, quiet: bool, **ranking: Any) -> None:
    """Adjust and rank all the genes in WORK_DIR, or list the shards that are not finished."""
    from xiscan.engine.merge import merge_work_dir

    check_destination(output, [])
    result = merge_work_dir(work_dir, **ranking)
    inputs = result.record["matrix"]["path"], result.record["labels_file"]
    check_destination(output, filter(None, inputs))
    deliver(result, output, quiet)


COMPILE_EXAMPLES = """\b
Examples:
  xiscan compile
  XISCAN_CACHE_DIR=/opt/xiscan-cache NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES= xiscan compile
"""


@click.command("compile", epilog=COMPILE_EXAMPLES)
@options.quiet_option
def compile_command(quiet: bool) -> None:
    """Compile every kernel now, so that no scan has to: for a container image or a shared install.

    Kernels are kept for each type of CPU. XISCAN_CACHE_DIR chooses the folder.
    """
    from xiscan.engine.precompile import fill_cache, writable_cache_folder
    from xiscan.engine.progress import Progress

    folder = writable_cache_folder()
    if folder is None:
        raise XiscanError(
            "The kernel cache cannot be written. Set XISCAN_CACHE_DIR to a writable folder."
        )
    progress = Progress(None if quiet else sys.stderr)
    fill_cache(progress)
    progress.say(f"The kernels are compiled, in {folder}.")
