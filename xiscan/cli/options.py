"""Options that several commands share, and help that shows them in groups."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click
from click.core import ParameterSource

from xiscan import keywords
from xiscan.io.options import READING, SAMPLES
from xiscan.settings import TABLES, TESTING, Flag, Resources, Settings, as_flag, flags_of
from xiscan.study.options import StudyOptions

if TYPE_CHECKING:
    from xiscan.engine.execution import Execution

Command = TypeVar("Command", bound=Callable[..., Any])
Options = TypeVar("Options")
Decorator = Callable[[Any], Any]

FOLDER = click.Path(file_okay=False, path_type=Path)
FILE = click.Path(path_type=Path)
USUAL = "Usual options"


class GroupedCommand(click.Command):
    """Lists its `usual` options first, and the rest under the titles that `group` gave them."""

    def __init__(self, *arguments: Any, usual: Sequence[str] = (), **more: Any) -> None:
        super().__init__(*arguments, **more)
        self.usual = usual

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        named = {each.name: each for each in self.get_params(ctx) if isinstance(each, click.Option)}
        groups: dict[str, list[tuple[str, str]]] = {}
        for name in dict.fromkeys([*self.usual, *named]):
            if row := named[name].get_help_record(ctx):
                title = USUAL if name in self.usual else getattr(named[name], "title", "Other")
                groups.setdefault(title, []).append(row)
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


def declared(
    kind: type,
    heading: str | None = None,
    *names: str,
    without: Sequence[str] = (),
    **defaults: Any,
) -> list[Decorator]:
    """Return the options for a dataclass's fields: all under one heading, or only those named."""
    flags = flags_of(kind)
    return [
        flag_option(name, flags[name], defaults.get(name, getattr(kind, name)))
        for name in names or flags
        if flags[name].heading and heading in (None, flags[name].heading) and name not in without
    ]


def flag_option(name: str, flag: Flag, default: object) -> Decorator:
    if flag.kind is bool:
        return click.option(as_flag(name), is_flag=True, help=flag.text)
    kind: Any = click.Choice(flag.kind) if isinstance(flag.kind, tuple) else flag.kind
    more: dict[str, Any] = {"default": default, "show_default": True, "help": flag.text}
    if flag.repeatable:
        text, bracket, note = flag.text.partition("  [")
        repeatable = "" if "Repeatable" in text else " Repeatable."
        more = {"multiple": True, "help": text + repeatable + bracket + note}
    kind = FOLDER if kind is Path else kind
    return click.option(as_flag(name), type=kind, metavar=flag.metavar, **more)


def of_any_table(
    heading: str, kinds: Iterable[type[Settings]] = TABLES.values(), chosen: Sequence[str] = ()
) -> list[Decorator]:
    """Return the options of these tables under this heading, each with the choices of all.

    Those that the command has `chosen` for itself show no default.
    """
    found: dict[str, tuple[Flag, object]] = {}
    for kind in kinds:
        for name, flag in flags_of(kind).items():
            if flag.heading == heading:
                first, default = found.setdefault(name, (flag, getattr(kind, name)))
                found[name] = first.with_choices_of(flag), default
    for name in chosen:
        flag = found[name][0]
        found[name] = replace(flag, text=f"{flag.text}  [default: chosen]"), None
    return [flag_option(name, *declared) for name, declared in found.items()]


def was_typed(name: str) -> bool:
    return click.get_current_context().get_parameter_source(name) != ParameterSource.DEFAULT


def study_groups(
    kind: type[Settings] = Settings, without: Sequence[str] = ()
) -> Callable[[Command], Command]:
    """The labels, and everything that chooses samples and genes or describes the design."""
    headings = dict.fromkeys(str(flag.heading) for flag in flags_of(StudyOptions).values())
    del headings[READING]
    without = (*without, *kind.not_offered)

    def add(command: Command) -> Command:
        for heading in reversed(headings):
            command = group(
                heading, *declared(StudyOptions, heading, without=without, **kind.study_defaults)
            )(command)
        return group(SAMPLES, *label_options(kind))(command)

    return add


def label_options(kind: type[Settings] = Settings) -> list[Decorator]:
    return [
        click.option("--labels", metavar="FILE", help=kind.about_labels),
        click.option("--label", metavar="COLUMN", multiple=True, help=kind.about_label),
    ]


def pick(kind: type[Options], given: dict[str, Any]) -> Options:
    """Settings or options, from those of a command's parameters that are its fields."""
    return keywords.pick(kind, {name: value for name, value in given.items() if value != ()})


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


samples_group = study_groups()
matrix_group = group(READING, *declared(StudyOptions, READING))
test_group = group(TESTING, *declared(Settings, TESTING))

OUTPUT_HELP = "The table: .tsv or .csv (either may end in .gz), or .parquet."
output_option = click.option(
    "-o", "--output", type=FILE, metavar="FILE", help=f"{OUTPUT_HELP} [default: standard output]"
)
quiet_option = click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
report_option = click.option(
    "--report", type=FILE, metavar="FILE.html", help="Also write the HTML report."
)
threads_option, memory_option, scratch_option = declared(Resources)
