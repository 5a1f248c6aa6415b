"""What a command hands back: the table, and a summary on standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from pathlib import Path

import click

from xiscan.errors import XiscanError
from xiscan.io.atomic import StrPath
from xiscan.phrases import counted
from xiscan.results.files import check_results_path, write_results
from xiscan.results.kind import Record, Result, table_name_in, table_named
from xiscan.results.summary import about_run


def check_destination(output: Path | None, inputs: Iterable[StrPath]) -> None:
    if not _is_standard_output(output):
        check_results_path(Path(str(output)), inputs)


def deliver(result: Result, output: Path | None, quiet: bool) -> Record:
    """Returns the run record as it was written."""
    record = result.record
    if output is not None and not _is_standard_output(output):
        record = write_results(result.table, result.record, output)
    else:
        try:
            record = write_results(result.table, result.record, sys.stdout.buffer)
        except BrokenPipeError:
            pass  # the reader, such as `head`, has all it wants
        except OSError as error:
            raise XiscanError(f"Cannot write to standard output: {error.strerror}.") from error
    if not quiet:
        lines = [*about_run(record), *table_named(table_name_in(record)).summary(result)]
        if output is not None and not _is_standard_output(output):
            lines.append(f"Wrote {counted(len(result.table['gene']), 'row')} to {output}.")
        click.echo("\n".join(lines), err=True)
    return record


def _is_standard_output(output: Path | None) -> bool:
    return output is None or str(output) == "-"
