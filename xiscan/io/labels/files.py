"""Labels from a file: any table, a CLS file, or the sample annotations of another matrix."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path

from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, factor_of_texts
from xiscan.io.formats import open_table
from xiscan.io.labels.given import LabelTable, labels_of_table
from xiscan.io.labels.id_columns import IdColumn
from xiscan.io.options import InputOptions
from xiscan.io.sources import find_source
from xiscan.io.tables.base import Table
from xiscan.io.text.cls import read_cls
from xiscan.io.workspace import TemporaryFolder, Workspace


def open_label_file(
    given: str | os.PathLike,
    names: Sequence[str],
    helpers: Sequence[str],
    options: InputOptions,
    workspace: Workspace,
) -> tuple[LabelTable, list[Path]]:
    """`names` are the labels, and `helpers` the other columns that the options mention."""
    temporary = TemporaryFolder()  # removed along with the labels
    source = find_source(given, temporary)
    files = list(source.files)
    labels = read_cls(source, options, names) if source.kind == "text" else None
    if labels is None:
        table = open_table(source, options, workspace, temporary, names, as_labels=True)
        files = table.files or files
        if table.column_facts:
            labels = _of_column_facts(table)
        else:
            labels = labels_of_table(table, [*names, *helpers], options)
    if not len(labels):
        raise XiscanError(
            f"{source.name} has a header but no samples. Check the step that made it."
        )
    labels.temporary = temporary
    return labels, files


def _of_column_facts(table: Table) -> LabelTable:
    """A GEO series matrix often has only the labels; its counts come as another file, by title."""
    aside = table.set_aside | {table.index_column}
    samples = [column for column in range(len(table.columns)) if column not in aside]
    facts = {name: [cells[c] for c in samples] for name, cells in table.column_facts.items()}

    def read(name: str) -> Factor:
        return factor_of_texts(facts[name])

    def more_ids() -> list[IdColumn]:
        return [IdColumn(n, cells) for n, cells in facts.items() if len(set(cells)) == len(cells)]

    ids = [IdColumn(None, [table.columns[column] for column in samples])]
    labels = LabelTable(table.name, list(facts), read, len(samples), ids, more_ids)
    labels.notes, labels.warnings = table.notes, table.warnings
    return labels
