"""Tell numbers from words in any country's style, and read them, correctly rounded."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from xiscan.io.factor import MISSING_WORDS

_MISSING = frozenset(word.lower() for word in MISSING_WORDS) | {"none", "-nan", "[not available]"}
_INFINITE = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_ANY_STYLE = re.compile(
    r"[-+−]?([.,]?\d+|\d{1,3}([.,'’ \xa0\u202f]\d{3})+)([.,]\d*)?([eE][-+−]?\d+)?", re.ASCII
)
_WHOLE = re.compile(r"[-+]?\d{1,20}", re.ASCII)
_SPACED = re.compile(r"[-+]?\d{1,3}(['’ \xa0\u202f]\d{3})+([.,]\d*)?", re.ASCII)
_GROUPED = {
    ",": re.compile(r"[-+−]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?", re.ASCII),
    ".": re.compile(r"[-+−]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?", re.ASCII),
}
_OTHER = {".": ",", ",": "."}


def plain_number(text: str) -> float | None:
    return float(text) if len(text) < 400 and _PLAIN.fullmatch(text) else None


def is_number(cell: str) -> bool:
    """In any country's style."""
    return len(cell) < 400 and bool(_ANY_STYLE.fullmatch(cell) or _INFINITE.fullmatch(cell))


def is_word(cell: str) -> bool:
    return not is_number(cell) and cell.lower() not in _MISSING


def number_finder(delimiter: str) -> Callable[[str], object]:
    """A quick test that a line has a plain number in some cell after its first."""
    gap = r"\s" if delimiter == " " else re.escape(delimiter)
    return re.compile(rf'{gap}[ "]*[-+]?[0-9]+([.,][0-9]*)?([eE][-+]?[0-9]+)?[ "]*({gap}|$)').search


def whole_number(cell: str) -> int | None:
    return int(cell) if _WHOLE.fullmatch(cell.strip()) else None


def decimal_mark_in(cell: str) -> str | None:
    """'.' or ',' where this number proves it; '1,234' and '1.234' prove nothing."""
    marks = [character for character in cell if character in ".,"]
    if not marks:
        return None
    if len(marks) == 1:
        return None if _GROUPED[marks[0]].fullmatch(cell) else marks[0]
    return _OTHER[marks[0]] if _GROUPED[marks[0]].fullmatch(cell) else None


@dataclass(frozen=True)
class NumberStyle:
    mark: str
    certain: bool  # then the other mark can only separate thousands

    def read(self, cell: str) -> float | None:
        """None if the cell is neither a number in this style nor a missing value."""
        cell = cell.strip().replace("−", "-")
        if cell.lower() in _MISSING:
            return np.nan
        if _INFINITE.fullmatch(cell):
            return float(cell)
        other = _OTHER[self.mark]
        if _SPACED.fullmatch(cell):
            cell = re.sub(r"['’\s]", "", cell)
        elif _GROUPED[other].fullmatch(cell) and (self.certain or self.mark in cell):
            cell = cell.replace(other, "")
        return None if other in cell else plain_number(cell.replace(",", "."))


def find_style(numbers: Iterable[str], delimiter: str) -> NumberStyle | str:
    """The style of these numbers, or else one of them that could be read in two ways."""
    votes = {".": 0, ",": 0}
    doubtful: dict[str, list[str]] = {".": [], ",": []}
    digits = 0  # of the longest number without a mark
    for cell in numbers:
        if mark := decimal_mark_in(cell):
            # A lone mark may be a slip of the keyboard; '1,234.5' is not.
            votes[mark] += 1000 if _OTHER[mark] in cell else 1
        elif "." in cell or "," in cell:
            doubtful["." if "." in cell else ","].append(cell)
        else:
            digits = max(digits, len(cell.lstrip("+-")))
    usual = "," if delimiter == ";" else "."
    mark = max((usual, _OTHER[usual]), key=votes.__getitem__)
    if len(doubtful[_OTHER[mark]]) > 10 * votes[mark]:
        return doubtful[_OTHER[mark]][0]
    # '356' beside '1.729', and never '1729' or '1.7': counts with their thousands marked?
    if not votes[mark] and doubtful[mark] and digits in (2, 3):
        return doubtful[mark][0]
    return NumberStyle(mark, certain=votes[mark] > 0)
