"""The lines of a text file, whatever its compression, encoding and line ends, and their cells."""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO

from xiscan.errors import XiscanError
from xiscan.io.limits import (
    MAX_COLUMNS,
    MAX_LINE_CHARACTERS,
    MAX_LINES_IN_A_CELL,
    Filler,
    check_limit,
    check_names_differ,
)
from xiscan.io.sources import Source

Line = tuple[int, str]  # its number, from 1, and its text without the line end

_LONG_LINE = 2**22
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
has_content = re.compile(r'[^\s,;"\x1a\ufeff]').search
# What UTF-8 could not decode is kept as these surrogates, one for each byte.
_UNDECODED = re.compile("[\udc80-\udcff]")
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}


class TextFile:
    lines_may_repeat = False  # as they may where no column has ids

    def __init__(self, source: Source, encoding: str | None, warnings: list[str]) -> None:
        self.source, self.name, self._warnings = source, source.name, warnings
        start = source.first_bytes()
        self._encoding = _marked_encoding(start) or encoding
        self._warned = False
        if self._encoding is None and b"\0" in start:
            raise XiscanError(
                f"{self.name} has zero bytes, so it is damaged or is not text, and it is not "
                "Parquet, Arrow, HDF5 or xlsx either. Export it in one of those formats."
            )

    @contextmanager
    def open(self) -> Iterator[IO[str]]:
        errors = "strict" if self._encoding else "surrogateescape"
        try:
            with self.source.open() as stream:
                text = io.TextIOWrapper(stream, self._encoding or "utf-8", errors)
                text._CHUNK_SIZE = 2**18  # type: ignore[attr-defined]
                yield text
        except UnicodeError as error:
            raise XiscanError(
                f"{self.name} is not valid {self._encoding} ({getattr(error, 'reason', error)}). "
                "It may be truncated; otherwise give the right --encoding, or save it as UTF-8."
            ) from error

    def lines(self, after: int = 0, keep_blank: bool = False) -> Iterator[Line]:
        """From this line on. A line of nothing but delimiters counts as blank."""
        filler = Filler(self.name)
        with self.open() as text:
            number = 0
            while line := text.readline(_LONG_LINE):
                number += 1
                if len(line) == _LONG_LINE and line[-1] != "\n":
                    line = self._rest_of(line, text, number)
                if not has_content(line):
                    filler.add_blank(number, line)
                    if not keep_blank:
                        continue
                elif number > filler.rests_until and not self.lines_may_repeat:
                    filler.add_line(number, line)
                if number > after:
                    if "\0" in line:
                        raise XiscanError(
                            f"{self.name}, line {number:,}: zero bytes, which text never has. "
                            "The file is damaged: copy or export it again."
                        )
                    line = line if line.isascii() else self._repaired(line, number)
                    yield number, line.rstrip("\n\x1a")

    def _rest_of(self, start: str, text: IO[str], number: int) -> str:
        place = f"{self.name}, line {number:,}"
        if number == 1:
            check_names_differ(place, start)
        line = start + text.readline(MAX_LINE_CHARACTERS + 1 - len(start))
        if len(line) > MAX_LINE_CHARACTERS:
            raise XiscanError(
                f"{place}: longer than the limit of {MAX_LINE_CHARACTERS:,} characters. "
                "Write the table the other way round, or as Parquet."
            )
        return line

    def _repaired(self, line: str, number: int) -> str:
        if self._encoding or not _UNDECODED.search(line):
            return line.lstrip("\ufeff")
        line = line.translate(_WINDOWS_1252)
        if not self._warned:
            self._warned = True
            word = re.findall(r"\w{0,20}[^\0-\x7f]\w{0,20}", line)[0]
            self._warnings.append(
                f"{self.name} is not UTF-8, and was read as Windows-1252, which gives {word!r} on "
                f"line {number:,}. If that is wrong, give --encoding."
            )
        return line


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return encoding
    # UTF-16 without its mark: in mostly Latin text, every other byte is zero.
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > 0.4 * len(start) and min(even, odd) < 0.02 * len(start):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


SPACE = " "  # stands for any run of white space
_DELIMITERS = ("\t", ";", ",", "|", SPACE)  # on equal evidence, the earlier one
_QUOTED = re.compile(r'"[^"]*"')


def find_delimiter(lines: Sequence[str]) -> str:
    """The one that cuts the most lines into the same number of cells."""
    bare = [_QUOTED.sub("x", line) for line in lines]

    def agreement(delimiter: str) -> float:
        counts = [len(s.split()) - 1 if delimiter == SPACE else s.count(delimiter) for s in bare]
        common = Counter(filter(None, counts)).most_common(1)
        if not common:
            return 0
        usual = common[0][0]
        if delimiter == "\t" and 2 * sum(map(bool, counts)) > len(counts):
            return len(counts) + 1  # tabs do not stray into cells, as commas and spaces do
        agreeing: float = counts.count(usual)
        first = counts.index(usual)
        if first and counts[first - 1] == usual - 1:  # R's header has one cell fewer
            agreeing += 1 if usual > 1 else 0.5
        # Spaces are in so many names that they must do clearly better.
        return agreeing - (0.75 if delimiter == SPACE else 0)

    return max(_DELIMITERS, key=agreement)


@dataclass(frozen=True)
class Dialect:
    name: str  # of the file
    delimiter: str

    def records(self, lines: Iterator[Line]) -> Iterator[Line]:
        """Lines with content, joined where a quoted cell runs over several."""
        for number, text in lines:
            if not has_content(text):
                continue
            if '"' in text and text[0] != "#" and self._is_open(text):
                text = self._completed(number, text, lines)
            yield number, text

    def split(self, record: Line) -> list[str]:
        """The cells, not yet trimmed."""
        number, text = record
        if len(text) > MAX_COLUMNS:
            place = f"{self.name}, line {number:,}"
            check_limit(place, text.count(self.delimiter) + 1, "columns", MAX_COLUMNS)
        if '"' not in text:
            return self._split_plain(text)
        # Usually only the ids at the start are quoted, and the many numbers need no care.
        end = text.find(self.delimiter, text.rfind('"'))
        if end < 0 or text.count('"') % 2:
            return self._split_quoted(number, text)
        return self._split_quoted(number, text[:end]) + self._split_plain(text[end + 1 :])

    def cells(self, record: Line) -> list[str]:
        return list(map(str.strip, self.split(record)))

    def _split_plain(self, text: str) -> list[str]:
        return text.split() if self.delimiter == SPACE else text.split(self.delimiter)

    def _parse(self, text: str, strict: bool, escape: str | None = None) -> list[str]:
        reader = csv.reader(
            [text.strip() if self.delimiter == SPACE else text],
            delimiter=self.delimiter,
            skipinitialspace=True,
            strict=strict,
            escapechar=escape,
        )
        return next(reader)

    def _split_quoted(self, number: int, text: str) -> list[str]:
        try:
            try:
                return self._parse(text, strict=True)
            except csv.Error:
                # R's write.table escapes a quote with a backslash.
                return self._parse(text, strict=False, escape="\\" if '\\"' in text else None)
        except csv.Error as error:
            raise XiscanError(
                f"{self.name}, line {number:,}: {error}. Look for a stray quotation mark."
            ) from error

    def _is_open(self, text: str) -> bool:
        if text.replace('\\"', "").count('"') % 2 == 0:
            return False
        try:
            self._parse(text, strict=True)
        except csv.Error as error:
            return "end of data" in str(error)
        return False

    def _completed(self, number: int, text: str, lines: Iterator[Line]) -> str:
        for _, (_, more) in zip(range(MAX_LINES_IN_A_CELL), lines, strict=False):
            text += f"\n{more}"
            if '"' in more and not self._is_open(text):
                return text
            if len(text) > csv.field_size_limit() and '"' not in more:
                break
        raise XiscanError(
            f"{self.name}, line {number:,}: a quotation mark opens a cell and is never closed. "
            "Remove it; or the file is truncated."
        )
