"""Sizes beyond which input is refused: far above real use, far below exhausting a machine.

Text that is only filler is refused too. It compresses so well that a tiny file can hold hours.
"""

from __future__ import annotations

import re
from collections import Counter

from xiscan.errors import XiscanError
from xiscan.phrases import quoted

MAX_LINE_CHARACTERS = 2**26
MAX_BLANK_LINES = 1_500_000  # Excel may write all 1,048,576 rows of a sheet
MAX_BLANK_CHARACTERS = 2**27
MAX_REPEATED_LINES = 500_000
MAX_REPEATED_CHARACTERS = 2**28
MAX_CELL_BYTES = 2**20  # Excel allows 32,767 characters
MAX_WORKBOOK_TEXT_BYTES = 2**27
MAX_WORKBOOK_EXPANSION = 200
MAX_EMPTY_COLUMNS = 200
MAX_ROWS_PER_BYTE = 100
MAX_LINES_IN_A_CELL = 1_000
MAX_HEADER_LINES = 100_000
MAX_SAMPLE_FIELDS = 5_000
MAX_COLUMNS = 5_000_000
MAX_GENES = 100_000_000
MAX_SAMPLES = 500_000_000
MAX_CLASSES = 100_000


def check_limit(place: str, count: int, what: str, limit: int) -> None:
    if count > limit:
        raise XiscanError(
            f"{place}: {count:,} {what}, and the limit is {limit:,}. "
            "Check that this is the right input and that it is not damaged."
        )


def check_declared_rows(place: str, n_rows: int, n_bytes: int) -> None:
    """Before memory is set aside for rows that a file only claims to have."""
    if n_rows > max(MAX_ROWS_PER_BYTE * n_bytes, 2**20):
        raise XiscanError(
            f"{place} declares {n_rows:,} rows, but has only {n_bytes:,} bytes; the limit is "
            f"{MAX_ROWS_PER_BYTE} rows for each byte. It is damaged, or repeats one row: "
            "export it again."
        )
    check_limit(place, n_rows, "rows", MAX_SAMPLES)


def check_shape(place: str, n_genes: int, n_samples: int) -> None:
    check_limit(place, n_genes, "genes", MAX_GENES)
    check_limit(place, n_samples, "samples", MAX_SAMPLES)


_VARIED = MAX_REPEATED_LINES // 100  # so many different lines are no filler
_REMEDY = "Check the step that wrote it."


class Filler:
    """Counts the blank and the repeated lines of one pass over a file."""

    def __init__(self, name: str) -> None:
        self._name = name
        self._blank_lines = self._blank_characters = 0
        self._lines = self._characters = 0
        self._seen: set[int] = set()
        self.rests_until = 0  # varied lines earn a stretch that is not looked at

    def add_blank(self, number: int, line: str) -> None:
        self._blank_lines += 1
        self._blank_characters += len(line)
        too_many = self._blank_lines > MAX_BLANK_LINES
        too_long = self._blank_characters > MAX_BLANK_CHARACTERS
        # A long file may have a blank line after every row.
        if (too_many or too_long) and 4 * self._blank_lines > 3 * number:
            raise XiscanError(
                f"{self._name}: {self._blank_lines:,} of its first {number:,} lines are blank. "
                f"The limit is {MAX_BLANK_LINES:,} blank lines, or "
                f"{MAX_BLANK_CHARACTERS:,} characters in them. {_REMEDY}"
            )

    def add_line(self, number: int, line: str) -> None:
        self._seen.add(hash(line if len(line) < 400 else line[:200] + line[-200:]))
        self._lines += 1
        self._characters += len(line)
        too_long = self._characters > MAX_REPEATED_CHARACTERS
        if len(self._seen) > _VARIED:
            self._lines = self._characters = 0
            self._seen.clear()
            self.rests_until = number + 10 * _VARIED
        elif self._lines > MAX_REPEATED_LINES or (too_long and self._lines > 20 * len(self._seen)):
            raise XiscanError(
                f"{self._name} repeats the same ids over and over: of the {self._lines:,} lines up "
                f"to line {number:,}, only {len(self._seen):,} differ, such as "
                f"{quoted(line[:60].rstrip())}. The limit is {MAX_REPEATED_LINES:,} such "
                f"lines, or {MAX_REPEATED_CHARACTERS:,} characters in them. {_REMEDY}"
            )


def check_names_differ(place: str, start: str) -> None:
    """Judge a first line of many megabytes by its start, before it is held whole."""
    cells = Counter(re.split(r"[\t,;|]" if re.search(r"[\t,;|]", start) else " ", start[: 2**20]))
    name, count = cells.most_common(1)[0]
    if count > 10_000 and len(cells) < 10:
        raise XiscanError(
            f"{place}: repeats the id {quoted(name)} over and over, more than {count:,} times. "
            f"Each column needs a name of its own. {_REMEDY}"
        )
