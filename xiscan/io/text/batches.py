"""Stream a few columns of a text table that has very many rows.

Arrow parses lines that are plain. From the first stretch that is not, they are read one by one.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from pyarrow import csv

from xiscan.blocks import EXACT_IN_FLOAT
from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING_WORDS
from xiscan.io.limits import MAX_LINE_CHARACTERS
from xiscan.io.tables.arrow_values import column_values, string_array
from xiscan.io.tables.base import too_large_for_floats
from xiscan.io.text.dialect import Dialect
from xiscan.io.text.header import filled_width
from xiscan.io.text.lines import Line, TextFile
from xiscan.io.text.numbers import NumberStyle, find_style, is_number, whole_number
from xiscan.phrases import counted, quoted

_BYTES_PER_CELL = 100  # as a Python string in a list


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
    file: TextFile
    dialect: Dialect
    width: int
    after: int  # the last line of the header

    def batches(
        self, texts: Sequence[int], numbers: Numbers | None, size: int
    ) -> Iterator[TextBatch]:
        """These columns of about `size` characters at a time. A row may be wholly empty."""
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
        records = self.records(done)
        while rows := list(islice(records, max(size // (self.width * _BYTES_PER_CELL), 100))):
            columns = [string_array([cells[column] for _, cells in rows]) for column in texts]
            values = [self._number(row, numbers) for row in rows] if numbers else []
            yield TextBatch(columns, np.array(values, float))

    def records(self, after: int) -> Iterator[tuple[int, list[str]]]:
        """The number and the cells of each line below this one."""
        for record in self.dialect.records(self.file.lines(after, keep_blank=True)):
            cells = self.dialect.cells(record)
            if not self._is_comment(record, cells):
                self._check_cells(record, cells)
                yield record[0], cells

    def _is_comment(self, record: Line, cells: list[str]) -> bool:
        """An id may start with '#' too, but then values follow it."""
        if not cells[0].startswith("#"):
            return False
        is_short = len(cells) < self.width and " " in record[1]
        return cells[0] == "#" or filled_width(cells) == 1 or is_short

    def _check_cells(self, record: Line, cells: list[str]) -> None:
        place = f"{self.file.name}, line {record[0]:,}"
        if len(cells) < self.width or filled_width(cells) > self.width:
            raise XiscanError(
                f"{place}: the line has {counted(len(cells), 'cell')}, but the table has "
                f"{self.width:,} columns. Correct or remove the line; if it is the last, the file "
                "is truncated."
            )
        delimiter = self.dialect.delimiter
        if "\n" in record[1] and any(
            "\n" in cell and cell.count(delimiter) >= self.width - 1 for cell in cells
        ):
            raise XiscanError(
                f"{place}: a quoted cell runs on over what look like further rows. "
                "Remove the stray quotation mark."
            )

    def _number(self, row: tuple[int, list[str]], numbers: Numbers) -> float:
        cell = row[1][numbers.column]
        value = numbers.style.read(cell)
        if value is not None and not abs(value) >= EXACT_IN_FLOAT:
            return value
        place = f"{self.file.name}, line {row[0]:,}, column {numbers.column + 1:,}"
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
        return TextBatch([_one_array(table[str(column)]) for column in texts], values)

    def _unspaced(self, text: str) -> str:
        """Where spaces part the cells, one before a quotation mark is no padding."""
        return "" if self.dialect.delimiter == " " else text


def _one_array(column: pa.ChunkedArray) -> pa.Array:
    return column.chunk(0) if column.num_chunks == 1 else pa.concat_arrays(column.chunks)
