"""The options that say how to read the input, shared by every command that has one."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

import click

from xiscan.io.options import DECIMAL_MARKS, MATCH_RULES, ORIENTATIONS

Command = TypeVar("Command", bound=Callable[..., Any])


def _choice(flag: str, choices: tuple[str, ...], text: str) -> Callable:
    return click.option(
        flag, type=click.Choice(choices), default=choices[0], show_default=True, help=text
    )


_MATRIX_OPTIONS = (
    _choice("--genes-in", ORIENTATIONS, "Where a table has its genes."),
    click.option(
        "--sample-column",
        metavar="NAME",
        help="The column of sample ids, in either file; or MATRIX_COLUMN=LABELS_COLUMN.",
    ),
    click.option("--gene-column", metavar="NAME", help="The column of gene ids."),
    click.option(
        "--ignore-column",
        metavar="NAME",
        multiple=True,
        help="A column of the matrix that is neither a gene nor a sample. Repeatable.",
    ),
    click.option(
        "--layer",
        metavar="NAME",
        help="Which matrix in the file: a layer or 'raw', a measure such as TPM, a sheet.",
    ),
    _choice("--decimal", DECIMAL_MARKS, "The decimal mark of a text matrix."),
    click.option("--encoding", metavar="NAME", help="The encoding of text that is not Unicode."),
)

_LABEL_OPTIONS = (
    click.option(
        "--labels",
        metavar="FILE",
        help="A table of samples, or a CLS file. Without it, labels come from the matrix file.",
    ),
    click.option(
        "--label",
        metavar="COLUMN",
        multiple=True,
        help="The column of classes. Repeat it to scan several, or to --combine them.",
    ),
    click.option("--combine", is_flag=True, help="Scan the cross of the labels as one label."),
    click.option("--strata", metavar="COLUMN", help="Compare samples only within these groups."),
    _choice("--match", MATCH_RULES, "How sample ids are joined."),
    click.option(
        "--keep",
        metavar="COLUMN=VALUE",
        multiple=True,
        help="Use only these samples. Repeat it for more values or more columns.",
    ),
    click.option(
        "--drop-class", metavar="NAME", multiple=True, help="Leave this class out. Repeatable."
    ),
    click.option(
        "--min-class-size",
        type=click.IntRange(min=1),
        default=1,
        show_default=True,
        metavar="N",
        help="Leave out classes with fewer samples.",
    ),
    click.option("--tumours-only", is_flag=True, help="Leave out TCGA normals and controls."),
    click.option("--one-per-patient", is_flag=True, help="Use one sample of each TCGA patient."),
    click.option("--fold-case", is_flag=True, help="Merge classes that differ only in case."),
    click.option(
        "--categorical", is_flag=True, help="Accept a label that looks like a measurement."
    ),
)


def matrix_options(command: Command) -> Command:
    """Add the options of a matrix. Parameters are named as the fields of InputOptions."""
    return _with_options(command, _MATRIX_OPTIONS)


def label_options(command: Command) -> Command:
    """Add `labels`, `label`, and the fields of InputOptions that choose samples and classes."""
    return _with_options(command, _LABEL_OPTIONS)


def _with_options(command: Command, options: tuple[Callable, ...]) -> Command:
    for option in reversed(options):
        command = option(command)
    return command
