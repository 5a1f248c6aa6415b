"""A matrix with its labels: everything a scan reads, checked before the long work starts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from xiscan.design import UNUSED, Design
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import Factor
from xiscan.io.formats import check_genes, open_table, open_unchecked
from xiscan.io.labels.classes import Selection
from xiscan.io.labels.forms import labels_in_other_form
from xiscan.io.labels.given import (
    Hints,
    LabelTable,
    check_column,
    labels_in_memory,
    labels_of_column_facts,
    labels_of_table,
)
from xiscan.io.labels.joining import SampleColumns
from xiscan.io.labels.matching import Claim
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions, as_names
from xiscan.io.sources import find_source
from xiscan.io.tables.pivot import LongMatrix
from xiscan.io.tables.wide import GenesInRows
from xiscan.io.text.cls import read_cls
from xiscan.io.vocabulary import ID_COLUMNS, counter_warnings, plain
from xiscan.io.workspace import TemporaryFolder, Workspace
from xiscan.phrases import some, unknown_name

NO_ROW = "not in the labels"


@dataclass
class Dataset:
    """An open matrix, its samples' classes, and what was remarked on the way."""

    matrix: Matrix
    design: Design
    dropped: dict[str, list[str]]  # reason -> sample ids
    notes: list[str]
    warnings: list[str]
    files: list[Path]  # all that were read, the labels last; never standard input or a pipe
    _selection: Selection = field(repr=False)
    # Those asked for with `columns`, for every sample of the matrix, used or not.
    columns: dict[str, Factor] = field(default_factory=dict)
    # A table's columns about its genes, each read when it is called.
    gene_columns: dict[str, Callable[[], list[str]]] = field(default_factory=dict, repr=False)
    _others: dict[str, Callable[[], Factor]] = field(default_factory=dict, repr=False)

    @property
    def other_names(self) -> list[str]:
        return list(self._others)

    @property
    def used(self) -> np.ndarray:
        """The mask of the samples that are left before any label's own gaps."""
        return self._selection.used

    def other_column(self, name: str) -> Factor:
        """Read one of `other_names`, or raise what keeps it from being read."""
        return self._others[name]()

    def other_columns(self, names: Sequence[str] | None = None) -> Iterator[tuple[str, Factor]]:
        """The remaining columns about the samples, or some of them, each read when its turn comes.

        One that cannot be read, or that has two values for a sample, is skipped.
        """
        for name in self.other_names if names is None else names:
            try:
                factor = self._others[name]()
            except (ValueError, TypeError, LookupError, OSError, NotImplementedError):
                continue
            if len(factor) == self.matrix.n_samples:
                yield name, factor

    def with_columns(self, names: Sequence[str]) -> Dataset:
        """Return a copy, on the same matrix, that has these other columns in `columns`."""
        added = {name: self._others[name]() for name in names if name not in self.columns}
        return replace(
            self,
            dropped={reason: list(ids) for reason, ids in self.dropped.items()},
            notes=list(self.notes),
            warnings=list(self.warnings),
            files=list(self.files),
            columns=self.columns | added,
            _others={name: read for name, read in self._others.items() if name not in added},
        )

    def within(self, rows: np.ndarray, name: str) -> tuple[Design, dict[str, list[str]], list[str]]:
        """Choose the samples of the label `name` again among `rows`, a mask, as --keep would.

        Returns the design, the samples that this leaves out besides, and its warnings.
        """
        return self._selection.within(rows, name)

    def close(self) -> None:
        self.matrix.close()

    def __enter__(self) -> Dataset:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def open_dataset(
    matrix: Any,
    labels: Any = None,
    label: str | Sequence[str] | None = None,
    options: InputOptions | None = None,
    *,
    workspace: Workspace | None = None,
    columns: Sequence[str] = (),
    needs_label: bool = True,
) -> Dataset:
    """Open a matrix and align its labels. Values are not read until `matrix.prepare`.

    `columns` names further columns about the samples, such as covariates. They are looked for
    where labels are, are never scanned as genes, and cost no sample that lacks a value.
    Without `needs_label` the design has none, and the caller makes labels of the other columns.
    """
    options, workspace = options or InputOptions(), workspace or Workspace()
    names = list(dict.fromkeys(as_names(label)))
    if isinstance(labels, str) and not names and not _is_path(labels):
        labels, names = None, [labels.strip()]
    if all(isinstance(given, str) and given == "-" for given in (matrix, labels)):
        raise OptionError("Only one of the matrix and the labels can come from standard input.")
    helpers = [*options.kept_values, *as_names(options.strata), *as_names(columns)]
    table, label_files = _open_labels(labels, names, helpers, options, workspace)
    if table is not None:
        options = _apply_sample_column(table, options)
        if needs_label:
            names = names or _only_label(table, helpers, options)
        for name in names:
            check_column(table.name, name, table.names)
    if names == [options.strata]:
        raise OptionError(
            f"{options.strata!r} is both the label and --strata, so no stratum has two classes. "
            "Give another column, such as the batch, as --strata."
        )
    wanted = list(dict.fromkeys([*names, *helpers]))
    if table is not None:
        table.wanted = [*table.wanted, *(name for name in wanted if name in table.names)]
    in_matrix = tuple(name for name in wanted if table is None or name not in table.names)
    has_labels = isinstance(matrix, str | os.PathLike) or hasattr(matrix, "obs")
    if not names and table is None and not has_labels:
        raise OptionError("No labels were given. Pass them, or the name of their column.")
    opened = open_unchecked(matrix, options, workspace, Hints(in_matrix, table))
    try:
        if needs_label and not names:
            known = opened.annotation_names
            offer = f", or one of {some(known, 20)}" if known else ""
            raise OptionError(f"Name the label with --label: a column of the --labels file{offer}.")
        dataset = _align(opened, table, names, wanted, as_names(columns), options)
        check_genes(opened)
    except BaseException:
        opened.close()
        raise
    if not opened.numbered_genes:
        dropped = getattr(options, "drop_gene", ())
        opened.warnings += counter_warnings(opened.gene_ids, opened.name, dropped)
    sources = matrix, labels, getattr(options, "genes", None)
    reads_a_file = any(isinstance(given, str | os.PathLike) for given in sources)
    if needs_label:
        dataset.warnings += _without_effect(options, len(names), table is not None, reads_a_file)
    dataset.notes = list(dict.fromkeys(opened.notes + dataset.notes))
    dataset.warnings = list(dict.fromkeys(opened.warnings + dataset.warnings))
    dataset.files = list(dict.fromkeys(opened.files + label_files))
    return dataset


def _without_effect(
    options: InputOptions, n_labels: int, has_table: bool, reads_a_file: bool
) -> Iterator[str]:
    if options.combine and n_labels == 1:
        yield "--combine has no effect with one label. Name each of those to cross."
    if options.match != InputOptions.match and not has_table:
        yield "--match has no effect here, since the labels are in the matrix itself."
    for name in ("decimal", "encoding"):
        if getattr(options, name) != getattr(InputOptions, name) and not reads_a_file:
            yield f"--{name} has no effect here. It says how a text file is written."


def _is_path(text: str) -> bool:
    """Whether a string given as the labels is a file, and not the name of a column."""
    endings = (".tsv", ".csv", ".txt", ".gz", ".cls", ".xlsx", ".parquet")
    is_file = os.path.exists(text) and not os.path.isdir(text)  # noqa: PTH110, PTH112 (or a pipe)
    return text == "-" or text.lower().endswith(endings) or is_file


def _open_labels(
    labels: Any, names: list[str], helpers: list[str], options: InputOptions, workspace: Workspace
) -> tuple[LabelTable | None, list[Path]]:
    if labels is None or isinstance(labels, LabelTable):
        return labels, []
    if isinstance(labels, str | os.PathLike):
        return _open_label_file(labels, names, helpers, options, workspace)
    is_table = hasattr(labels, "columns")
    return labels_in_memory(labels, names + helpers if is_table else names, options), []


def _only_label(table: LabelTable, helpers: list[str], options: InputOptions) -> list[str]:
    """Find the label where none is named: the one column that has no other use."""
    ids = [column.name for column in table.ids if column.claim > Claim.ROW_NUMBERS][:1]
    ids += [column.name for column in table.ids if column.claim == Claim.ROW_NUMBERS]
    columns = [name for name in table.names if name not in ids and plain(name) not in ID_COLUMNS]
    others = [name for name in columns if name not in helpers]
    # --keep may choose among the classes of the only column.
    others = others or [
        name for name in columns if helpers.count(name) == 1 and name in options.kept_values
    ]
    if len(others) != 1:
        shown = some(others or filter(None, table.names), 20)
        raise OptionError(f"Name the label with --label. {table.name} has the columns {shown}.")
    return others


def _apply_sample_column(table: LabelTable, options: InputOptions) -> InputOptions:
    """Give the labels their part of NAME or MATRIX_NAME=LABELS_NAME, and return the matrix's."""
    name = options.sample_column
    if name is None:
        return options
    if name in table.names:
        table.use_ids(name)
        return options
    ours, equals, theirs = name.partition("=")
    if not equals or theirs not in table.names:
        return options
    table.use_ids(theirs)
    return replace(options, sample_column=ours)


def _align(
    matrix: Matrix,
    table: LabelTable | None,
    names: list[str],
    wanted: list[str],
    further: Sequence[str],
    options: InputOptions,
) -> Dataset:
    """Join the labels to the matrix, and choose the samples."""
    _check_sample_column(matrix, table, options)
    samples = SampleColumns(matrix, table, options, names, further)
    selection = Selection(samples.ids, matrix.n_samples, options, (table or matrix).name)
    selection.drop(samples.without_a_row, NO_ROW)
    if isinstance(matrix, LongMatrix):
        matrix.check_annotations(~samples.without_a_row)
    columns = {name: samples.column(name) for name in wanted}
    design = selection.design(names, columns)
    if isinstance(matrix, LongMatrix):
        masks = [label.codes != UNUSED for label in design.labels] or [selection.used]
        matrix.check_values(np.any(masks, axis=0))
    in_use = {*names, *further, options.strata}  # a column of --keep may still vary
    others = [name for name in samples.names if name not in in_use]
    return Dataset(
        matrix,
        design,
        selection.dropped,
        [*(table.notes if table else ()), *samples.notes],
        [*(table.warnings if table else ()), *samples.warnings, *selection.warnings],
        files=[],
        _selection=selection,
        columns={name: columns[name] for name in further},
        gene_columns=matrix.gene_columns if isinstance(matrix, GenesInRows) else {},
        _others={name: partial(samples.column, name) for name in others},
    )


def _check_sample_column(matrix: Matrix, table: LabelTable | None, options: InputOptions) -> None:
    known = [*(table.names if table is not None else ()), *matrix.id_column_names]
    if options.sample_column and options.sample_column not in known:
        raise unknown_name((table or matrix).name, "column", options.sample_column, known)


def _open_label_file(
    given: str | os.PathLike,
    names: Sequence[str],
    helpers: Sequence[str],
    options: InputOptions,
    workspace: Workspace,
) -> tuple[LabelTable, list[Path]]:
    """Read labels from any table, a CLS file, or the sample annotations of another matrix.

    `names` are the labels, and `helpers` the other columns that the options mention.
    """
    temporary = TemporaryFolder()  # removed along with the labels
    source = find_source(given, temporary)
    files = list(source.files)
    labels = read_cls(source, options, names) if source.kind == "text" else None
    if labels is None:
        table = open_table(source, options, workspace, temporary, names, as_labels=True)
        files = table.files or files
        if table.column_facts:
            labels = labels_of_column_facts(table)
        else:
            labels = labels_in_other_form(table, names, options)
        if labels is None:
            labels = labels_of_table(table, [*names, *helpers], options)
    if not len(labels):
        raise XiscanError(
            f"{source.name} has a header but no samples. Check the step that made it."
        )
    labels.temporary = temporary
    return labels, files
