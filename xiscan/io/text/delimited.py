"""A delimited text file as a table: one quick pass for ids and labels, another for the numbers.

`TextRows` streams the rows below a header, for wide tables, long tables and samples' files alike.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from io import StringIO
from itertools import islice
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xiscan.blocks import EXACT_IN_FLOAT
from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING_WORDS, Factor, factor_of_texts
from xiscan.io.limits import MAX_LINE_CHARACTERS
from xiscan.io.matrices.staging import Retype
from xiscan.io.options import InputOptions
from xiscan.io.sources import ReadRequest, Source
from xiscan.io.tables.base import StrayWord, Table, TableTile, not_numbers, too_large_for_floats
from xiscan.io.text.header import GCT_MISSING, filled_width, read_header
from xiscan.io.text.lines import SPACE, Dialect, Line, TextFile
from xiscan.io.text.numbers import (
    NumberStyle,
    find_style,
    is_number,
    is_word,
    number_finder,
    plain_number,
    whole_number,
)
from xiscan.io.vocabulary import names_ids, plain
from xiscan.io.workspace import Workspace
from xiscan.phrases import counted, quoted, some

if TYPE_CHECKING:  # a small table of labels is read without Arrow, which is slow to import
    import pyarrow as pa

_BYTES_PER_CELL = 100  # as a Python string in a list
_CHARACTERS_PER_CELL = 8
_HEAD_CELLS = 30_000
_CELLS_AT_ONCE = 200_000
_MAY_BE_LOW = re.compile(r"-\d{3}")
_LOW = -300  # a value below this makes -666 no outlier


def open_delimited(request: ReadRequest) -> TextTable:
    return TextTable(request.source, request.options, request.wanted, request.as_labels)


class TextBatch(NamedTuple):
    texts: list[pa.Array]  # strings, not yet trimmed
    numbers: np.ndarray  # empty if no column of numbers was asked for


class Numbers(NamedTuple):
    column: int
    style: NumberStyle


def number_style(name: str, cells: Iterable[str], delimiter: str, decimal: str) -> NumberStyle:
    """From --decimal, or else from the first cells of a column."""
    if decimal != "auto":
        return NumberStyle("." if decimal == "point" else ",", certain=True)
    style = find_style(filter(is_number, dict.fromkeys(cells)), delimiter)
    if isinstance(style, str):
        raise XiscanError(
            f"{name}: {style!r} may have a decimal mark or a thousands separator. Say which mark "
            "is decimal with --decimal point or --decimal comma."
        )
    return style


@dataclass(frozen=True)
class TextRows:
    """The rows below a header: which lines are rows, and what cells each must have."""

    file: TextFile
    dialect: Dialect
    width: int
    after: int  # the last line of the header
    names: Sequence[str] = ()  # of the columns, for messages

    def batches(
        self, texts: Sequence[int], numbers: Numbers | None, size: int
    ) -> Iterator[TextBatch]:
        """Stream these columns, about `size` characters at a time. A row may be wholly empty.

        Arrow parses lines that are plain. From the first stretch that is not, Python does.
        """
        from xiscan.io.tables.arrow import string_array

        done = self.after
        with self.file.open() as stream:
            for _ in range(self.after):
                stream.readline()
            while text := stream.read(size):
                text += stream.readline(MAX_LINE_CHARACTERS)
                if (batch := self._parse_quickly(text, texts, numbers)) is None:
                    break
                yield batch
                done += len(batch.texts[0])
            else:
                return
        records = ((record[0], self.cells(record)) for record in self.records(done))
        while rows := list(islice(records, max(size // (self.width * _BYTES_PER_CELL), 100))):
            columns = [string_array([cells[c].strip() for _, cells in rows]) for c in texts]
            values = [self._number(row, numbers) for row in rows] if numbers else []
            yield TextBatch(columns, np.array(values, float))

    def records(self, after: int | None = None) -> Iterator[Line]:
        """Yield the rows below the header, or below the line `after`, without comments."""
        lines = self.file.lines(self.after if after is None else after, keep_blank=True)
        for record in self.dialect.records(lines):
            if not (record[1][:40].lstrip(' "').startswith("#") and self._is_comment(record)):
                yield record

    def cells(self, record: Line) -> list[str]:
        """Split a row into its cells, not yet trimmed, and refuse it if it does not fit."""
        cells, width = self.dialect.split(record), self.width
        if len(cells) < width:
            raise XiscanError(
                f"{self.place(record[0], len(cells))}: the line ends before this column, with "
                f"{len(cells):,} of the table's {width:,} cells. Complete or remove the line; "
                "if it is the last, the file is truncated."
            )
        if len(cells) > width and filled_width(cells) > width:
            expected = "the header names" if self.names else "the first row has"
            raise XiscanError(
                f"{self.place(record[0], width)}: the line has {filled_width(cells):,} cells, but "
                f"{expected} only {width:,}. Remove the extra cell, put quotes around text with a "
                "delimiter in it, or complete the header."
            )
        if "\n" in record[1]:
            self._check_not_merged(record, cells)
        return cells

    def place(self, line: int, column: int) -> str:
        named = f" ({quoted(self.names[column])})" if column < len(self.names) else ""
        return f"{self.file.name}, line {line:,}, column {column + 1:,}{named}"

    def _is_comment(self, record: Line) -> bool:
        """An id may start with '#' too, as '#N/A' does, but then values follow it."""
        cells = self.dialect.split(record)
        if self.dialect.delimiter == SPACE and cells[0] == "#":
            return True
        return filled_width(cells) == 1 or (len(cells) < self.width and " " in record[1])

    def _check_not_merged(self, record: Line, cells: list[str]) -> None:
        """Two stray quotation marks make one cell of all the rows between them."""
        delimiter = self.dialect.delimiter
        for column, cell in enumerate(cells):
            is_prose = delimiter == "," and ", " in cell
            if "\n" in cell and cell.count(delimiter) >= self.width - 1 and not is_prose:
                raise XiscanError(
                    f"{self.place(record[0], column)}: a quoted cell runs on over what look "
                    "like further rows. Remove the stray quotation mark."
                )

    def _number(self, row: tuple[int, list[str]], numbers: Numbers) -> float:
        cell = row[1][numbers.column].strip()
        value = numbers.style.read(cell)
        if value is not None and not abs(value) >= EXACT_IN_FLOAT:
            return value
        place = self.place(row[0], numbers.column)
        if value is None:
            remedy = "Correct it or leave the cell empty."
            if is_number(cell):
                other = "comma" if numbers.style.mark == "." else "point"
                remedy = f"Correct it, or give --decimal {other}."
            raise XiscanError(f"{place}: {quoted(cell)} is not a number. {remedy}")
        if whole_number(cell) not in (None, value):
            raise too_large_for_floats(place)
        return value

    def _parse_quickly(
        self, text: str, texts: Sequence[int], numbers: Numbers | None
    ) -> TextBatch | None:
        """None unless each line gives one row, as `records` would read it."""
        import pyarrow as pa
        from pyarrow import csv

        from xiscan.io.tables.arrow import column_values

        if "\0" in text or "\ufeff" in text or "\x1a" in text:
            return None
        if "#" in text and (text[0] == "#" or "\n#" in text):
            return None
        if '"' in text and (text.count('"') % 2 or '\\"' in text or ' "' in self._unspaced(text)):
            return None
        types = {str(column): pa.string() for column in texts}
        if numbers:
            types[str(numbers.column)] = pa.float64()
        try:
            data = text.encode()
            table = csv.read_csv(
                pa.py_buffer(data),
                csv.ReadOptions(
                    column_names=list(map(str, range(self.width))),
                    use_threads=False,
                    block_size=len(data) + 1,
                ),
                csv.ParseOptions(delimiter=self.dialect.delimiter, ignore_empty_lines=False),
                csv.ConvertOptions(
                    check_utf8=False,
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*MISSING_WORDS, "None"],
                    decimal_point=numbers.style.mark if numbers else ".",
                ),
            )
        except (pa.ArrowInvalid, UnicodeError):
            return None
        if '"' in text and table.num_rows != text.count("\n") + (text[-1] != "\n"):
            return None
        values = column_values(table[str(numbers.column)], np.dtype(float)) if numbers else None
        values = np.empty(0) if values is None else values
        sizes = np.abs(values)
        if ((sizes >= EXACT_IN_FLOAT) & (sizes <= 2.0**64)).any():
            return None
        chunks = (table[str(column)].chunks for column in texts)
        return TextBatch([c[0] if len(c) == 1 else pa.concat_arrays(c) for c in chunks], values)

    def _unspaced(self, text: str) -> str:
        """Where spaces part the cells, one before a quotation mark is no padding."""
        return "" if self.dialect.delimiter == " " else text


class TextTable(Table):
    typed = False

    def __init__(
        self, source: Source, options: InputOptions, wanted: Sequence[str], as_labels: bool
    ) -> None:
        super().__init__(source.name)
        self._file = TextFile(source, options.encoding, self.warnings)
        self._header = header = read_header(self._file, wanted, options, as_labels)
        self._rows = TextRows(
            self._file, header.dialect, len(header.columns), header.last_line, header.columns
        )
        self._decimal = options.decimal
        self.columns, self.column_facts = header.columns, header.column_facts
        self.genes_in, self.index_column = header.genes_in, header.index_column
        self.layer, self.set_aside = header.layer, set(header.set_aside)
        self.notes += header.notes
        self.warnings += header.warnings
        self._expected: set[int] = set()
        self._texts: dict[int, list[str]] = {}
        self._n_rows: int | None = None
        self._has_number = number_finder(header.dialect.delimiter)
        self._number_columns: list[int] = []  # once rows of text are to be left out
        self._saw_no_number = False
        n_head = min(max(_HEAD_CELLS // len(self.columns), 5), 1000)
        head = list(islice(self._records(), n_head))
        if not head and not (as_labels and self.column_facts):
            raise self._no_rows()
        self._head = [list(map(str.strip, self._rows.cells(record))) for record in head]
        self._find_words()
        unnamed = (column for column, name in enumerate(self.columns) if not name)
        self.set_aside |= {column for column in unnamed if not any(self.head(column))}

        # Without ids, the rows of a few sparse genes may well be alike.
        first = self.columns[0]
        has_ids = names_ids(first) or (0 in self.not_numeric and first not in wanted)
        self._file.lines_may_repeat = not (as_labels or has_ids)

    def _find_words(self) -> None:
        words = set(filter(is_word, {cell for row in self._head for cell in row}))
        self.not_numeric = {c for row in self._head for c, cell in enumerate(row) if cell in words}

    def leave_out_text_rows(self) -> None:
        columns = range(1, len(self.columns))
        self._number_columns = [c for c in columns if any(map(is_number, self.head(c)))]
        text_rows = list(filter(self._is_text_row, self._head))
        if text_rows or self._saw_no_number:
            self._expected.update(self._texts)
            self._texts, self._n_rows = {}, None
        if text_rows:
            self._head = [row for row in self._head if not self._is_text_row(row)]
            self._find_words()
            for row in filter(lambda row: any(row[1:]), text_rows):
                self.column_facts.setdefault(_row_name(row), row)

    def _is_text_row(self, cells: Sequence[str]) -> bool:
        if not self._number_columns or any(is_number(cell.strip()) for cell in cells[1:]):
            return False
        if not any(cells[1:]):  # the name of pandas' index, on a line of its own
            return plain(cells[0]) in ("gene", "genes", "geneid", "genename", "symbol")
        words = sum(is_word(cells[column].strip()) for column in self._number_columns)
        return words > 1 and 4 * words >= len(self._number_columns)

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_head": [], "_texts": {}}

    @property
    def n_rows(self) -> int:
        if self._n_rows is None:
            self._read_expected()
        return self._n_rows or 0

    def head(self, column: int) -> list[str]:
        return [row[column] for row in self._head]

    def expect(self, columns: Iterable[int]) -> None:
        self._expected.update(columns)

    def texts(self, column: int) -> list[str]:
        if column not in self._texts:
            self._expected.add(column)
            self._read_expected()
        return self._texts[column]

    def factor(self, column: int) -> Factor:
        return factor_of_texts(self.texts(column))

    def place(self, row: int, column: int) -> str:
        return self._rows.place(next(islice(self._records(), row, None))[0], column)

    def row_batches(
        self, columns: Sequence[int], value: int | None, height: int
    ) -> Iterator[TextBatch]:
        """Stream these columns, and the numbers in column `value`, in about `height` rows."""
        numbers = None
        if value is not None:
            cells, delimiter = self.head(value), self._header.dialect.delimiter
            numbers = Numbers(value, number_style(self.name, cells, delimiter, self._decimal))
        size = height * len(self.columns) * _CHARACTERS_PER_CELL // 4
        return self._rows.batches(columns, numbers, size)

    @cached_property
    def _marks_missing(self) -> bool:
        """Whether a GCT file's -666 stands for a missing value, as cmapPy takes it to.

        Version 1.2 also holds old Affymetrix arrays, whose values do run to hundreds below zero.
        """
        if self._header.gct_version != "1.2":
            return True
        records = (record for record in self._rows.records() if _MAY_BE_LOW.search(record[1]))
        values = (value for record in records for value in self._negative_gct_values(record))
        return all(value == GCT_MISSING or value > _LOW for value in values)

    def _negative_gct_values(self, record: Line) -> Iterator[float]:
        cells = self._rows.cells(record)[len(self._header.set_aside) + 1 :]
        return filter(None, (plain_number(cell.strip()) for cell in cells if "-" in cell))

    def _no_rows(self) -> XiscanError:
        remedy = "Check the step that wrote it."
        if self._header.end_marker:
            remedy = "Download the series' supplementary matrix, and give this file as --labels."
        return XiscanError(f"{self.name} has a header but no rows. {remedy}")

    def _records(self, text_rows: list[str] | None = None) -> Iterator[Line]:
        """The rows of the table. The names of rows of text that are left out go to the list."""
        header = self._header
        count = 0
        for record in self._rows.records():
            if header.end_marker and record[1][:40].lstrip(' "').startswith(header.end_marker):
                return
            count += 1
            if not self._has_number(record[1]):
                self._saw_no_number = True
                if self._number_columns and self._is_text_row(cells := self._rows.cells(record)):
                    if text_rows is not None and any(cells[1:]):
                        text_rows.append(_row_name(cells))
                    continue
            yield record
        if header.end_marker:
            raise XiscanError(
                f"{self.name} ends without {header.end_marker}. It is truncated: download it again."
            )
        if header.declared_rows not in (None, count):
            raise XiscanError(
                f"{self.name} declares {header.declared_rows:,} genes but has {count:,}. "
                "It is truncated, or the dimensions on its second line need correcting."
            )

    def _split_after(self, record: Line, count: int) -> list[str] | None:
        """So many cells and the rest of the line uncut, if the line is plain and complete."""
        delimiter, text = self._header.dialect.delimiter, record[1]
        if delimiter == SPACE or '"' in text or text.count(delimiter) != len(self.columns) - 1:
            return None
        return text.split(delimiter, count)

    def _read_expected(self) -> None:
        texts: dict[int, list[str]] = {c: [] for c in self._expected.difference(self._texts)}
        needed, count = max(texts, default=0) + 1, 0
        text_rows: list[str] = []
        is_marked = False
        for record in self._records(text_rows):
            if self._header.gct_version and not is_marked and str(GCT_MISSING) in record[1]:
                is_marked = GCT_MISSING in self._negative_gct_values(record)
            cells = self._split_after(record, needed) or self._rows.cells(record)
            count += 1
            for column, values in texts.items():
                values.append(cells[column].strip())
        self._texts.update(texts)
        if text_rows and self._n_rows is None:
            self.warnings.append(
                f"{self.name}: {counted(len(text_rows), 'row')} of text, not numbers, left out: "
                f"{some(text_rows, 8)}."
            )
        if is_marked and self._n_rows is None:
            reading = "a number, since other values are as low"
            reading = "a missing value, as in cmapPy" if self._marks_missing else reading
            self.notes.append(f"{self.name}: {GCT_MISSING} is read as {reading}.")
        self._n_rows = count

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        """Also settles the decimal mark, now that it is known which columns are numbers."""
        self._value_columns = columns
        if self._decimal != "auto":
            self._style = NumberStyle("." if self._decimal == "point" else ",", certain=True)
            return np.dtype(float)
        cells = dict.fromkeys(row[column] for row in self._head for column in columns)
        style = find_style(islice(filter(is_number, cells), 5000), self._header.dialect.delimiter)
        if isinstance(style, str):
            row, column = next(
                (r, c) for r, cells in enumerate(self._head) for c in columns if cells[c] == style
            )
            raise XiscanError(
                f"{self.place(row, column)}: {style!r} may have a decimal mark or a thousands "
                "separator. Say which mark is decimal with --decimal point or --decimal comma."
            )
        self._style = style
        return np.dtype(float)

    def tiles(
        self, columns: Sequence[int], rows: range, dtype: np.dtype, workspace: Workspace
    ) -> Iterator[TableTile]:
        self._head = []  # the layout is settled by now, and a wide file's first rows are large
        lines: list[int] = []
        batch: list[str] = []
        size, first = 0, rows.start
        for record in islice(self._records(), rows.start, rows.stop):
            lines.append(record[0])
            batch.append(self._value_cells(record, columns))
            # The text is held three times over while it is parsed, and the numbers twice.
            size += len(batch[-1]) + 8 * len(columns) + 100
            if size >= workspace.piece_bytes or first + len(lines) == rows.stop:
                text = "\n".join([*batch, ""])
                batch.clear()
                values = self._numbers(text, lines, columns, dtype, workspace.threads)
                del text
                yield TableTile(first, 0, values, (first + len(lines) - rows.start) / len(rows))
                lines, size, first = [], 0, first + len(lines)
        if first != rows.stop:
            raise XiscanError(f"{self.name} changed while it was being read. Run again.")

    def _value_cells(self, record: Line, columns: Sequence[int]) -> str:
        """These cells, one a line."""
        to_the_end = isinstance(columns, range) and columns.stop == len(self.columns)
        if to_the_end and (parts := self._split_after(record, columns[0])):
            return parts[-1].replace(self._header.dialect.delimiter, "\n")
        cells = self._rows.cells(record)
        if "\n" in record[1]:
            cells = [cell.replace("\n", " ") for cell in cells]
        if isinstance(columns, range):
            return "\n".join(cells[columns.start : columns.stop])
        return "\n".join(map(cells.__getitem__, columns))

    def _numbers(
        self, text: str, lines: list[int], columns: Sequence[int], dtype: np.dtype, threads: int
    ) -> np.ndarray:
        values = _read_quickly(text, self._style.mark, dtype, threads)
        if values is None and dtype.kind != "f":
            raise too_large_for_floats(self.name)
        if values is None:
            values = np.concatenate(
                [self._odd_numbers(*row, columns) for row in self._by_row(text, lines, columns)]
            )
        if dtype.kind == "f":
            _check_large_integers(values, text)
        if self._header.gct_version and (is_marked := values == GCT_MISSING).any():
            if self._marks_missing and dtype.kind != "f":
                raise too_large_for_floats(self.name)
            values = np.where(is_marked, np.nan, values) if self._marks_missing else values
        return values.reshape(len(lines), len(columns))

    @staticmethod
    def _by_row(
        text: str, lines: list[int], columns: Sequence[int]
    ) -> Iterator[tuple[int, list[str]]]:
        cells = StringIO(text)
        return ((line, list(islice(cells, len(columns)))) for line in lines)

    def _odd_numbers(self, line: int, cells: list[str], columns: Sequence[int]) -> np.ndarray:
        numbers = list(map(self._style.read, cells))
        for at in (at for at, number in enumerate(numbers) if number is None):
            column, cell = columns[at], cells[at].strip()
            if column in self.unlabelled:
                numbers[at] = np.nan
            elif is_number(cell):
                mark, other = ("point", "comma") if self._style.mark == "." else ("comma", "point")
                raise XiscanError(
                    f"{self._rows.place(line, column)}: {quoted(cell)} is not a number. The file "
                    f"was read with a decimal {mark}: correct the cell, or give --decimal {other}."
                )
            else:
                row = next(i for i, record in enumerate(self._records()) if record[0] == line)
                strays = self.stray_words(self._value_columns) or [StrayWord(row, column, cell)]
                raise not_numbers(self, strays)
        return np.array(numbers, float)

    def stray_words(self, columns: Sequence[int]) -> list[StrayWord]:
        columns = [column for column in columns if column not in self.unlabelled]
        found: dict[int, StrayWord] = {}
        records, row = self._records(), 0
        with suppress(XiscanError):  # a later fault of another kind can wait
            while columns and (batch := list(islice(records, 1 + _CELLS_AT_ONCE // len(columns)))):
                text = "\n".join([*(self._value_cells(record, columns) for record in batch), ""])
                if _read_quickly(text, ".", np.dtype(float), 1) is None:
                    cells = list(map(str.strip, text.split("\n")))
                    words = set(filter(is_word, set(cells)))
                    for at in (at for at, cell in enumerate(cells) if cell in words):
                        below, column = at // len(columns), columns[at % len(columns)]
                        found.setdefault(column, StrayWord(row + below, column, cells[at]))
                    columns = [column for column in columns if column not in found]
                row += len(batch)
        return sorted(found.values())


def _read_quickly(text: str, mark: str, dtype: np.dtype, threads: int) -> np.ndarray | None:
    """Read one number a line with Arrow. Return None if it does not know one of the spellings.

    As one long column, a table of any width is read at the speed of a narrow one.
    """
    import pyarrow as pa
    from pyarrow import csv

    from xiscan.io.tables.arrow import column_values, limit_threads

    limit_threads(threads)
    try:
        table = csv.read_csv(
            pa.py_buffer(text.encode(errors="replace")),
            csv.ReadOptions(column_names=["value"], use_threads=threads > 1),
            csv.ParseOptions(delimiter="\x1f", quote_char=False, ignore_empty_lines=False),
            csv.ConvertOptions(
                column_types={"value": pa.from_numpy_dtype(dtype)},
                null_values=[*MISSING_WORDS, "None"] if dtype.kind == "f" else [],
                decimal_point=mark,
            ),
        )
    except pa.ArrowInvalid:
        return None
    return column_values(table.column(0), dtype)


def _row_name(cells: Sequence[str]) -> str:
    return next((cell.strip() for cell in cells if is_word(cell.strip())), "")


def _check_large_integers(values: np.ndarray, text: str) -> None:
    """Start again as integers if one was rounded."""
    large = np.flatnonzero((values >= EXACT_IN_FLOAT) | (values <= -EXACT_IN_FLOAT))
    large = large[np.abs(values[large]) <= 2.0**64]
    if len(large):
        cells = text.split("\n")
        integers = [(whole_number(cells[i]), float(values[i])) for i in large.tolist()]
        rounded = [exact for exact, value in integers if exact is not None and exact != value]
        if rounded and min(rounded) >= -(2**63) and max(rounded) < 2**64:
            raise Retype(np.int64 if max(rounded) < 2**63 else np.uint64)
