"""The commands that write a table: `scan`, `markers` and `panel`, and how they deliver it."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from xiscan.cli import options
from xiscan.errors import OptionError, XiscanError
from xiscan.phrases import counted
from xiscan.scoring.panel.settings import CHOOSING, JUDGING, PanelSettings
from xiscan.settings import OUTPUT, RESOURCES, TESTING, ClusterResources, Settings
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    from xiscan.io.atomic import StrPath
    from xiscan.results.kind import Record, Result
    from xiscan.results.rows import LongTable, Rows


def command_for(kind: type[Settings]) -> click.Command:
    about = (
        f"{kind.description}\n\nMATRIX is a file or folder, or - for standard input. "
        "Samples are joined to their labels by id."
    )
    examples = "\b\nExamples:\n" + "".join(f"  xiscan {kind.table} {x}\n" for x in kind.examples)

    usual = ("labels", "label", "output", "report", *kind.usual)

    @click.command(kind.table, cls=options.GroupedCommand, usual=usual, help=about, epilog=examples)
    @click.argument("matrix")
    @options.study_groups(kind)
    @options.group(TESTING, *options.declared(kind, TESTING))
    @options.group(
        OUTPUT,
        options.output_option,
        options.report_option,
        *options.declared(kind, OUTPUT),
        options.quiet_option,
    )
    @options.matrix_group
    @options.group(
        RESOURCES,
        *options.declared(ClusterResources),
        click.option(
            "--shard",
            metavar="I/N",
            help="Score only share I (from 1) of N; then run xiscan merge.",
        ),
        click.option(
            "--scheduler", metavar="ADDRESS", help="Score on Dask: an address or a scheduler file."
        ),
    )
    def command(**given: Any) -> None:
        _run(kind, **given)

    return command


def _run(
    kind: type[Settings],
    matrix: str,
    labels: str | None,
    label: tuple[str, ...],
    output: Path | None,
    report: Path | None,
    **given: Any,
) -> None:
    settings, input_options = options.pick(kind, given), options.pick(StudyOptions, given)
    how = options.execution(given)
    if how.shard and (output or report):
        raise OptionError(
            "A shard holds only some of the genes, so it writes no table and no report. "
            f"Once all have run: xiscan merge {how.work_dir} -o OUT"
        )
    from xiscan.engine.scan import open_scan

    check_outputs(output, report, [path for path in (matrix, labels) if path])
    with open_scan(matrix, labels, label or None, input_options, settings, how) as scan:
        check_outputs(output, report, scan.dataset.files)
        if how.shard:
            scan.score()
            how.progress.say(f"Shard {how.shard} is finished in {how.work_dir}.")
            return
        result = scan.run()
        record = deliver(result, output, given["quiet"])
        if report:
            from xiscan.report import write_report

            frame = result.frame(uncut=True)
            write_report(frame, report, record=record, dataset=scan.dataset)
            how.progress.say(f"Wrote the report to {report}.")


def check_outputs(output: Path | None, report: Path | None, inputs: list[Any]) -> None:

    check_destination(output, inputs)
    if report:
        from xiscan.report import check_report_path

        check_report_path(report, inputs)
        if output and report.resolve() == output.resolve():
            raise OptionError(f"--output and --report are both {report}. Give two names.")


PANEL_EXAMPLES = """\b
Examples:
  xiscan panel counts.tsv --labels clinical.tsv --label subtype -o panel.tsv --report panel.html
  xiscan panel counts.tsv --labels clinical.tsv --label subtype --start ESR1 --conditional adds.tsv
  xiscan panel cells.h5ad --label cell_type --donor patient --balance --size 20
"""
PANEL_USUAL = ("labels", "label", "output", "report", "size", "start", "donor")


@click.command("panel", cls=options.GroupedCommand, usual=PANEL_USUAL, epilog=PANEL_EXAMPLES)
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
def panel_command(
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
    from xiscan.engine.panel_run import open_panel
    from xiscan.panels import find_start
    from xiscan.results.panel import CONDITIONAL_TABLE_NAME, summary
    from xiscan.results.summary import about_run

    _check_panel_outputs(output, report, conditional, [path for path in (matrix, labels) if path])
    with open_panel((matrix, labels, label or None), input_options, settings, how) as run:
        _check_panel_outputs(output, report, conditional, run.study.files)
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
            from xiscan.report import write_panel_report

            write_panel_report(panel, report)
            how.progress.say(f"Wrote the report to {report}.")


def _check_panel_outputs(
    output: Path | None, report: Path | None, conditional: Path | None, inputs: list[Any]
) -> None:
    from xiscan.results.files import check_results_path

    check_outputs(output, report, inputs)
    if conditional:
        if str(conditional) == "-" or (output and output.resolve() == conditional.resolve()):
            raise OptionError("--conditional writes a second table. Give it a file of its own.")
        check_results_path(conditional, inputs)


def check_destination(output: Path | None, inputs: Iterable[StrPath]) -> None:
    from xiscan.results.files import check_results_path

    if not _is_standard_output(output):
        check_results_path(Path(str(output)), inputs)


def deliver(result: Result, output: Path | None, quiet: bool) -> Record:
    """Returns the run record as it was written."""
    from xiscan.results.kind import table_name_in, table_named
    from xiscan.results.summary import about_run

    record = _write(result.table, result.record, output)
    if not quiet:
        table = table_named(table_name_in(record))
        lines = [*about_run(record), *table.summary(result), *table.hints(record)]
        if output is not None and not _is_standard_output(output):
            lines.append(f"Wrote {counted(result.n_rows, 'row')} to {output}.")
        click.echo("\n".join(lines), err=True)
    return record


def _write(table: Rows | LongTable, record: Record, output: Path | None) -> Record:
    from xiscan.results.files import write_results

    if output is not None and not _is_standard_output(output):
        return write_results(table, record, output)
    try:
        return write_results(table, record, sys.stdout.buffer)
    except BrokenPipeError:
        return record  # the reader, such as `head`, has all it wants
    except OSError as error:
        raise XiscanError(f"Cannot write to standard output: {error.strerror}.") from error


def _is_standard_output(output: Path | None) -> bool:
    return output is None or str(output) == "-"
