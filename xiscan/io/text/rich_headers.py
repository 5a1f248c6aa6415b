"""Formats that say more in their header than the columns' names: GCT, GEO and Firehose."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import islice

from xiscan.errors import XiscanError
from xiscan.io.limits import MAX_HEADER_LINES, MAX_SAMPLE_FIELDS, check_limit, check_shape
from xiscan.io.phrases import quoted, some, unknown_name
from xiscan.io.text.dialect import Dialect, find_delimiter
from xiscan.io.text.header import Header, filled_width, find_header, last_line_of
from xiscan.io.text.lines import Line, TextFile
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import plain

_GCT_VERSION = re.compile(r'\s*"?#1\.([23])"?[\s,;"]*')
_GEO_LINE = re.compile(r'\s*"?!(Series_|Sample_|series_matrix_table_begin)')
_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"


def read_header(
    file: TextFile, wanted: Sequence[str], layer: str | None, as_labels: bool
) -> Header:
    start = list(islice(file.lines(), 5))
    for number, text in start:
        if version := _GCT_VERSION.fullmatch(text):
            return _gct_header(file, number, version[1])
        if _GEO_LINE.match(text):
            return _geo_header(file, number - 1)
    header = find_header(file, wanted, as_labels)
    if not as_labels:
        _add_label_rows(file, header, wanted)
        if not header.column_facts:
            _add_measures(file, header, layer)
    return header


def _rows_below(file: TextFile, header: Header) -> Iterator[Line]:
    return header.dialect.records(file.lines(header.last_line, keep_blank=True))


def _fact_cells(header: Header, record: Line) -> list[str]:
    cells, width = header.dialect.cells(record), len(header.columns)
    if len(cells) < width or filled_width(cells) > width:
        raise XiscanError(
            f"{header.dialect.name}, line {record[0]:,}: {len(cells):,} cells, but the header has "
            f"{width:,} columns. Give the line a cell for each."
        )
    return cells[:width]


def _gct_header(file: TextFile, version_line: int, minor: str) -> Header:
    lines = list(islice(file.lines(version_line), 3))
    sizes = re.findall(r'[^\s,;"]+', lines[0][1]) if lines else []
    place = f"{file.name}, line {version_line + 1}"
    allowed = (2,) if minor == "2" else (2, 4)
    valid = all(re.fullmatch("[0-9]{1,30}", size) for size in sizes) and len(sizes) in allowed
    if not valid or len(lines) < 2:
        raise XiscanError(
            f"{place}: a GCT 1.{minor} file gives its dimensions here, as {allowed[-1]} whole "
            f"numbers, and then its header; found {some(sizes)}. Correct it, or export it again."
        )
    n_genes, n_samples, *more = map(int, sizes)
    n_annotations, n_facts = more or (int(minor == "2"), 0)
    check_shape(place, n_genes, n_samples)
    check_limit(place, n_facts, "fields about samples", MAX_SAMPLE_FIELDS)
    dialect = Dialect(file.name, find_delimiter([text for _, text in lines[1:]]))
    names = dialect.cells(lines[1])
    header = Header(dialect, names[: filled_width(names)], lines[1][0], "rows", 0)
    if len(header.columns) != 1 + n_annotations + n_samples:
        raise XiscanError(
            f"{place}: declares {n_samples:,} samples, which makes "
            f"{1 + n_annotations + n_samples:,} columns, but the header on line {lines[1][0]:,} "
            f"has {len(header.columns):,}. Correct the dimensions or the header."
        )
    header.set_aside, header.declared_rows = set(range(1, 1 + n_annotations)), n_genes
    for record in islice(_rows_below(file, header), n_facts):
        cells = _fact_cells(header, record)
        # -666 is CMap's missing value.
        header.column_facts[cells[0]] = ["" if c in ("-666", "-666.0") else c for c in cells]
        header.last_line = last_line_of(record)
    return header


def _geo_header(file: TextFile, after: int) -> Header:
    lines = file.lines(after)
    facts = []
    for count, line in enumerate(lines):
        check_limit(file.name, count, "lines before its table", MAX_HEADER_LINES)
        key = line[1].lstrip(' "')
        if key.startswith(_GEO_BEGIN):
            break
        if key.startswith("!Sample_"):
            facts.append(line)
    record = next(lines, None)
    if record is None:
        raise XiscanError(
            f"{file.name}: no table follows {_GEO_BEGIN}. The file is truncated, or is not a "
            "series matrix: download the series' *_series_matrix.txt.gz again."
        )
    dialect = Dialect(file.name, find_delimiter([record[1]]))
    names = dialect.cells(record)
    header = Header(dialect, names[: filled_width(names)], record[0], "rows", 0)
    header.end_marker = _GEO_END
    for fact in facts:
        _add_geo_fact(header, _fact_cells(header, fact))
    return header


def _add_geo_fact(header: Header, cells: list[str]) -> None:
    """A characteristic is 'key: value', and one line may hold other keys for other samples."""
    facts = header.column_facts
    field = cells[0].removeprefix("!Sample_")
    characteristic = field.startswith("characteristics")
    channel = field.rpartition("_")[2]
    for column, cell in enumerate(cells):
        key, colon, value = cell.partition(":")
        if not (characteristic and colon):
            key, value = field, cell
        elif channel not in ("ch1", "characteristics"):
            key = f"{key.strip()}:{channel}"
        if column and cell:
            name, copy = key.strip(), 1
            while name in facts and facts[name][column]:
                name, copy = f"{key.strip()}.{copy}", copy + 1
            if name not in facts:
                check_limit(
                    header.dialect.name, len(facts) + 1, "fields about samples", MAX_SAMPLE_FIELDS
                )
                facts[name] = [""] * len(cells)
            facts[name][column] = value.strip()


def _add_measures(file: TextFile, header: Header, layer: str | None) -> None:
    """Firehose's second header row names what each column measures; a sample may have several."""
    records = list(islice(_rows_below(file, header), 2))
    if len(records) < 2:
        return
    second, third = (header.dialect.cells(record)[: len(header.columns)] for record in records)
    if not len(second) == len(third) == len(header.columns) > 1:
        return
    repeats = len(set(header.columns)) < len(header.columns)
    if plain(header.columns[0]) != "hybridizationref" and not repeats:
        return
    if not all(map(is_word, second[1:])):
        return
    counts = Counter(second[1:])
    shared = [name for name in counts if counts[name] == max(counts.values())]
    numeric = {name for name, cell in zip(second, third, strict=True) if not is_word(cell)}
    # Methylation files repeat the gene's position for each sample.
    measures = [
        name
        for name in shared
        if name in numeric and plain(name) not in ("chromosome", "genomiccoordinate", "genesymbol")
    ]
    if not measures:
        return
    if layer is not None and layer not in measures:
        raise unknown_name(file.name, "numeric measure", layer, measures)
    if layer is None and len(measures) > 1:
        raise XiscanError(
            f"{file.name}, line {records[0][0]:,}: each sample has several measures. Choose one "
            f"with --layer: {some(measures, 10)}."
        )
    header.layer = layer or measures[0]
    header.set_aside = {column for column, name in enumerate(second) if name != header.layer} - {0}
    header.genes_in, header.index_column = "rows", 0
    header.last_line = last_line_of(records[0])
    header.notes.append(f"{file.name}: the values are {quoted(header.layer)}.")


def _add_label_rows(file: TextFile, header: Header, wanted: Sequence[str]) -> None:
    """With genes in rows, a label may be a row just below the header."""
    if not wanted or not set(wanted).isdisjoint(header.columns):
        return
    rows = []
    for record in islice(_rows_below(file, header), 50):
        cells = header.dialect.cells(record)
        if cells[0] not in wanted and any(map(is_number, cells[1:])):
            break
        rows.append((cells[0], record))
    if any(name in wanted for name, _ in rows):
        header.column_facts = {name: _fact_cells(header, record) for name, record in rows}
        header.genes_in, header.index_column = "rows", 0
        header.last_line = last_line_of(rows[-1][1])
        header.notes.append(
            f"{file.name}: the rows {some(header.column_facts)} describe samples; every row "
            "below them is scanned as a gene."
        )
