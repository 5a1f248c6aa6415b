"""xiscan convert"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.io.options import InputOptions

EXAMPLES = """\b
Examples:
  xiscan convert counts.tsv.gz -o counts.parquet
  xiscan convert cells.h5ad --layer counts --memory 1G -o cells.parquet
"""


@click.command("convert", cls=options.GroupedCommand, epilog=EXAMPLES)
@click.argument("matrix")
@options.group(
    "Output",
    click.option("-o", "--output", type=options.FILE, required=True, metavar="FILE.parquet"),
    options.quiet_option,
)
@options.matrix_group
@options.group("Resources", options.threads_option, options.memory_option, options.scratch_option)
def command(matrix: str, output: Path, **given: Any) -> None:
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
