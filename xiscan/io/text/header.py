"""Find the header of a delimited table among titles, comments and blank lines.

GCT, GEO and Firehose say more in their headers than the columns' names, and that is read too.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import islice

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.limits import MAX_HEADER_LINES, MAX_SAMPLE_FIELDS, check_limit, check_shape
from xiscan.io.options import InputOptions
from xiscan.io.text.lines import Dialect, Line, TextFile, find_delimiter
from xiscan.io.text.numbers import is_number, is_word, plain_number
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, SAMPLE_ID_COLUMNS, plain
from xiscan.phrases import counted, quoted, some

_LINES_TO_JUDGE = 60
_CHARACTERS_TO_JUDGE = 2**21
_MAF_HEADER = {"Hugo_Symbol", "Tumor_Sample_Barcode"}


@dataclass
class Header:
    dialect: Dialect
    columns: list[str]
    last_line: int  # the rows start after it
    genes_in: str | None = None
    index_column: int | None = None
    set_aside: set[int] = field(default_factory=set)
    column_facts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    layer: str | None = None
    declared_rows: int | None = None
    end_marker: str | None = None
    gct_version: str | None = None


def last_line_of(record: Line) -> int:
    return record[0] + record[1].count("\n")


def filled_width(cells: Sequence[str]) -> int:
    width = len(cells)
    while width and not cells[width - 1].strip():
        width -= 1
    return width


def find_header(file: TextFile, wanted: Sequence[str], as_labels: bool) -> Header:
    dialect, after = _find_dialect(file)
    records = _first(dialect.records(file.lines(after, keep_blank=True)), file.name)
    rows = [(record, dialect.cells(record)) for record in records]
    body = [cells for (_, text), cells in rows if not text.startswith("#")]
    if not body:
        raise XiscanError(f"{file.name} has no table in it. Check the step that wrote it.")
    # The last rows are surely the table's; on a tie, the header's own width comes first.
    width = Counter(map(len, body[-40:])).most_common(1)[0][0]
    if len(body) == 2 and len(body[1]) == len(body[0]) + 1:
        width = len(body[1])
    filled = max(filled_width(cells) for cells in body if len(cells) == width)
    at = _named_header(rows, wanted, width) if as_labels else None
    at = _first_full_row(rows, filled, as_labels) if at is None else at
    record, names = rows[at]
    if record[1].startswith("#"):
        names[0] = names[0].lstrip("# ")
    header = Header(dialect, names[: filled_width(names)], last_line_of(record))
    below = [cells for _, cells in rows[at + 1 :] if len(cells) == width]
    widest = max(map(filled_width, below), default=0)
    is_short = len(names) == width - 1 and widest == len(header.columns) + 1
    if is_short and names[0] and _has_row_names(header, below):
        header.columns.insert(0, "")
        header.index_column = 0
    if titles := [text for (_, text), _ in rows[:at] if not text.startswith("#")]:
        title = quoted(titles[0].strip(f'{dialect.delimiter}"'))
        header.notes.append(
            f"{file.name}: skipped {counted(len(titles), 'line')} above the header ({title})."
        )
    return header


def _has_row_names(header: Header, rows: list[list[str]]) -> bool:
    """Whether a header one cell short is R's. It may instead have lost its last name."""
    first = header.columns[0]
    counted_rows = all(row[0].isdigit() for row in rows) and not is_number(rows[0][1])
    if counted_rows or all(row[0] == row[1] for row in rows):
        return True
    if plain(first) in GENE_ID_COLUMNS:
        return all(is_word(row[1]) for row in rows) or rows[0][0] == "1"
    if plain(first) in ID_COLUMNS:
        header.warnings.append(
            f"{header.dialect.name}: the header has one cell fewer than the rows, so the first "
            f"column was taken for row names, as in R, and {quoted(first)} is the second. "
            "If instead the last column lacks a name, add one."
        )
    return True


def _first(lines: Iterator[Line], name: str) -> list[Line]:
    """Enough lines to judge by, with the last of the comments above them."""
    kept: list[Line] = []
    characters = 0
    for count, line in enumerate(lines):
        check_limit(name, count, "comment lines at its start", MAX_HEADER_LINES)
        if len(kept) == 1 and kept[0][1].startswith("#") and line[1].startswith("#"):
            kept.clear()
        kept.append(line)
        characters += len(line[1])
        if len(kept) >= _LINES_TO_JUDGE or (characters > _CHARACTERS_TO_JUDGE and len(kept) > 5):
            break
    return kept


def _find_dialect(file: TextFile) -> tuple[Dialect, int]:
    if file.source.delimiter:
        return Dialect(file.name, file.source.delimiter), 0
    lines = _first(file.lines(), file.name)
    if lines and (first := lines[0][1].strip('"')).lower().startswith("sep=") and len(first) > 4:
        return Dialect(file.name, first[4]), lines[0][0]  # Excel's own declaration
    texts = [text for _, text in lines if not text.startswith("#")]
    return Dialect(file.name, find_delimiter(texts)), 0


def _named_header(
    rows: list[tuple[Line, list[str]]], wanted: Sequence[str], width: int
) -> int | None:
    """The first row that names a wanted column; a comment only if no other row does.

    A label may also be named in the body: as a gene of a MAF, or before a row of its classes.
    """

    def names_a_column(cells: list[str]) -> bool:
        filled = list(filter(None, cells))
        if len(filled) > 5 and 2 * len(set(filled)) <= len(filled):
            return False
        return not set(wanted).isdisjoint(cells) or set(cells) >= _MAF_HEADER

    naming = [
        (text.startswith("#"), at)
        for at, ((_, text), cells) in enumerate(rows[:20])
        if len(cells) >= width - 1 and names_a_column(cells)
    ]
    return min(naming)[1] if naming else None


def _first_full_row(rows: list[tuple[Line, list[str]]], width: int, as_labels: bool) -> int:
    plain_rows = [at for at, ((_, text), _) in enumerate(rows) if not text.startswith("#")]
    for at in plain_rows[:-1]:
        cells = rows[at][1]
        count = sum(map(bool, cells))
        if width > 2 and (count == 1 or 2 * count < width - 1) and not _is_data(cells):
            continue
        following = [cells for _, cells in rows[at + 1 : at + 3]]
        # A title with a delimiter or two in it can pass for R's short header.
        if filled_width(cells) < width and _starts_table(following, width, as_labels):
            continue
        if at and rows[at - 1][0][1].startswith("#") and not as_labels:
            comment = rows[at - 1][1]
            if filled_width(comment) == width > 1 and _is_data(cells):
                return at - 1
        return at
    return plain_rows[0]


def _is_data(cells: Sequence[str]) -> bool:
    return 2 * sum(map(is_number, cells[1:200])) >= max(len(cells[1:200]), 1)


def _starts_table(rows: list[list[str]], width: int, as_labels: bool) -> bool:
    """Whether the first of these rows is a header."""
    if len(rows) < 2 or filled_width(rows[0]) != width:
        return False
    if as_labels:
        return plain(rows[0][0]) in ID_COLUMNS
    return all(map(is_word, rows[0][1:200])) and _is_data(rows[1])


def check_is_header(name: str, line: int, columns: list[str]) -> None:
    names = [cell for cell in columns[1:500] if cell]
    if not names or any(map(is_word, names)) or plain(columns[0]) in ID_COLUMNS | GENE_ID_COLUMNS:
        return
    # Ids such as 1005 are numbers too, but whole and all different.
    if len(set(names)) < len(names) or sum(not n.isdigit() for n in names) > len(names) / 2:
        raise XiscanError(
            f"{name}, line {line:,}: expected a header, but found numbers ({some(names)}). "
            "Add a first line that names every column."
        )


GCT_MISSING = -666  # the Connectivity Map's missing value
_GCT_VERSION = re.compile(r'\s*"?#1\.([23])"?[\s,;"]*')
_GEO_LINE = re.compile(r'\s*"?!(Series_|Sample_|series_matrix_table_begin)')
_GEO_BEGIN, _GEO_END = "!series_matrix_table_begin", "!series_matrix_table_end"
# For each key, its lines: whether each is a characteristic, and a cell for each column.
_GeoFields = dict[str, list[tuple[bool, list[str]]]]


def read_header(
    file: TextFile, wanted: Sequence[str], options: InputOptions, as_labels: bool
) -> Header:
    start = list(islice(file.lines(), 5))
    for number, text in start:
        if version := _GCT_VERSION.fullmatch(text):
            return _gct_header(file, number, version[1])
        if _GEO_LINE.match(text):
            return _geo_header(file, number - 1, wanted)
    header = find_header(file, wanted, as_labels)
    if not as_labels:
        _move_to_sample_names(file, header)
        check_is_header(file.name, header.last_line, header.columns)
        _add_label_rows(file, header, [*wanted, *filter(None, [options.sample_column])])
        if not header.column_facts:
            _add_measures(file, header, options.layer)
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
    header.gct_version = f"1.{minor}"
    for record in islice(_rows_below(file, header), n_facts):
        cells = _fact_cells(header, record)
        header.column_facts[cells[0]] = ["" if plain_number(c) == GCT_MISSING else c for c in cells]
        header.last_line = last_line_of(record)
    return header


def _geo_header(file: TextFile, after: int, wanted: Sequence[str]) -> Header:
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
    fields: _GeoFields = {}
    for fact in facts:
        _add_geo_fact(file.name, fields, _fact_cells(header, fact))
    for key, copies in fields.items():
        _name_geo_fields(header, key, copies, key in wanted)
    return header


def _add_geo_fact(place: str, fields: _GeoFields, cells: list[str]) -> None:
    """A characteristic is 'key: value', and one line may hold other keys for other samples."""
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
            copies, is_keyed = fields.setdefault(key.strip(), []), characteristic and bool(colon)
            free = next((row for kind, row in copies if kind == is_keyed and not row[column]), None)
            if free is None:
                count = sum(map(len, fields.values())) + 1
                check_limit(place, count, "fields about samples", MAX_SAMPLE_FIELDS)
                copies.append((is_keyed, free := [""] * len(cells)))
            free[column] = value.strip()


def _name_geo_fields(
    header: Header, key: str, copies: list[tuple[bool, list[str]]], is_wanted: bool
) -> None:
    """Lines that share a key are 'key.0', 'key.1' and so on.

    The key alone is the submitter's characteristic: GEO's own 'status' is the date of release.
    """
    if len(copies) == 1:
        header.column_facts[key] = copies[0][1]
        return
    among = [
        Candidate(f"{key}.{at}", cells, Standing.PREFERRED if is_keyed else Standing.ORDINARY)
        for at, (is_keyed, cells) in enumerate(copies)
    ]
    header.column_facts |= {candidate.name: candidate.value for candidate in among}
    question = Question(header.dialect.name, quoted(key), "--label", "field")
    try:
        # GEO's own fields, such as 'description', go on over further lines.
        keyed = any(is_keyed for is_keyed, _ in copies)
        chosen = choose(question, among if keyed else among[:1], outcome=tuple)
    except XiscanError:
        if is_wanted:
            raise
        return
    header.column_facts[key] = chosen.value
    if is_wanted:
        header.notes.append(
            f"{question.place} has {len(among)} fields called {quoted(key)}. The one in use is "
            f"{quoted(chosen.name)} ({some(dict.fromkeys(chosen.value[1:]), 3)}); the others are "
            f"{some(c.name for c in among if c is not chosen)}."
        )


def _move_to_sample_names(file: TextFile, header: Header) -> None:
    """Rows of classes may stand above the samples' names, as for a heat map."""

    def names_samples(cells: list[str]) -> bool:
        names = [cell for cell in cells[1:] if cell]
        return len(set(names)) == len(names) > 1

    # A repeated name or two is a fault of the header. Classes repeat far more.
    corner = header.columns[0] if header.columns else ""
    above = {corner: header.columns}
    names = list(filter(None, header.columns[1:]))
    if len(set(names)) > 0.7 * len(names) or plain(corner) == "hybridizationref":
        return
    for record in islice(_rows_below(file, header), 20):
        cells = header.dialect.cells(record)
        cells = cells[: max(filled_width(cells), len(header.columns))]
        is_corner = plain(cells[0]) in GENE_ID_COLUMNS | SAMPLE_ID_COLUMNS
        if names_samples(cells) and (is_corner or all(map(is_word, cells[1:]))):
            header.columns, header.last_line = cells, last_line_of(record)
            padded = {name: row + [""] * (len(cells) - len(row)) for name, row in above.items()}
            header.column_facts = {name or "header": row for name, row in padded.items()}
            header.genes_in = "rows"
            header.notes.append(
                f"{file.name}: line {record[0]:,} names the samples, and the rows above it "
                f"describe them ({some(header.column_facts)})."
            )
            return
        if not all(cell.isdigit() or not is_number(cell) for cell in cells[1:]):
            return
        above[cells[0]] = cells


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
    has_only_words = any(map(is_word, third[1:])) and not any(map(is_number, third[1:]))
    if has_only_words or not all(map(is_word, second[1:])):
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
    question = Question(file.name, "what is scanned", "--layer", "measure")
    header.layer = choose(question, (Candidate(name, name) for name in measures), layer).name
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
        for name, record in rows:
            cells = _fact_cells(header, record)
            if header.column_facts.setdefault(name, cells) != cells and name in wanted:
                raise XiscanError(
                    f"{file.name} has several rows called {name!r}. Rename all but one."
                )
        header.genes_in, header.index_column = "rows", 0
        header.last_line = last_line_of(rows[-1][1])
        header.notes.append(
            f"{file.name}: the rows {some(header.column_facts)} describe samples; every row "
            "below them is scanned as a gene."
        )
