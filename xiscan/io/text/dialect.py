"""Split lines into cells."""

from __future__ import annotations

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from xiscan.errors import XiscanError
from xiscan.io.limits import MAX_COLUMNS, MAX_LINES_IN_A_CELL, check_limit
from xiscan.io.text.lines import Line, has_content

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
