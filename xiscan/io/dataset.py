"""A matrix with its labels: everything a scan reads, checked before the long work starts."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from xiscan.design import Design
from xiscan.errors import OptionError, XiscanError
from xiscan.io.factor import MISSING, Factor, numbered, trim_all
from xiscan.io.formats import check_genes, open_unchecked
from xiscan.io.labels.given import LabelTable, check_column, labels_in_memory
from xiscan.io.labels.matching import Join, check_unique, join_ids, joined, mismatch_remedy
from xiscan.io.labels.selection import Selection
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions, as_names
from xiscan.io.phrases import counted, some, unknown_name
from xiscan.io.tables.orientation import Hints
from xiscan.io.workspace import Workspace

NO_ROW = "not in the labels"


@dataclass
class Dataset:
    matrix: Matrix
    design: Design
    dropped: dict[str, list[str]]  # reason -> sample ids
    notes: list[str]
    warnings: list[str]
    files: list[Path]  # all that were read, the labels last; never standard input or a pipe
    # Those asked for with `columns`, for every sample of the matrix, used or not.
    columns: dict[str, Factor] = field(default_factory=dict)
    _others: dict[str, Callable[[], Factor]] = field(default_factory=dict, repr=False)

    def other_columns(self) -> Iterator[tuple[str, Factor]]:
        """The remaining columns about the samples, each read when its turn comes.

        One that cannot be read, or that has two values for a sample, is skipped.
        """
        for name, read in self._others.items():
            try:
                factor = read()
            except (ValueError, TypeError, LookupError, OSError, NotImplementedError):
                continue
            if len(factor) == self.matrix.n_samples:
                yield name, factor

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
) -> Dataset:
    """Open a matrix and align its labels. Values are not read until `matrix.prepare`.

    `columns` names further columns about the samples, such as covariates. They are looked for
    where labels are, are never scanned as genes, and cost no sample that lacks a value.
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
        names = names or _only_label(table, helpers)
        for name in names:
            check_column(table.name, name, table.names)
    if names == [options.strata]:
        raise OptionError(
            f"{options.strata!r} is both the label and --strata, so no stratum has two classes. "
            "Give another column, such as the batch, as --strata."
        )
    wanted = list(dict.fromkeys([*names, *helpers]))
    in_matrix = tuple(name for name in wanted if table is None or name not in table.names)
    if not names and not isinstance(matrix, str | os.PathLike) and not hasattr(matrix, "obs"):
        raise OptionError("No labels were given. Pass them, or the name of their column.")
    opened = open_unchecked(matrix, options, workspace, Hints(in_matrix, table))
    try:
        dataset = _align(opened, table, names, wanted, as_names(columns), options)
        check_genes(opened)
    except BaseException:
        opened.close()
        raise
    dataset.notes = list(dict.fromkeys(opened.notes + dataset.notes))
    dataset.warnings = list(dict.fromkeys(opened.warnings + dataset.warnings))
    dataset.files = list(dict.fromkeys(opened.files + label_files))
    return dataset


def _is_path(text: str) -> bool:
    """A string on its own is a column name unless there is such a file, or it looks like one."""
    endings = (".tsv", ".csv", ".txt", ".gz", ".cls", ".xlsx", ".parquet")
    return text == "-" or text.lower().endswith(endings) or os.path.isfile(text)  # noqa: PTH113


def _open_labels(
    labels: Any, names: list[str], helpers: list[str], options: InputOptions, workspace: Workspace
) -> tuple[LabelTable | None, list[Path]]:
    if labels is None:
        return None, []
    if isinstance(labels, str | os.PathLike):
        from xiscan.io.labels.files import open_label_file

        return open_label_file(labels, names, helpers, options, workspace)
    is_table = hasattr(labels, "columns")
    return labels_in_memory(labels, names + helpers if is_table else names, options), []


def _only_label(table: LabelTable, helpers: list[str]) -> list[str]:
    others = [name for name in table.names if name and name not in (*table.ids, *helpers)]
    if len(others) != 1:
        raise OptionError(
            f"Name the label with --label. {table.name} has the columns {some(others, 20)}."
        )
    return others


def _align(
    matrix: Matrix,
    table: LabelTable | None,
    names: list[str],
    wanted: list[str],
    further: Sequence[str],
    options: InputOptions,
) -> Dataset:
    if not names:
        offer = f", or one of {some(matrix.annotation_names, 20)}" * bool(matrix.annotation_names)
        raise OptionError(f"Name the label with --label: a column of the --labels file{offer}.")
    _check_sample_column(matrix, table, options)
    notes: list[str] = []
    warnings: list[str] = []
    ids = _sample_ids(matrix, table, warnings)
    selection = Selection(ids, matrix.n_samples, options, (table or matrix).name)
    join = None
    if table is not None:
        join = _join(matrix, ids, table, options)
        selection.drop(join.rows == MISSING, NO_ROW)
        _report_unmatched(ids, table, join, notes, warnings)
    columns = {name: _column(name, matrix, table, join) for name in wanted}
    design = selection.design(names, columns)
    if table is not None:
        notes, warnings = table.notes + notes, table.warnings + warnings
    known = [*(table.names if table is not None else ()), *matrix.annotation_names]
    taken = {"", *wanted, *([join.column] if join else ())}
    return Dataset(
        matrix,
        design,
        selection.dropped,
        notes,
        warnings + selection.warnings,
        files=[],
        columns={name: columns[name] for name in further},
        _others={n: partial(_column, n, matrix, table, join) for n in known if n not in taken},
    )


def _check_sample_column(matrix: Matrix, table: LabelTable | None, options: InputOptions) -> None:
    known = [*(table.names if table is not None else ()), *matrix.id_column_names]
    if options.sample_column is not None and options.sample_column not in known:
        raise unknown_name((table or matrix).name, "column", options.sample_column, known)


def _sample_ids(matrix: Matrix, table: LabelTable | None, warnings: list[str]) -> list[str] | None:
    if matrix.sample_ids is None:
        return None
    ids = trim_all(matrix.sample_ids)
    try:
        check_unique(ids, matrix.name)
    except XiscanError:
        is_joined = table is not None and table.has_ids
        if is_joined or not (matrix.in_memory or matrix.ids_may_repeat):
            raise
        warnings.append(f"{matrix.name} has duplicate sample ids, so samples go by position.")
        return None
    return ids


def _join(matrix: Matrix, ids: list[str] | None, table: LabelTable, options: InputOptions) -> Join:
    if matrix.in_memory and matrix.numbered_samples and table.default_index:
        # Two frames with pandas' default index: that joins them, unless both name their samples.
        both_named = any(table.ids) and (ids is not None or table.is_numbered(matrix.n_samples))
        if not both_named:
            return _join_by_position(matrix, table)
    if ids is None and table.has_ids:
        if matrix.numbered_samples and (table.in_memory or table.is_numbered(matrix.n_samples)):
            ids = numbered(matrix.n_samples)
        elif not (table.by_position_if_needed and matrix.in_memory):
            raise XiscanError(
                f"{matrix.name} has no sample ids to join {table.name} by, and labels are never "
                "joined by position. Add a column of ids, or name it with --sample-column; "
                "in Python, a plain sequence of labels goes by position."
            )
    if ids is not None and table.has_ids:
        return join_ids(ids, matrix.name, table, options.match)
    return _join_by_position(matrix, table)


def _join_by_position(matrix: Matrix, table: LabelTable) -> Join:
    if len(table) != matrix.n_samples:
        turned = len(table) == len(matrix.gene_ids)
        raise XiscanError(
            f"{table.name}: {counted(len(table), 'label')} to go by position, but {matrix.name} "
            f"has {counted(matrix.n_samples, 'sample')}. "
            + ("If it is the other way round, give --genes-in." if turned else "Give one for each.")
        )
    return Join("", np.arange(len(table)))


def _report_unmatched(
    ids: list[str] | None, table: LabelTable, join: Join, notes: list[str], warnings: list[str]
) -> None:
    notes += join.notes
    theirs = table.ids_in(join.column)
    if join.count == len(join.rows) == len(table):
        return
    taken = set(join.rows.tolist())
    taken |= {row for first, row in join.twins if first in taken}
    spare = [sample for row, sample in enumerate(theirs) if row not in taken]
    lost = [ids[i] if ids else str(i) for i in np.flatnonzero(join.rows == MISSING).tolist()]
    if lost:
        opposite = f" Ids only in the labels: {some(spare, 3)}." if spare else ""
        warnings.append(
            f"{counted(len(lost), 'sample')} of {len(join.rows):,} not found in {table.name}, and "
            f"left out: {some(lost, 3)}.{opposite} {mismatch_remedy(lost, spare)}".rstrip()
        )
    elif spare:
        notes.append(
            f"{table.name}: {counted(len(spare), 'row')} not in the matrix ({some(spare)})."
        )


def _column(name: str, matrix: Matrix, table: LabelTable | None, join: Join | None) -> Factor:
    if table is not None and join is not None and name in table.names:
        return joined(table.column(name).cleaned(), join, table, name)
    known = list(matrix.annotation_names)
    if name not in known and table is not None:
        raise unknown_name(table.name, "column", name, [*table.names, *known])
    if not known:
        raise XiscanError(
            f"{matrix.name} holds no labels, so there is no column {name!r}. "
            "Give the file that has it with --labels."
        )
    check_column(matrix.name, name, known)
    return matrix.annotation(name).cleaned()
