"""Cells to numbers, correctly rounded. Arrow reads the usual spellings, and Python the rest."""

from __future__ import annotations

import re
from collections.abc import Iterable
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

    def read_many(self, text: str, dtype: np.dtype, threads: int) -> np.ndarray | None:
        """One cell a line, each ended. None if Arrow does not know one of the spellings.

        As one long column, a table of any width is read at the speed of a narrow one.
        """
        import pyarrow as pa
        from pyarrow import csv

        from xiscan.io.arrow_values import column_values, limit_threads

        limit_threads(threads)
        try:
            table = csv.read_csv(
                pa.py_buffer(text.encode(errors="replace")),
                csv.ReadOptions(column_names=["value"], use_threads=threads > 1),
                csv.ParseOptions(delimiter="\x1f", quote_char=False, ignore_empty_lines=False),
                csv.ConvertOptions(
                    column_types={"value": pa.from_numpy_dtype(dtype)},
                    null_values=["", "NA", "null"] if dtype.kind == "f" else [],
                    decimal_point=self.mark,
                ),
            )
        except pa.ArrowInvalid:
            return None
        return column_values(table.column(0), dtype)


def find_style(numbers: Iterable[str], delimiter: str) -> NumberStyle | str:
    """The style of these numbers, or else one of them that could be read in two ways."""
    usual = "," if delimiter == ";" else "."
    doubtful = None
    votes = {".": 0, ",": 0}
    for cell in numbers:
        if mark := decimal_mark_in(cell):
            votes[mark] += 1
        elif _OTHER[usual] in cell:
            doubtful = doubtful or cell
    if any(votes.values()):
        return NumberStyle(max(votes, key=votes.__getitem__), certain=True)
    return doubtful or NumberStyle(usual, certain=False)
