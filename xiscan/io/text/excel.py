"""An xlsx sheet is written out as text, row for row, and then read as any other text table.

python-calamine is many times faster than openpyxl, but it holds a sheet whole, as a rectangle, so
one stray cell costs gigabytes. Nor does it give number formats, which keep an id's leading zeros.
A workbook that is small on disk and would be vast in memory is refused before it is opened.
"""

from __future__ import annotations

import datetime
import re
import warnings
import zlib
from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from itertools import compress, islice
from pathlib import Path
from typing import IO, Any
from zipfile import BadZipFile, ZipFile

from xiscan.errors import XiscanError, import_extra
from xiscan.io import limits
from xiscan.io.choice import Question, undecided
from xiscan.io.factor import as_text
from xiscan.io.options import InputOptions
from xiscan.io.sources import ReadRequest, Source
from xiscan.io.text.delimited import TextTable
from xiscan.io.workspace import writing_to
from xiscan.phrases import quoted, reading, some, unknown_name

_MAX_ROWS = 2**20  # Excel's own limit
_FAULTS = (BadZipFile, zlib.error, SyntaxError, LookupError, ValueError, TypeError, RuntimeError)
_needs_quotes = re.compile(r'["\t\r\n]').search


def open_workbook(request: ReadRequest) -> TextTable:
    source, options = request.source, request.options
    wanted, as_labels = request.wanted, request.as_labels
    copy = request.temporary.path / "sheet.tsv"
    with _reading(source):
        check_unpacked_sizes(source)
    with _workbook(source, values=True) as book:
        sheets = book.sheetnames
        title, passed_over = _choose_sheet(source.name, book, options, wanted, as_labels)
        name = f"{source.name}, sheet {quoted(title)}"
        has_gaps = _write_text(book[title], copy, name)
    if has_gaps:
        _check_formulas(source, title, name)
    text = Source(name, copy, delimiter="\t")
    table = TextTable(text, replace(options, layer=None, encoding="utf-8"), wanted, as_labels)
    table.layer, table.sheets = title, sheets
    if passed_over:
        table.notes.append(f"{name} was read; the other sheets are {some(passed_over)}.")
    return table


def _reading(source: Source) -> AbstractContextManager[None]:
    return reading(source.name, "an xlsx workbook", *_FAULTS)


@contextmanager
def _workbook(source: Source, values: bool) -> Iterator[Any]:
    openpyxl = import_extra("openpyxl", "excel", f"Reading {source.name}")
    with (
        _reading(source),
        warnings.catch_warnings(),
        source.path.open("rb") as file,
    ):
        warnings.simplefilter("ignore")  # about styles and extensions
        book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # writers often declare them wrongly
        yield book


def _choose_sheet(
    name: str, book: Any, options: InputOptions, wanted: Sequence[str], as_labels: bool
) -> tuple[str, list[str]]:
    """The sheet asked for, or the only one that could be meant; and the other ones."""
    asked = None if as_labels else options.layer  # a sheet, a measure, or 'sheet/measure'
    if asked is not None and (title := asked.partition("/")[0]) in book.sheetnames:
        return title, []
    tops = {}
    for sheet in book.worksheets:
        rows = islice(sheet.iter_rows(values_only=True), 100)
        top = [[cell for cell in row if cell is not None] for row in rows]
        if any(top):
            tops[sheet.title] = top, sheet.sheet_state == "visible"
    if not tops:
        raise XiscanError(f"{name} is empty. Check the step that wrote it.")
    titles = list(tops)
    # Narrow down by each test in turn, unless it would leave nothing.
    for fits in (
        lambda top, visible: visible,
        lambda top, visible: sum(len(row) > 1 for row in top) > 2,
        lambda top, visible: any(as_text(c).strip() in wanted for row in top[:20] for c in row),
        lambda top, visible: as_labels or _is_mostly_numbers(top),
    ):
        titles = [title for title in titles if fits(*tops[title])] or titles
    if len(titles) > 1 and asked is not None:
        raise unknown_name(name, "sheet", asked, book.sheetnames)
    if len(titles) > 1 and as_labels:
        raise XiscanError(
            f"{name} has several sheets that could be the labels: {some(titles, 20)}. "
            "Save the right one as its own file."
        )
    if len(titles) > 1:
        raise undecided(Question(name, "the matrix", "--layer", "sheet"), titles)
    return titles[0], [title for title in tops if title != titles[0]]


def _is_mostly_numbers(rows: list[list[Any]]) -> bool:
    cells = [cell for row in rows[1:] for cell in row[1:]]
    return 2 * sum(isinstance(cell, int | float) for cell in cells) > len(cells)


def _write_text(sheet: Any, path: Path, name: str) -> bool:
    """Rows are padded to one width, which is known only at the end. Says if a cell was empty."""
    ragged, widths, has_gaps = path.with_suffix(".ragged"), [], False
    with writing_to(path.parent):
        with ragged.open("w", encoding="utf-8", errors="replace") as file:
            strays = StrayCells(name)
            for row in islice(sheet.iter_rows(), _MAX_ROWS):
                cells = ["" if cell.value is None else _cell_text(cell) for cell in row]
                filled = list(compress(range(len(cells)), cells))
                strays.add_row(filled)
                has_gaps = has_gaps or "" in cells
                file.write("\t".join(cells).rstrip("\t") + "\n")
                widths.append(filled[-1] if filled else 0)
            strays.check()
        widest = max(widths, default=0)
        with ragged.open("rb") as lines, path.open("wb") as padded:
            for line, width in zip(lines, widths, strict=True):
                padded.write(line[:-1] + b"\t" * (widest - width) * (len(line) > 1) + b"\n")
        ragged.unlink()
    return has_gaps


def _cell_text(cell: Any) -> str:
    """What the sheet shows, with every digit that it holds."""
    value = cell.value
    if isinstance(value, str):
        if not _needs_quotes(value):
            return value.replace("\0", "")
        return '"' + re.sub(r"[\t\r\n]+", " ", value).replace('"', '""') + '"'
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, datetime.datetime):
        shown = cell.number_format.lower().replace("\\", "")
        if "mmm" in shown and "y" not in shown:
            return f"{value.day}-{value:%b}"
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, int) and re.fullmatch("0{2,20}", cell.number_format):
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float) and re.fullmatch(r"-?[1-9]\d{0,2}\.\d{3}", repr(value)):
        return f"{value!r}0"  # so that its point cannot be taken to mark thousands
    return as_text(value)


def _check_formulas(source: Source, title: str, name: str) -> None:
    """A formula that no spreadsheet has ever computed has no value, and would pass for missing."""
    with _workbook(source, values=False) as book:
        rows = islice(book[title].iter_rows(), _MAX_ROWS)
        formulas = {cell.coordinate for row in rows for cell in row if cell.data_type == "f"}
    if not formulas:
        return
    with _workbook(source, values=True) as book:
        for row in islice(book[title].iter_rows(), _MAX_ROWS):
            for cell in row:
                uncomputed = cell.value is None and cell.data_type == "n"
                if uncomputed and getattr(cell, "coordinate", None) in formulas:
                    raise XiscanError(
                        f"{name}, cell {cell.coordinate}: a formula without a stored result. "
                        "Open the workbook in a spreadsheet and save it again."
                    )


_ROWS_OF_HEADER = 100
_SMALL_PART = 2**24


def check_unpacked_sizes(source: Source) -> None:
    """Before openpyxl sees it, since that holds any cell whole, and all shared text at once."""
    with ZipFile(source.path) as archive:
        for part in archive.infolist():
            is_xml = part.filename.lower().endswith((".xml", ".rels"))
            if part.file_size <= limits.MAX_CELL_BYTES or not is_xml:
                continue
            is_sheet = "/worksheets/" in part.filename
            is_read_whole = part.filename.lower().endswith(("sharedstrings.xml", "styles.xml"))
            most = max(_SMALL_PART, limits.MAX_WORKBOOK_EXPANSION * part.compress_size)
            most = min(most, limits.MAX_WORKBOOK_TEXT_BYTES) if is_read_whole else most
            with archive.open(part) as xml:
                if (is_sheet or is_read_whole) and _has_long_cell(xml, most):
                    raise XiscanError(
                        f"{source.name} has a cell of more than {limits.MAX_CELL_BYTES:,} bytes, "
                        "which is the limit; Excel itself allows 32,767 characters. Remove that "
                        "cell, or export the table again."
                    )
            if part.file_size > most:
                raise XiscanError(
                    f"{source.name}: its part {part.filename} unpacks from {part.compress_size:,} "
                    f"to {part.file_size:,} bytes, and the limit is {most:,}. "
                    "Export the table as CSV."
                )


def _has_long_cell(xml: IO[bytes], within: int) -> bool:
    """Whether a stretch of text has no tag in it, among so many bytes."""
    run = 0
    while xml.tell() <= within and (chunk := xml.read(limits.MAX_CELL_BYTES)):
        first, last = chunk.find(b"<"), chunk.rfind(b"<")
        run += len(chunk) if first < 0 else first
        if run > limits.MAX_CELL_BYTES:
            return True
        run = run if first < 0 else len(chunk) - last
    return False


class StrayCells:
    """A value far to the right of a table would make every row that wide."""

    def __init__(self, place: str) -> None:
        self._place, self._rows = place, 0
        self._first_row: dict[int, int] = {}  # of each column that has a value
        self._checked = 0

    def add_row(self, filled: list[int]) -> None:
        self._rows += 1
        for column in filled:
            self._first_row.setdefault(column, self._rows)
        if self._rows > _ROWS_OF_HEADER and len(self._first_row) > self._checked:
            self.check()

    def check(self) -> None:
        columns = sorted(self._first_row)
        self._checked = len(columns)
        for before, column in zip([-1, *columns], columns, strict=False):
            if column - before - 1 > limits.MAX_EMPTY_COLUMNS:
                from openpyxl.utils import get_column_letter

                cell = f"{get_column_letter(column + 1)}{self._first_row[column]}"
                raise XiscanError(
                    f"{self._place}, cell {cell}: a stray value after {column - before - 1:,} "
                    f"empty columns; the limit is {limits.MAX_EMPTY_COLUMNS}. Delete it."
                )
