"""The command of each kind of result table, such as `xiscan scan`."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.errors import OptionError
from xiscan.settings import OUTPUT, RESOURCES, TESTING, ClusterResources, Settings
from xiscan.study.options import StudyOptions


def command_for(kind: type[Settings]) -> click.Command:
    about = (
        f"{kind.description}\n\nMATRIX is a file or folder, or - for standard input. "
        "Samples are joined to their labels by id."
    )
    examples = "\b\nExamples:\n" + "".join(f"  xiscan {kind.table} {x}\n" for x in kind.examples)

    usual = ("labels", "label", "output", "report", *kind.usual)

    @click.command(kind.table, cls=options.GroupedCommand, usual=usual, help=about, epilog=examples)
    @click.argument("matrix")
    @options.samples_group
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
    from xiscan.cli.output import deliver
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
    from xiscan.cli.output import check_destination

    check_destination(output, inputs)
    if report:
        from xiscan.report import check_report_path

        check_report_path(report, inputs)
        if output and report.resolve() == output.resolve():
            raise OptionError(f"--output and --report are both {report}. Give two names.")
