"""xiscan merge"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.settings import ADJUSTMENTS, MARKER_SORT_KEYS, Settings

EXAMPLES = """\b
Examples:
  xiscan merge work -o ranked.tsv
  xiscan merge work --adjust holm --max-q 0.01 -o strict.csv
"""


@click.command("merge", cls=options.GroupedCommand, epilog=EXAMPLES)
@click.argument("work_dir", type=options.FOLDER)
@options.group("Output", options.output_option, options.quiet_option)
@options.group(
    "In place of the scan's own",
    click.option("--adjust", type=click.Choice(ADJUSTMENTS), help="What fills q_value."),
    click.option("--sort-by", type=click.Choice(MARKER_SORT_KEYS), help="The order of the rows."),
    *options.declared(Settings, None, "top", "max_q"),
)
def command(work_dir: Path, output: Path | None, quiet: bool, **ranking: Any) -> None:
    """Adjust and rank all the genes in WORK_DIR, or list the shards that are not finished."""
    from xiscan.cli.output import check_destination, deliver
    from xiscan.engine.merge import merge_work_dir

    check_destination(output, [])
    result = merge_work_dir(work_dir, **ranking)
    inputs = result.record["matrix"]["path"], result.record["labels_file"]
    check_destination(output, filter(None, inputs))
    deliver(result, output, quiet)
