"""Find the header of a delimited table among titles, comments and blank lines."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from xiscan.errors import XiscanError
from xiscan.io.limits import MAX_HEADER_LINES, check_limit
from xiscan.io.text.dialect import Dialect, find_delimiter
from xiscan.io.text.lines import Line, TextFile
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, plain
from xiscan.phrases import counted, quoted, some

_LINES_TO_JUDGE = 60
_CHARACTERS_TO_JUDGE = 2**21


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
    """The first row that names a wanted column; a comment only if no other row does."""
    naming = [
        (text.startswith("#"), at)
        for at, ((_, text), cells) in enumerate(rows[:20])
        if len(cells) >= width - 1 and not set(wanted).isdisjoint(cells)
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
