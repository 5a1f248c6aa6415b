"""Labels as they were given, before they are joined to the matrix."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import MISSING_WORDS, Factor, as_text, factor_of, factor_of_texts, trim_all
from xiscan.io.labels.matching import Claim, IdColumn, id_column
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.text.numbers import plain_number
from xiscan.io.vocabulary import names_ids, plain
from xiscan.phrases import quoted, unknown_name

DEFAULT_LABEL = "label"
_MANY_ROWS = 50_000
# Of the GDC portal's clinical files.
_ENTITIES = frozenset(
    {"project", "cases", "demographic", "diagnoses", "treatments", "exposures", "follow_ups"}
    | {"family_histories", "pathology_details", "samples"}
)
_CASE_COLUMNS = frozenset({"case_submitter_id", "cases.submitter_id", "case_id", "cases.case_id"})
_RENAMED = {
    "cases.submitter_id": "case_submitter_id",
    "samples.submitter_id": "sample_submitter_id",
}


class LabelTable:
    """Named columns about samples. Without `ids`, its rows go by position.

    `ids` are the columns likely to name the samples; `more_ids` gives others to try after them.
    `ids` may be a function too, since labels that go by position never need them.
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
        ids: Sequence[IdColumn] | Callable[[], list[IdColumn]] = (),
        more_ids: Callable[[], list[IdColumn]] = list,
    ) -> None:
        self.name, self.names, self._ids = name, list(names), ids
        self.has_ids = bool(ids)
        self._read, self._n_rows, self._more_ids = read, n_rows, more_ids
        self.wanted: Sequence[str] = ()  # the columns that decide what a scan gives
        self.notes: list[str] = []
        self.warnings: list[str] = []

    def __len__(self) -> int:
        return self._n_rows

    @cached_property
    def ids(self) -> list[IdColumn]:
        return self._ids() if callable(self._ids) else list(self._ids)

    @cached_property
    def likely_ids(self) -> set[str]:
        named = [column for column in self.ids if column.claim > Claim.ROW_NUMBERS]
        return set().union(*(column.distinct for column in named or self.ids))

    @cached_property
    def more_ids(self) -> list[IdColumn]:
        return self._more_ids()

    def use_ids(self, name: str) -> None:
        """Obey --sample-column."""
        column = next((c for c in self.ids if c.name == name), None)
        cells = column.cells if column else trim_all(self.column(name).texts())
        self.ids, self.more_ids = [IdColumn(name, cells, given=True)], []
        self.has_ids = True
        self.default_index = self.default_index and not name

    def search_order(self) -> Iterator[tuple[list[IdColumn], bool]]:
        """Id columns other than row numbers, and whether to compare loosely; the safest first."""
        named = [column for column in self.ids if column.claim > Claim.ROW_NUMBERS]
        yield named, False
        yield named, True
        yield self.more_ids, False
        yield self.more_ids, True

    def is_numbered(self, n_rows: int) -> bool:
        """Whether the ids are all positions in a table of so many rows."""
        ids = next((c for c in self.ids if c.claim == Claim.SAMPLE), self.ids[0])
        return ids.distinct <= set(map(str, range(n_rows)))

    def column(self, name: str) -> Factor:
        check_column(self.name, name, self.names)
        return self._read(name)


def check_column(place: str, name: str, names: Sequence[str]) -> None:
    if name not in names:
        raise unknown_name(place, "column", name, names)
    if names.count(name) > 1:
        raise XiscanError(f"{place} has {names.count(name)} columns called {name!r}. Rename one.")


def labels_of_table(table: Table, wanted: Sequence[str], options: InputOptions) -> LabelTable:
    """Read a table as labels, and sort its columns by how likely they are to be the ids."""
    asked = [*wanted, *filter(None, [options.sample_column])]
    columns = with_names_asked_for(table.name, table.columns, asked, table.notes)
    is_sheet = _is_sample_sheet(columns)
    usable = [c for c in range(len(columns)) if columns[c] or c not in table.set_aside]
    usable = [c for c in usable if c not in table.opaque or c == table.index_column]
    counters = [c for c in usable if table.is_row_counter(c)]
    first = usable[:1] if table.index_column is None else [table.index_column]
    named = [c for c in usable if names_ids(columns[c])]
    likely = list(dict.fromkeys(first + counters + named))
    if table.in_memory and set(columns) <= set(wanted):
        likely = named  # a frame of nothing but labels goes by position
    elif len(likely) > 1 and columns[likely[0]] in wanted and likely[0] not in named:
        del likely[0]
    others = [c for c in usable if c not in likely and columns[c] not in wanted]
    table.expect([*likely, *(c for c in usable if columns[c] in asked)])

    def id_columns(chosen: list[int]) -> list[IdColumn]:
        table.expect(chosen)
        found = [replace(id_column(table, column), name=columns[column]) for column in chosen]
        for ids in found if is_sheet else ():
            ids.cells = list(map(once, ids.cells))
        return found

    def more_ids() -> list[IdColumn]:
        least = 0.9 if table.n_rows > _MANY_ROWS else 0.05  # a sample may have many rows
        return id_columns([c for c in others[:500] if _may_be_ids(table.head(c), least)])

    def read(name: str) -> Factor:
        if name not in asked and table.n_rows <= _MANY_ROWS:
            table.expect(usable[:500])  # whoever wants one further column goes through them all
        factor = table.factor(columns.index(name))
        return factor.renamed(map(once, factor.levels)) if is_sheet else factor

    ids = partial(id_columns, likely) if likely else ()
    labels = LabelTable(table.name, columns, read, table.n_rows, ids, more_ids)
    labels.notes, labels.warnings = table.notes, table.warnings
    return labels


def _may_be_ids(cells: list[str], least_distinct: float) -> bool:
    distinct = set(cells) - MISSING_WORDS
    fractions = (not number.is_integer() for number in map(plain_number, distinct) if number)
    return len(distinct) > max(least_distinct * len(cells), 1) and not any(fractions)


def labels_in_memory(given: Any, wanted: Sequence[str], options: InputOptions) -> LabelTable:
    """Read a DataFrame or Series (by index), a dict (by key), or a sequence (by position)."""
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(given, pandas.DataFrame):
        from xiscan.io.tables.frames import FrameTable

        frame = FrameTable(given, "the table of labels", always_index=True)
        labels = labels_of_table(frame, wanted, options)
        labels.by_position_if_needed = True
        labels.default_index = frame.numbered_rows
    elif hasattr(given, "columns") and hasattr(given, "__arrow_c_stream__"):
        from xiscan.io.tables.arrow import MemoryTable

        labels = labels_of_table(MemoryTable(given, "the table of labels"), wanted, options)
    else:
        labels = _one_column(given, wanted[0] if wanted else None)
    labels.in_memory = True
    return labels


def _one_column(given: Any, name: str | None) -> LabelTable:
    pandas: Any = sys.modules.get("pandas")
    ids, index_name = None, None
    is_series = pandas is not None and isinstance(given, pandas.Series)
    if is_series:
        from xiscan.io.tables.frames import index_texts

        ids, index_name = index_texts(given.index), as_text(given.index.name)
        name = name or as_text(given.name)
    elif isinstance(given, Mapping):
        if any(hasattr(v, "__len__") and not isinstance(v, str) for v in given.values()):
            raise XiscanError(
                "a dict of labels must map each sample id to its class. "
                "Pass several labels as a DataFrame."
            )
        ids, given = [as_text(key) for key in given], list(given.values())
    elif isinstance(given, Set) or not (hasattr(given, "__iter__") or isinstance(given, Factor)):
        raise XiscanError(
            "labels must be a sequence, a Series, a DataFrame, a column name or a path; "
            f"got {type(given).__name__}."
        )
    factor = factor_of(given)
    id_columns = [] if ids is None else [IdColumn(index_name, trim_all(ids), is_index=True)]
    labels = LabelTable(
        "the labels", [name or DEFAULT_LABEL], lambda _: factor, len(factor), id_columns
    )
    labels.by_position_if_needed = is_series
    labels.default_index = is_series and given.index.equals(pandas.RangeIndex(len(given)))
    return labels


@dataclass(frozen=True)
class Hints:
    """What the request says about the matrix."""

    columns: tuple[str, ...] = ()  # labels and the like that must come from the matrix file
    labels: LabelTable | None = None


def labels_of_column_facts(table: Table) -> LabelTable:
    """Read the rows about samples in a GEO or GCT file as labels.

    A GEO series matrix often has only the labels; its counts come as another file, by title.
    """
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


def _is_sample_sheet(columns: Sequence[str]) -> bool:
    """Whether these are the columns of the GDC portal's sample sheet, or the main ones."""
    names = set(map(plain, columns))
    has_kinds = "sampleid" in names and not names.isdisjoint({"tissuetype", "sampletype"})
    return has_kinds or {"fileid", "filename"} <= names


def once(cell: str) -> str:
    """Drop the repeats in 'Tumor, Tumor': the portal's value for a file of several samples."""
    return ", ".join(dict.fromkeys(cell.strip().split(", ")))


def older_name(name: str) -> str:
    """Return a GDC clinical column's name without the entity that newer files put before it."""
    entity, dot, field = name.partition(".")
    return _RENAMED.get(name, field if dot and entity in _ENTITIES else name)


def marks_primary_diagnosis(name: str) -> bool:
    return older_name(name) == "diagnosis_is_primary_disease"


def with_names_asked_for(
    place: str, columns: Sequence[str], asked: Sequence[str], notes: list[str]
) -> list[str]:
    """Return a table's columns. In the GDC portal's, an older name finds a newer, and back."""
    names = list(columns)
    if _CASE_COLUMNS.isdisjoint(names):
        return names
    for name in asked:
        alike = [
            Candidate(column, at)
            for at, column in enumerate(names)
            if column not in asked and (older_name(column) == name or column == older_name(name))
        ]
        if alike and name not in names:
            found = choose(Question(place, quoted(name), "--label"), alike)
            notes.append(f"{place}: {quoted(name)} is its column {quoted(found.name)}.")
            names[found.value] = name
    return names
