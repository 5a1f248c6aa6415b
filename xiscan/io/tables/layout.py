"""Which way round a table is, and which of its columns hold ids, annotations and values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, trim_all
from xiscan.io.labels.id_columns import IdColumn
from xiscan.io.labels.pairing import MatrixIds, best_join
from xiscan.io.options import InputOptions
from xiscan.io.tables.base import Table
from xiscan.io.tables.orientation import Hints, find_orientation
from xiscan.io.tables.row_names import gene_id_column, id_candidates, sample_id_column
from xiscan.io.tables.stray_words import check_text_columns
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    ROW_ID_COLUMNS,
    clinical_names,
    count_up,
    is_placeholder,
    names_ids,
    plain,
)
from xiscan.phrases import as_option, counted, some, unknown_name

_EDGE = 40  # numeric ids and annotations are looked for in this many columns at either end


@dataclass(frozen=True)
class Layout:
    genes_in: str
    ids: int | None  # None: rows are named by position
    annotations: list[int]
    values: Sequence[int]
    samples: list[str] | None = None  # where the header has more in it than their names

    def at_values(self, cells: list[str]) -> list[str]:
        """From a cell for each column, those of the columns of values."""
        if isinstance(self.values, range):
            return cells[self.values.start : self.values.stop]
        return [cells[column] for column in self.values]


def find_layout(table: Table, options: InputOptions, hints: Hints) -> Layout:
    ignored = _ignored_columns(table, options)
    wanted = _positions(table, hints.columns)

    def candidates() -> list[int]:
        asked = _positions(table, [n for n in (options.gene_column, options.sample_column) if n])
        found = dict.fromkeys([*sorted(asked), *id_candidates(table, hints.labels)])
        return [c for c in found if c not in ignored and (c in asked or c not in wanted)]

    table.expect([*candidates(), *wanted])
    genes_in, measure = find_orientation(table, options, hints, candidates())
    aside = table.set_aside | ignored | set(filter(table.is_row_counter, _edges(table)))
    if genes_in == "rows":
        table.leave_out_text_rows()
        names = measure.samples if measure else dict(enumerate(table.columns))
        table.labelled = _labelled(table, options, hints, names)
        ids = gene_id_column(table, options, [c for c in candidates() if c not in table.labelled])
        aside = (aside - table.labelled) | table.set_aside | ignored | _gene_annotations(table)
        if measure:
            aside |= set(range(len(table.columns))).difference(measure.samples)
        if table.labelled:  # no scan uses the others, so what they hold is no obstacle
            table.unlabelled = set(names) - table.labelled - aside
    else:
        _check_wanted(table, hints)
        ids = sample_id_column(table, options, hints.labels, candidates())
        aside |= wanted | {c for c in candidates() if names_ids(table.columns[c])}
        aside |= _counters_before(table, ids)
        aside |= {c for c in table.not_numeric if _describes_samples(table.columns[c])}
    aside |= {c for c in (table.index_column, ids) if c is not None}
    excluded = sorted(aside | table.not_numeric)
    values = _all_but(len(table.columns), excluded)
    in_the_way = sorted(table.not_numeric - aside - table.unlabelled)
    check_text_columns(table, in_the_way, table.labelled, values)
    if not values:
        raise XiscanError(
            f"{table.name} has no column of numbers; its columns are {some(table.columns, 6)}. "
            "Give the expression matrix first, and a table of labels with --labels."
        )
    annotations = [c for c in excluded if c != ids and table.columns[c]]
    samples = [measure.samples[column] for column in values] if measure else None
    layout = Layout(genes_in, ids, annotations, values, samples)
    _report(table, layout, hints, table.set_aside | ignored | wanted)
    return layout


def _edges(table: Table) -> set[int]:
    count = len(table.columns)
    return {*range(min(_EDGE, count)), *range(max(count - _EDGE, 0), count)}


def _labelled(table: Table, options: InputOptions, hints: Hints, names: dict[int, str]) -> set[int]:
    """The columns that are samples of the labels."""
    labels = hints.labels
    if labels is None or not labels.has_ids:
        return set()
    if (facts := table.column_facts.get(options.sample_column or "")) is not None:
        names = {column: facts[column] for column in names}
    no_samples = table.set_aside | {table.index_column}
    names = {c: name for c, name in names.items() if name and c not in no_samples}
    header = IdColumn(None, trim_all(list(names.values())))
    join = best_join(
        MatrixIds(table.name, [header], in_memory=table.in_memory), labels, options.match
    )
    return set() if join is None else set(compress(names, join.rows != MISSING))


def _counters_before(table: Table, ids: int | None) -> set[int]:
    before = range(0 if ids in (None, table.index_column) else min(ids or 0, _EDGE))
    return {c for c in before if is_placeholder(table.columns[c]) and count_up(table.head(c))}


def _describes_samples(name: str) -> bool:
    return names_ids(name) or bool(clinical_names([name]))


def _positions(table: Table, names: Sequence[str]) -> set[int]:
    if not names:
        return set()
    return set(compress(range(len(table.columns)), map(set(names).__contains__, table.columns)))


def _ignored_columns(table: Table, options: InputOptions) -> set[int]:
    for name in (*options.ignore_column, options.gene_column):
        if name is not None and name not in table.columns:
            raise unknown_name(table.name, "column", name, table.columns)
    return _positions(table, options.ignore_column)


def _check_wanted(table: Table, hints: Hints) -> None:
    """Before the other columns are judged: a mistyped label would be the real cause."""
    for name in hints.columns if hints.labels is None else ():
        if name not in table.columns:
            error = unknown_name(table.name, "column", name, table.columns)
            raise XiscanError(f"{error} If the labels are in another file, give --labels.")


def _all_but(count: int, excluded: list[int]) -> Sequence[int]:
    """A range where possible, since that can be read as a slice."""
    lead = next((i for i, column in enumerate(excluded) if column != i), len(excluded))
    stop = count - (len(excluded) - lead)
    if excluded[lead:] == list(range(stop, count)):
        return range(lead, stop)
    return sorted(set(range(count)).difference(excluded))


def _gene_annotations(table: Table) -> set[int]:
    known = GENE_ANNOTATIONS | ROW_ID_COLUMNS
    columns = (_edges(table) | table.not_numeric) - table.labelled
    return {column for column in columns if plain(table.columns[column]) in known}


def _report(table: Table, layout: Layout, hints: Hints, expected: set[int]) -> None:
    left_out = [table.columns[c] for c in layout.annotations if c not in expected]
    if left_out:
        taken_for = "samples" if layout.genes_in == "rows" else "genes"
        table.notes.append(
            f"{table.name}: {counted(len(left_out), 'annotation column')} not taken for "
            f"{taken_for}: {some(left_out, 8)}."
        )
    column = -1
    for _ in range(table.columns.count("")):
        column = table.columns.index("", column + 1)
        if column in layout.values:
            raise XiscanError(
                f"{table.name}: column {column + 1:,} has values but no name. Name it or remove it."
            )
    if layout.genes_in == "columns":
        _report_doubtful_genes(table, layout, hints)


def _report_doubtful_genes(table: Table, layout: Layout, hints: Hints) -> None:
    """Nothing in a table marks a numeric column as clinical, so say what was assumed."""
    if table.in_memory and not layout.annotations:
        return  # the caller chose these columns
    genes = layout.at_values(table.columns)
    doubtful = clinical_names(genes)
    if 2 * len(doubtful) > len(genes) > 10:
        doubtful = []  # a naming scheme, such as 'cluster_1', 'cluster_2', ...
    lower_case = list(filter(str.islower, genes))
    if 200 * len(lower_case) < len(genes) and len(lower_case) < _EDGE:
        doubtful += lower_case  # a few among symbols and accessions, which have capitals
    if hints.labels is not None:
        doubtful += sorted(set(hints.labels.names).intersection(genes))
    # The few numeric columns that stand among the annotations, before or after the bulk of genes.
    if layout.annotations and len(genes) > 2 * _EDGE:
        lead = max((c for c in layout.annotations if c < _EDGE), default=0)
        tail = min((c for c in layout.annotations if c > layout.values[-_EDGE]), default=None)
        doubtful += [table.columns[c] for c in layout.values[:_EDGE] if c < lead]
        doubtful += [table.columns[c] for c in layout.values[-_EDGE:] if tail and c > tail]
    if not table.typed and "".join(cells := table.head(layout.values[0])).isdigit():
        may_be_ids = layout.ids is None and len(set(cells)) == len(cells)
        doubtful += genes[:1] * (may_be_ids or (len(cells) > 4 and count_up(cells)))
    if doubtful:
        names = list(dict.fromkeys(doubtful))
        ways = " ".join(as_option("--ignore-column", name) for name in names[:_EDGE])
        table.warnings.append(
            f"{table.name}: numeric columns that may describe samples are scanned as genes: "
            f"{some(names, 12)}. Leave each out with {ways}{' and so on' * (len(names) > _EDGE)}."
        )
    elif layout.annotations:
        table.notes.append(
            f"{table.name}: every other numeric column is scanned as a gene ({some(genes)}). "
            "Leave out any clinical ones with --ignore-column NAME."
        )
