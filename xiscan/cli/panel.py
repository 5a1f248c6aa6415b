"""`xiscan panel`."""

from __future__ import annotations

import sys
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from xiscan.cli import options
from xiscan.cli.table_command import check_outputs
from xiscan.errors import OptionError, XiscanError
from xiscan.scoring.panel.settings import CHOOSING, JUDGING, PanelSettings
from xiscan.settings import OUTPUT
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    from xiscan.results.kind import Record
    from xiscan.results.rows import Rows

EXAMPLES = """\b
Examples:
  xiscan panel counts.tsv --labels clinical.tsv --label subtype -o panel.tsv --report panel.html
  xiscan panel counts.tsv --labels clinical.tsv --label subtype --start ESR1 --conditional adds.tsv
  xiscan panel cells.h5ad --label cell_type --donor patient --balance --size 20
"""
USUAL = ("labels", "label", "output", "report", "size", "start", "donor")


@click.command("panel", cls=options.GroupedCommand, usual=USUAL, epilog=EXAMPLES)
@click.argument("matrix")
@options.group(CHOOSING, *options.declared(PanelSettings, CHOOSING))
@options.group(JUDGING, *options.declared(PanelSettings, JUDGING))
@options.study_groups(without=["by"])
@options.group(
    OUTPUT,
    options.output_option,
    options.report_option,
    click.option(
        "--conditional",
        type=options.FILE,
        metavar="FILE",
        help="Also write every gene's conditional xi, given the --start genes.",
    ),
    options.quiet_option,
)
@options.matrix_group
@options.group("Resources", options.threads_option, options.memory_option, options.scratch_option)
def command(
    matrix: str,
    labels: str | None,
    label: tuple[str, ...],
    output: Path | None,
    report: Path | None,
    conditional: Path | None,
    **given: Any,
) -> None:
    """Choose the few genes of MATRIX that together tell the classes of a label apart.

    Each step adds the gene that explains most of what is left. Judge a panel by its held-out
    columns, for which the whole selection is repeated within each fold.
    """
    settings, input_options = options.pick(PanelSettings, given), options.pick(StudyOptions, given)
    how = options.execution(given)
    output = None if str(output) == "-" else output
    from xiscan.engine.panel.opening import open_panel
    from xiscan.panels import find_start
    from xiscan.phrases import counted
    from xiscan.results.panel import CONDITIONAL_TABLE_NAME, summary
    from xiscan.results.summary import about_run

    _check_outputs(output, report, conditional, [path for path in (matrix, labels) if path])
    with open_panel((matrix, labels, label or None), input_options, settings, how) as run:
        _check_outputs(output, report, conditional, run.study.files)
        ranked = run.rank(find_start(run.study, settings.start))
        panel = ranked.panel()
        _write(panel.table, panel.record, output)
        how.progress.say("\n".join([*about_run(panel.record), *summary(panel)]))
        if output:
            how.progress.say(f"Wrote {counted(len(panel.table['gene']), 'row')} to {output}.")
        if conditional:
            record = panel.record | {"table": CONDITIONAL_TABLE_NAME}
            _write(ranked.conditional(), record, conditional)
            how.progress.say(f"Wrote every gene's conditional xi to {conditional}.")
        if report:
            from xiscan.report.panel.page import write_panel_report

            write_panel_report(panel, report)
            how.progress.say(f"Wrote the report to {report}.")


def _check_outputs(
    output: Path | None, report: Path | None, conditional: Path | None, inputs: list[Any]
) -> None:
    from xiscan.results.files import check_results_path

    check_outputs(output, report, inputs)
    if conditional:
        if str(conditional) == "-" or (output and output.resolve() == conditional.resolve()):
            raise OptionError("--conditional writes a second table. Give it a file of its own.")
        check_results_path(conditional, inputs)


def _write(table: Rows, record: Record, output: Path | None) -> None:
    from xiscan.results.files import write_results

    if output is not None:
        write_results(table, record, output)
        return
    try:
        with suppress(BrokenPipeError):  # the reader, such as `head`, has all it wants
            write_results(table, record, sys.stdout.buffer)
    except OSError as error:
        raise XiscanError(f"Cannot write to standard output: {error.strerror}.") from error
