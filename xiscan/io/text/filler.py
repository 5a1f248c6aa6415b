"""Refuse text that is only filler. It compresses a thousandfold, so a tiny file can hold hours."""

from __future__ import annotations

import re
from collections import Counter

from xiscan.errors import XiscanError
from xiscan.io import limits
from xiscan.phrases import quoted

_VARIED = limits.MAX_REPEATED_LINES // 100  # so many different lines are no filler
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
        too_many = self._blank_lines > limits.MAX_BLANK_LINES
        too_long = self._blank_characters > limits.MAX_BLANK_CHARACTERS
        # A long file may have a blank line after every row.
        if (too_many or too_long) and 4 * self._blank_lines > 3 * number:
            raise XiscanError(
                f"{self._name}: {self._blank_lines:,} of its first {number:,} lines are blank. "
                f"The limit is {limits.MAX_BLANK_LINES:,} blank lines, or "
                f"{limits.MAX_BLANK_CHARACTERS:,} characters in them. {_REMEDY}"
            )

    def add_line(self, number: int, line: str) -> None:
        self._seen.add(hash(line if len(line) < 400 else line[:200] + line[-200:]))
        self._lines += 1
        self._characters += len(line)
        too_long = self._characters > limits.MAX_REPEATED_CHARACTERS
        if len(self._seen) > _VARIED:
            self._lines = self._characters = 0
            self._seen.clear()
            self.rests_until = number + 10 * _VARIED
        elif self._lines > limits.MAX_REPEATED_LINES or (
            too_long and self._lines > 20 * len(self._seen)
        ):
            raise XiscanError(
                f"{self._name} repeats the same ids over and over: of the {self._lines:,} lines up "
                f"to line {number:,}, only {len(self._seen):,} differ, such as "
                f"{quoted(line[:60].rstrip())}. The limit is {limits.MAX_REPEATED_LINES:,} such "
                f"lines, or {limits.MAX_REPEATED_CHARACTERS:,} characters in them. {_REMEDY}"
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
