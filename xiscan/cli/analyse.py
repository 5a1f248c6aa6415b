"""`xiscan analyse`."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from xiscan.cli import options
from xiscan.io.options import READING, SAMPLES
from xiscan.phrases import visible
from xiscan.settings import (
    OUTPUT,
    RESOURCES,
    TESTING,
    MarkerSettings,
    Resources,
    Settings,
    flags_of,
)
from xiscan.study.options import DESIGN, GENES, StudyOptions

EXAMPLES = """\b
Examples:
  xiscan analyse counts.tsv --labels clinical.tsv --label subtype -o subtypes
  xiscan analyse cells.h5ad --label diagnosis --dry-run
  xiscan analyse counts.tsv --labels samples.tsv --label dose --paired none --covariate age -o doses
"""
TABLES = (Settings, MarkerSettings)
USUAL = ("labels", "label", "output", "dry_run", "reference", "keep", "covariate")


def _design_options() -> list[options.Decorator]:
    """Those that the rules choose have no default, and also take `none`."""
    found = []
    for name, flag in flags_of(StudyOptions).items():
        if flag.heading != DESIGN:
            continue
        default = getattr(StudyOptions, name)
        if name not in ("covariate", "depth_column"):
            kind = (*flag.kind, "none") if isinstance(flag.kind, tuple) else flag.kind
            text = f"{flag.text.partition('  [')[0]}  [default: chosen]"
            flag, default = replace(flag, kind=kind, text=text), None
        found.append(options.flag_option(name, flag, default))
    return found


@click.command("analyse", cls=options.GroupedCommand, usual=USUAL, epilog=EXAMPLES)
@click.argument("matrix")
@click.option(
    "-o",
    "--output",
    type=options.FILE,
    metavar="FOLDER",
    help="For the tables, the report, its figures and the commands that were chosen.",
)
@click.option("--dry-run", is_flag=True, help="Say what would be chosen, and write nothing.")
@options.group(SAMPLES, *options.label_options(), *options.declared(StudyOptions, SAMPLES))
@options.group(DESIGN, *_design_options())
@options.group(GENES, *options.declared(StudyOptions, GENES))
@options.group(TESTING, *options.of_any_table(TESTING, TABLES, chosen=["test"]))
@options.group(
    OUTPUT, *options.of_any_table(OUTPUT, TABLES, chosen=["sort_by"]), options.quiet_option
)
@options.group(READING, *options.declared(StudyOptions, READING))
@options.group(RESOURCES, *options.declared(Resources))
def analyse_command(
    matrix: str,
    labels: str | None,
    label: tuple[str, ...],
    output: Path | None,
    dry_run: bool,
    **given: Any,
) -> None:
    """Choose the options that suit MATRIX, rank its genes, find the markers, and write a report.

    It says what it chose and why. An option that you give always wins; give `none` to rule out
    --normalise, --depth, --pool, --paired or --by.
    """
    if output is None and not dry_run:
        raise click.UsageError("Name the folder for the results with -o, or give --dry-run.")
    how = options.execution(given)
    typed = {name: value for name, value in given.items() if options.was_typed(name)}
    typed.pop("quiet", None)
    from xiscan.analysis import open_analysis
    from xiscan.results.kind import table_named
    from xiscan.results.summary import about_run

    with open_analysis((matrix, labels, label or None), typed, how, output, dry_run) as run:
        lines = [f"  {visible(line)}" for line in run.plan.lines]
        plan = "\n".join(["Chosen for this study:", *(lines or ["  nothing but what was given."])])
        if dry_run:
            click.echo(plan)
            run.check()
            return
        how.progress.say(plan)
        results = run.run()
    if not given["quiet"]:
        lines = list(dict.fromkeys(x for each in results.values() for x in about_run(each.record)))
        for table, result in results.items():
            lines += table_named(table).summary(result)
        how.progress.say("\n".join(lines))
    first = "report.html" if "report.html" in run.files else "markers.tsv"
    how.progress.say(f"Wrote {output}. Begin with {Path(str(output), first)}.")
