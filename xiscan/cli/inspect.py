"""`xiscan inspect`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.inspection.scales import LOGARITHMS, VIEWS

EXAMPLES = """\b
Examples:
  xiscan inspect counts.tsv --labels clinical.tsv --label subtype --gene ESR1 --plot esr1.png
  xiscan inspect logged.tsv --labels clinical.tsv --label subtype --gene ESR1 --unlog log2p1
  xiscan inspect cells.h5ad --label cell_type --gene CD79A --json
"""
USUAL = ("labels", "label", "gene", "plot")


@click.command("inspect", cls=options.GroupedCommand, usual=USUAL, epilog=EXAMPLES)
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
def command(matrix: str, plot: str | None, view: str | None, as_json: bool, **given: Any) -> None:
    """Show why one gene of MATRIX scored as it did."""
    from xiscan.engine.scan import COMPILING
    from xiscan.inspection.analysis import inspect
    from xiscan.inspection.result import check_plot_path
    from xiscan.kernels.compiler.cache import on_compile
    from xiscan.phrases import counted
    from xiscan.results.wording import visible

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
