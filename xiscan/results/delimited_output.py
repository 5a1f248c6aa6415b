"""The result table as TSV or CSV: the same bytes on every system, and safe in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from xiscan.io.tables.arrow import string_array
from xiscan.results.rows import Rows, Text, Values, to_arrow

# Enough for any use, yet short of the last bits, in which processors and maths libraries differ.
SIGNIFICANT_DIGITS = 12
_ROWS_AT_ONCE = 16_384
_EXACT_POWERS = np.array([float(10**power) for power in range(23)])

# Apostrophes that the text already has are skipped, so that adding one can always be undone.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@].)", re.DOTALL)
_NUMBER = re.compile(r"[+-](?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?", re.ASCII)
_FORMULA_SIGN = re.compile(r"\0['\s]*[\t\r=+\-@]")


def is_formula(text: str) -> bool:
    """Whether a spreadsheet would run this cell. It takes -1, or a lone +, as they are."""
    return bool(_FORMULA.match(text)) and not _NUMBER.fullmatch(text)


def remove_apostrophe(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and is_formula(cell[1:]) else cell


def formulas_in(table: Rows) -> list[str]:
    """The distinct cells that `encode` gives a leading apostrophe."""
    found: list[str] = []
    for values in table.values():
        if isinstance(values, Text) and _FORMULA_SIGN.search(_joined(values)):
            used = (values.words[code] for code in np.unique(values.codes) if code >= 0)
            found += filter(is_formula, used)
    return list(dict.fromkeys(found))


def encode(table: Rows, delimiter: str, with_header: bool = True) -> Iterator[memoryview]:
    """The file's UTF-8 bytes, some rows at a time."""
    if with_header:
        names = (_cell(name, delimiter) for name in table)
        yield memoryview(f"{delimiter.join(names)}\n".encode())
    columns = [_prepared(values, delimiter) for values in table.values()]
    separator, newline, nothing = string_array([delimiter, "\n", ""])
    for start in range(0, len(columns[0]), _ROWS_AT_ONCE):
        cells = [column.slice(start, _ROWS_AT_ONCE).cast(pa.string()) for column in columns]
        rows = pc.binary_join_element_wise(*cells, separator, null_handling="replace")
        _, offsets, text = pc.binary_join_element_wise(rows, nothing, newline).buffers()
        yield memoryview(text)[: np.frombuffer(offsets, np.int32)[len(rows)]]


def round_significant(values: np.ndarray) -> np.ndarray:
    """The doubles whose shortest decimal forms have at most SIGNIFICANT_DIGITS digits."""
    ordinary = np.isfinite(values) & (values != 0)
    magnitudes = np.where(ordinary, np.abs(values), 1.0)
    decimals = SIGNIFICANT_DIGITS - 1 - np.floor(np.log10(magnitudes)).astype(np.intp)
    # Dividing a whole number by an exact power of ten gives the double nearest to the decimal.
    exact = (decimals >= 0) & (decimals < len(_EXACT_POWERS))
    scale = _EXACT_POWERS[np.where(exact, decimals, 0)]
    rounded = np.rint(values * scale) / scale + 0.0  # the sum turns −0 into 0
    rounded[~exact] = [float(f"{x:.{SIGNIFICANT_DIGITS}g}") for x in values[~exact].tolist()]
    return rounded


def _prepared(values: Values, delimiter: str) -> pa.Array:
    if isinstance(values, Text):
        joined = _joined(values)
        if _FORMULA_SIGN.search(joined) or _needs_quotes(joined, delimiter):
            values = Text([_cell(word, delimiter) for word in values.words], values.codes)
    elif values.dtype.kind == "f":
        values = round_significant(values)
    return to_arrow(values)


def _joined(values: Text) -> str:
    """All of a column's words in one string, to rule out special ones in a single search."""
    return "\0" + "\0".join(values.words)


def _needs_quotes(text: str, delimiter: str) -> bool:
    return any(special in text for special in (delimiter, '"', "\n", "\r"))


def _cell(text: str, delimiter: str) -> str:
    if is_formula(text):
        text = "'" + text
    if _needs_quotes(text, delimiter):
        text = '"' + text.replace('"', '""') + '"'
    return text
