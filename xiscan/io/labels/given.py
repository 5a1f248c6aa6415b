"""Labels as they were given, before they are joined to the matrix."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from functools import cached_property
from typing import Any

from xiscan.errors import XiscanError
from xiscan.io.factor import Factor, as_text, factor_of, trim_all
from xiscan.io.options import InputOptions
from xiscan.io.phrases import unknown_name
from xiscan.io.tables.base import Table
from xiscan.io.vocabulary import ID_COLUMNS, SAMPLE_ID_COLUMNS, plain

IdColumns = dict[str, list[str]]
DEFAULT_LABEL = "label"


class LabelTable:
    """Named columns about samples. Without `ids`, its rows go by position.

    `ids` are the columns likely to name the samples; `more_ids` gives others to try after them.
    """

    in_memory = False
    temporary: object = None  # keeps the copy of a pipe or a workbook alive
    default_index = False  # pandas' own 0, 1, 2, ...
    by_position_if_needed = False  # a pandas index means nothing to a bare array

    def __init__(
        self,
        name: str,
        names: Sequence[str],
        read: Callable[[str], Factor],
        n_rows: int,
        ids: IdColumns | None = None,
        more_ids: Callable[[], IdColumns] = dict,
    ) -> None:
        self.name, self.names, self.ids = name, names, ids or {}
        self._read, self._n_rows, self._more_ids = read, n_rows, more_ids
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def __len__(self) -> int:
        return self._n_rows

    @property
    def has_ids(self) -> bool:
        return bool(self.ids)

    @cached_property
    def likely_ids(self) -> set[str]:
        return {sample for ids in self.ids.values() for sample in ids if sample}

    @cached_property
    def more_ids(self) -> IdColumns:
        return self._more_ids()

    def ids_in(self, column: str) -> list[str]:
        return self.ids[column] if column in self.ids else self.more_ids.get(column, [])

    def search_order(self) -> Iterator[tuple[IdColumns, bool]]:
        """Id columns, and whether to compare loosely, from the safest try to the least safe."""
        yield self.ids, False
        yield self.ids, True
        yield self.more_ids, False
        yield self.more_ids, True

    def is_numbered(self, n_rows: int) -> bool:
        """Whether the ids are all positions in a table of so many rows."""
        ids = next(iter(self.ids.values()))
        return set(map(str, range(n_rows))).issuperset(ids)

    def column(self, name: str) -> Factor:
        check_column(self.name, name, self.names)
        return self._read(name)


def check_column(place: str, name: str, names: Sequence[str]) -> None:
    if name not in names:
        raise unknown_name(place, "column", name, names)
    if names.count(name) > 1:
        raise XiscanError(f"{place} has {names.count(name)} columns called {name!r}. Rename one.")


def labels_of_table(table: Table, wanted: Sequence[str], options: InputOptions) -> LabelTable:
    columns = table.columns
    usable = [c for c in range(len(columns)) if columns[c] or c not in table.set_aside]
    if options.sample_column in columns:
        likely, others = [columns.index(options.sample_column)], []
    else:
        first = usable[:1] if table.index_column is None else [table.index_column]
        named = [c for c in usable if plain(columns[c]) in ID_COLUMNS]
        likely = list(dict.fromkeys(first + named))
        if len(likely) > 1 and columns[likely[0]] in wanted:
            del likely[0]
        # In memory, even the default index is an index, and yields only to a column of samples.
        rivals = SAMPLE_ID_COLUMNS if table.in_memory else ID_COLUMNS
        if any(plain(columns[c]) in rivals for c in likely[1:]) and table.is_row_counter(likely[0]):
            del likely[0]  # it would match numeric ids by chance, so it is tried later
        others = [c for c in usable if c not in likely and columns[c] not in wanted]
    table.expect([*likely, *(c for c in usable if columns[c] in wanted)])

    def texts(chosen: list[int]) -> IdColumns:
        table.expect(chosen)
        return {columns[c]: trim_all(table.texts(c)) for c in reversed(chosen)}

    def more_ids() -> IdColumns:
        heads = ((c, table.head(c)) for c in others[:500])
        return texts([c for c, cells in heads if len(set(cells)) > 0.9 * len(cells)])

    def read(name: str) -> Factor:
        return table.factor(columns.index(name))

    ids = dict(reversed(texts(likely).items()))
    labels = LabelTable(table.name, columns, read, table.n_rows, ids, more_ids)
    labels.notes, labels.warnings = table.notes, table.warnings
    return labels


def labels_in_memory(given: Any, wanted: Sequence[str], options: InputOptions) -> LabelTable:
    """From a DataFrame or Series (by index), a dict (by key), or a sequence (by position)."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(given, pandas.DataFrame):
        from xiscan.io.tables.frames import FrameTable

        frame = FrameTable(given, "the table of labels", always_index=True)
        labels = labels_of_table(frame, wanted, options)
        labels.by_position_if_needed = True
        labels.default_index = frame.numbered_rows
    elif hasattr(given, "schema") and hasattr(given, "column_names"):
        from xiscan.io.tables.arrow import MemoryTable

        labels = labels_of_table(MemoryTable(given, "the table of labels"), wanted, options)
    else:
        labels = _one_column(given, wanted[0] if wanted else None)
    labels.in_memory = True
    return labels


def _one_column(given: Any, name: str | None) -> LabelTable:
    pandas: Any = sys.modules.get("pandas")
    ids = None
    is_series = pandas is not None and isinstance(given, pandas.Series)
    if is_series:
        from xiscan.io.tables.frames import index_texts

        ids = index_texts(given.index)
        name = name or as_text(given.name)
    elif isinstance(given, Mapping):
        if any(hasattr(v, "__len__") and not isinstance(v, str) for v in given.values()):
            raise XiscanError(
                "a dict of labels must map each sample id to its class. "
                "Pass several labels as a DataFrame."
            )
        ids, given = [as_text(key) for key in given], list(given.values())
    elif isinstance(given, Set) or not hasattr(given, "__iter__"):
        raise XiscanError(
            "labels must be a sequence, a Series, a DataFrame, a column name or a path; "
            f"got {type(given).__name__}."
        )
    factor = factor_of(given)
    id_columns = None if ids is None else {"": trim_all(ids)}
    labels = LabelTable(
        "the labels", [name or DEFAULT_LABEL], lambda _: factor, len(factor), id_columns
    )
    labels.by_position_if_needed = is_series
    labels.default_index = is_series and given.index.equals(pandas.RangeIndex(len(given)))
    return labels
