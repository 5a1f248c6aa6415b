"""`xiscan report`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.report.writer import MOST_TOP_GENES, TOP_GENES, write_report

EXAMPLES = """\b
Examples:
  xiscan report ranked.tsv -o report.html
  xiscan report ranked.tsv -o report.html --top-genes 25 --matrix /new/place/counts.tsv
"""


@click.command("report", epilog=EXAMPLES)
@click.argument("results", metavar="OUT", type=options.FILE)
@click.option(
    "-o", "--output", type=options.FILE, required=True, metavar="FILE.html", help="The page."
)
@click.option(
    "--top-genes",
    type=click.IntRange(0, MOST_TOP_GENES),
    default=TOP_GENES,
    show_default=True,
    metavar="N",
    help="How many genes of each label get a panel. With 0, the matrix is not read.",
)
@click.option("--matrix", metavar="FILE", help="The matrix, if it has moved since the scan.")
@click.option("--labels", metavar="FILE", help="The labels, if they have moved since the scan.")
@click.option("--memory", metavar="SIZE", help="What reading the matrix may take.  [default: 2G]")
@options.quiet_option
def command(results: Path, output: Path, quiet: bool, **given: Any) -> None:
    """Turn the result table OUT into one HTML page that works offline.

    The options, and the matrix for the gene panels, are found through OUT.run.json.
    """
    write_report(results, output, **given)
    if not quiet:
        click.echo(f"Wrote the report to {output}.", err=True)
