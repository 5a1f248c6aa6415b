"""The `xiscan` command: its table of subcommands, and its one error handler."""

from __future__ import annotations

import codecs
import io
import os
import sys
import warnings
from importlib import import_module
from typing import Any

import click

from xiscan._version import __version__
from xiscan.errors import OptionError, XiscanError, XiscanWarning, did_you_mean, worded_by
from xiscan.settings import TABLES

# The commands by purpose, with module and summary. These are here so that --help loads none.
SECTIONS = {
    "Start here": {
        "analyse": ("analyse", "Choose the options for a study, and write its tables and report."),
    },
    "Find genes": {
        **{name: ("tables", kind.summary) for name, kind in TABLES.items()},
        "panel": ("tables", "Choose the few genes that together tell the classes apart."),
    },
    "Look at a result": {
        "inspect": ("reports", "Show why one gene scored as it did."),
        "report": ("reports", "Turn a result table into one HTML page."),
    },
    "Large data and clusters": {
        "convert": ("large_data", "Rewrite a matrix as the Parquet file that scans fastest."),
        "slurm": ("large_data", "Write, and on request submit, a job array and its merge job."),
        "merge": ("large_data", "Adjust and rank the shards of a work directory."),
        "compile": ("large_data", "Fill the kernel cache ahead of time."),
    },
    "Try it out": {
        "simulate": ("simulate", "Make data with a known answer."),
    },
}
_MODULE_OF = {name: row[0] for section in SECTIONS.values() for name, row in section.items()}
COMMANDS = list(_MODULE_OF)

EXAMPLES = """\b
Examples:
  xiscan analyse counts.tsv --labels clinical.tsv --label subtype -o subtypes
  xiscan scan counts.tsv --labels clinical.tsv --label subtype -o ranked.tsv
  xiscan scan cells.h5ad --label cell_type --test multiscale --top 100
  xiscan panel counts.tsv --labels clinical.tsv --label subtype --size 5
  xiscan inspect counts.tsv --labels clinical.tsv --label subtype --gene ESR1
  xiscan scan --help
"""

EXIT_FAILED = 1
EXIT_INTERRUPTED = 130
_SPELLED_OUT = {
    "ξ": "xi",
    "η": "eta",
    "′": "'",
    "″": "''",
    "−": "-",
    "≤": "<=",
    "≥": ">=",
    "×": "x",
}


class Xiscan(click.Group):
    """Loads a subcommand when it is called, and turns its failures into one message."""

    def main(self, *arguments: Any, **more: Any) -> Any:
        # Such as cp1252, which Windows uses for output that is sent to a file or a pipe.
        codecs.register_error("xiscan", _spell_out)
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper) and not stream.encoding.lower().startswith(
                "utf"
            ):
                stream.reconfigure(errors="xiscan")
        return super().main(*arguments, **more)

    def list_commands(self, ctx: click.Context) -> list[str]:
        return COMMANDS

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        cmd_name = {"analyze": "analyse"}.get(cmd_name, cmd_name)
        if cmd_name not in COMMANDS:
            if ctx.resilient_parsing:
                return None
            ctx.fail(f"No such command {cmd_name!r}.{did_you_mean(cmd_name, COMMANDS)}")
        module = import_module(f"xiscan.cli.{_MODULE_OF[cmd_name]}")
        if command := getattr(module, f"{cmd_name}_command", None):
            return command
        return module.command_for(TABLES[cmd_name])

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, COMMANDS))
        for title, section in SECTIONS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), row[1]) for name, row in section.items()])

    def resolve_command(self, ctx: click.Context, args: list[str]) -> Any:
        # --debug is accepted after the subcommand too, which is where people add it.
        options = args[: args.index("--")] if "--" in args else args
        if "--debug" in options:
            ctx.params["debug"] = True
            args.remove("--debug")
        return super().resolve_command(ctx, args)

    def invoke(self, ctx: click.Context) -> Any:
        with warnings.catch_warnings(), worded_by(str):  # messages are written with flags
            warnings.simplefilter("always", XiscanWarning)
            warnings.showwarning = _show_warning
            try:
                return super().invoke(ctx)
            except (click.ClickException, click.exceptions.Exit, click.Abort):
                raise
            except BrokenPipeError:
                ctx.exit(0)  # the reader, such as `head`, has all it wants
            except KeyboardInterrupt:
                click.echo("Interrupted.", err=True)
                ctx.exit(EXIT_INTERRUPTED)
            except Exception as error:
                if ctx.params["debug"]:
                    raise
                if isinstance(error, OptionError):
                    raise click.UsageError(str(error)) from error
                click.echo(f"Error: {_explain(error)}", err=True)
                ctx.exit(EXIT_FAILED)


@click.group(
    "xiscan",
    cls=Xiscan,
    epilog=EXAMPLES,
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.option("--debug", is_flag=True, help="Show the traceback of an error.")
@click.version_option(__version__, prog_name="xiscan", message="%(prog)s %(version)s")
def cli(debug: bool) -> None:
    """Rank the genes of an expression matrix by their association with a categorical label."""


def main() -> None:
    """The console script: `cli`, in a process that is xiscan's alone."""
    from xiscan.cli import process

    process.set_up()
    try:
        cli(prog_name="xiscan")
    except SystemExit as ending:
        process.finish(ending.code)


def _spell_out(error: Any) -> tuple[str, int]:
    """Return what to print for the characters that a stream's encoding lacks."""
    lacking = error.object[error.start : error.end]
    return "".join(_SPELLED_OUT.get(each, ascii(each)[1:-1]) for each in lacking), error.end


def _explain(error: Exception) -> str:
    if isinstance(error, XiscanError):
        return str(error)
    if isinstance(error, MemoryError):
        return "Out of memory. Give --memory a value that this machine can spare."
    if isinstance(error, OSError) and error.errno:
        place = f"{error.filename}: " if error.filename else ""
        return f"{place}{os.strerror(error.errno)}."
    return (
        f"Unexpected {type(error).__name__}: {error}\n"
        "This is a fault in xiscan. Run again with --debug, and report the traceback."
    )


def _show_warning(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
    kind = "Warning" if issubclass(category, XiscanWarning) else category.__name__
    erase_progress_bar = "\r\x1b[K" if sys.stderr.isatty() else ""
    click.echo(f"{erase_progress_bar}{kind}: {message}", err=True)
