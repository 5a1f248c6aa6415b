"""Options that several commands share, and help that shows them in groups."""

from __future__ import annotations

import sys
from collections.abc import Callable
from dataclasses import fields
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from xiscan.cli.input_options import label_options, matrix_options
from xiscan.settings import ADJUSTMENTS, EXTRAS, INTERVALS, SORT_KEYS, TESTS, TIE_RULES, Settings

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


def setting(flag: str, kind: Any, text: str, metavar: str | None = None) -> Decorator:
    """The option for a field of Settings, with that field's default."""
    return click.option(
        flag,
        type=click.Choice(kind) if isinstance(kind, tuple) else kind,
        default=getattr(Settings, flag[2:].replace("-", "_")),
        show_default=True,
        metavar=metavar,
        help=text,
    )


def pick(kind: type[Options], given: dict[str, Any]) -> Options:
    """Settings or InputOptions, from those of a command's parameters that are its fields."""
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
    )


samples_group = group("Labels and samples", label_options)
matrix_group = group("Reading the matrix", matrix_options)
test_group = group(
    "Test and interval",
    setting(
        "--test",
        TESTS,
        "What fills p_value. multiscale also finds plain shifts in level or spread; "
        "wald with --ties random is the paper's procedure.",
    ),
    setting("--ties", TIE_RULES, "Average over all orders of tied values, or draw one."),
    setting("--seed", int, "For random ties, permutations and subsamples.", "N"),
    setting("--permutations", int, "Draws for --test permutation.", "N"),
    setting("--ci", INTERVALS, "The interval for xi. none is fastest."),
    setting("--level", float, "The interval's confidence level.", "LEVEL"),
    setting("--knn", int, "Neighbours for the interval.  [default: the square root of n]", "K"),
)

also_option = click.option(
    "--also", metavar="NAME,...", multiple=True, help=f"Extra columns: {', '.join(EXTRAS)}."
)
cut_options = (
    setting("--top", int, "Keep the first N genes of each label.", "N"),
    setting("--max-q", float, "Keep the genes whose q_value is at most Q.", "Q"),
)
table_options = (
    also_option,
    setting("--adjust", ADJUSTMENTS, "What fills q_value, over each label's tested genes."),
    setting("--sort-by", SORT_KEYS, "Order by p-value or by the coefficient."),
    *cut_options,
)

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
