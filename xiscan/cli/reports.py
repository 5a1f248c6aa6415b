"""The commands that explain a result: `inspect` and `report`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.inspection import LOGARITHMS, VIEWS
from xiscan.report.writer import MOST_TOP_GENES, TOP_GENES, write_report

INSPECT_EXAMPLES = """\b
Examples:
  xiscan inspect counts.tsv --labels clinical.tsv --label subtype --gene ESR1 --plot esr1.png
  xiscan inspect logged.tsv --labels clinical.tsv --label subtype --gene ESR1 --unlog log2p1
  xiscan inspect cells.h5ad --label cell_type --gene CD79A --json
"""
INSPECT_USUAL = ("labels", "label", "gene", "plot")


@click.command("inspect", cls=options.GroupedCommand, usual=INSPECT_USUAL, epilog=INSPECT_EXAMPLES)
@click.argument("matrix")
@options.group(
    "The gene",
    click.option("--gene", required=True, metavar="ID", help="Its id or its symbol."),
    click.option(
        "--occurrence",
        type=click.IntRange(min=1),
        metavar="N",
        help="Which one, if several genes share that name.",
    ),
    click.option(
        "--unlog",
        type=click.Choice(list(LOGARITHMS)),
        help="Undo this logarithm first. log2p1 is log2(x + 1); log and log1p are natural.",
    ),
)
@options.group(
    "Output",
    click.option("--json", "as_json", is_flag=True, help="Print JSON in place of text."),
    click.option("--plot", metavar="FILE", help="Draw the gene, as .png, .svg or .pdf."),
    click.option(
        "--view", type=click.Choice(list(VIEWS)), help="What --plot draws.  [default: given]"
    ),
)
@options.study_groups(without=["by"])
@options.test_group
@options.matrix_group
@click.option("--memory", metavar="SIZE", help="What reading the matrix may take.  [default: 2G]")
def inspect_command(
    matrix: str, plot: str | None, view: str | None, as_json: bool, **given: Any
) -> None:
    """Show why one gene of MATRIX scored as it did."""
    from xiscan.engine.scan import COMPILING
    from xiscan.inspection.analysis import inspect
    from xiscan.inspection.result import check_plot_path
    from xiscan.kernels.compiler.cache import on_compile
    from xiscan.phrases import counted, visible

    if view and not plot:
        raise click.UsageError("--view chooses what --plot draws. Add --plot FILE.")
    if plot:
        check_plot_path(plot, [Path(name) for name in (matrix, given["labels"]) if name])
    with on_compile(lambda: click.echo(COMPILING, err=True)):
        result = inspect(matrix, label=given.pop("label") or None, **given)
    for note in result.notes:
        click.echo(f"Note: {visible(note)}", err=True)
    for reason, samples in result.dropped.items():
        click.echo(f"Dropped {counted(len(samples), 'sample')}: {visible(reason)}.", err=True)
    if plot:
        result.plot(plot, view=view or "given")
    click.echo(json.dumps(result.to_dict(), indent=2, allow_nan=False) if as_json else str(result))


REPORT_EXAMPLES = """\b
Examples:
  xiscan report ranked.tsv -o report.html
  xiscan report ranked.tsv -o report.html --top-genes 25 --matrix /new/place/counts.tsv
"""


@click.command("report", epilog=REPORT_EXAMPLES)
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
def report_command(results: Path, output: Path, quiet: bool, **given: Any) -> None:
    """Turn the result table OUT into one HTML page that works offline.

    The options, and the matrix for the gene panels, are found through OUT.run.json.
    """
    write_report(results, output, **given)
    if not quiet:
        click.echo(f"Wrote the report to {output}.", err=True)
