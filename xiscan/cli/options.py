"""Options that several commands share, and help that shows them in groups."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from xiscan.cli.input_options import label_options, matrix_options
from xiscan.settings import TESTING, Flag, Settings, flags_of
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    from xiscan.engine.execution import Execution

Command = TypeVar("Command", bound=Callable[..., Any])
Options = TypeVar("Options")
Decorator = Callable[[Any], Any]

FOLDER = click.Path(file_okay=False, path_type=Path)
FILE = click.Path(path_type=Path)


class GroupedCommand(click.Command):
    """Lists its options under the titles that `group` gave them."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                groups.setdefault(getattr(parameter, "title", "Other"), []).append(row)
        for title, rows in groups.items():
            with formatter.section(title):
                formatter.write_dl(rows, col_max=24)


def group(title: str, *decorators: Decorator) -> Callable[[Command], Command]:
    """One decorator that adds all these options under a title."""

    def add(command: Any) -> Any:
        before = len(getattr(command, "__click_params__", ()))
        for decorator in reversed(decorators):
            command = decorator(command)
        for parameter in command.__click_params__[before:]:
            parameter.title = title
        return command

    return add


def declared(kind: type, heading: str | None = None, *names: str) -> list[Decorator]:
    """The options for a dataclass's fields: all under one heading, or only those named."""
    flags = flags_of(kind)
    return [
        flag_option(name, flags[name], getattr(kind, name))
        for name in names or flags
        if heading in (None, flags[name].heading)
    ]


def flag_option(name: str, flag: Flag, default: object) -> Decorator:
    spelled = f"--{name.replace('_', '-')}"
    if flag.kind is bool:
        return click.option(spelled, is_flag=True, help=flag.text)
    kind = click.Choice(flag.kind) if isinstance(flag.kind, tuple) else flag.kind
    usual: Any = {"multiple": True} if default == () else {"default": default, "show_default": True}
    return click.option(spelled, type=kind, metavar=flag.metavar, help=flag.text, **usual)


def samples_group(command: Command) -> Command:
    """The labels, and everything that chooses samples and genes or describes the design."""
    headings = dict.fromkeys(flag.heading for flag in flags_of(StudyOptions).values())
    for heading in reversed(headings):
        command = group(heading, *declared(StudyOptions, heading))(command)
    return group("Labels and samples", label_options)(command)


def pick(kind: type[Options], given: dict[str, Any]) -> Options:
    """Settings or options, from those of a command's parameters that are its fields."""
    names = [field.name for field in fields(kind)]  # type: ignore[arg-type]
    return kind(**{name: given[name] for name in names if name in given})


def execution(given: dict[str, Any]) -> Execution:
    from xiscan.engine.execution import Execution
    from xiscan.engine.memory import Budget
    from xiscan.engine.plan import Shard
    from xiscan.engine.progress import Progress
    from xiscan.engine.resources import thread_count

    return Execution(
        threads=thread_count(given["threads"]),
        budget=Budget(given["memory"], whole_process=True),
        progress=Progress(None if given["quiet"] else sys.stderr),
        scratch=given["scratch"],
        work_dir=given.get("work_dir"),
        shard=None if given.get("shard") is None else Shard.parse(given["shard"]),
        client=given.get("scheduler"),
        summarised=not given["quiet"],
    )


matrix_group = group("Reading the matrix", matrix_options)
test_group = group(TESTING, *declared(Settings, TESTING))

OUTPUT_HELP = "The table: .tsv or .csv (either may end in .gz), or .parquet."
output_option = click.option(
    "-o", "--output", type=FILE, metavar="FILE", help=f"{OUTPUT_HELP} [default: standard output]"
)
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
threads_option = click.option(
    "--threads", type=int, metavar="N", help="[default: the CPUs that this process was given]"
)
memory_option = click.option(
    "--memory",
    metavar="SIZE",
    help="Bound on the peak resident size.  [default: 2G, or less under a job's limit]",
)
scratch_option = click.option(
    "--scratch",
    type=FOLDER,
    metavar="DIR",
    help="Where to stage a matrix that does not fit.  [default: any work directory, else TMPDIR]",
)
