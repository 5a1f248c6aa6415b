"""Numbers in a column about the samples, which arrives as text."""

from __future__ import annotations

import re

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, Factor
from xiscan.io.text.numbers import plain_number
from xiscan.phrases import some

_MAY_BE_THOUSANDS = re.compile(r"-?[1-9]\d{0,2}(,\d{3})+")
_MOST_CATEGORIES = 10


def numbers_in(column: Factor, used: np.ndarray, place: str) -> np.ndarray:
    """NaN for a sample that is not used or has no value. Text among the numbers is refused."""
    levels = _used_levels(column, used)
    commas = [level for level in levels.values() if "," in level]
    if commas and all(map(_MAY_BE_THOUSANDS.fullmatch, commas)):
        raise XiscanError(
            f"{place}: the comma in {some(commas, 2)} may mark thousands or decimals. "
            "Write the numbers without it."
        )
    numbers = {code: _number(level) for code, level in levels.items()}
    if words := sorted(levels[code] for code, number in numbers.items() if number is None):
        raise XiscanError(
            f"{place} must hold numbers throughout, and has {some(words)}. "
            "Replace those with numbers, or with NA to leave their samples out."
        )
    by_code = np.full(len(column.levels) + 1, np.nan)
    by_code[list(numbers)] = list(numbers.values())
    return by_code[np.where(used, column.codes, MISSING)]


def is_measurement(column: Factor, used: np.ndarray) -> bool:
    """False for words, and for numbers that are few or that only number some groups."""
    numbers = list(map(_number, _used_levels(column, used).values()))
    known = [number for number in numbers if number is not None]
    if column.declared or 2 * len(known) <= len(numbers):
        return False
    if 2 * len(numbers) > used.sum():
        return True
    is_whole = all(number.is_integer() for number in known)
    is_numbering = is_whole and min(known) in (0, 1) and max(known) <= len(known)
    return len(numbers) > _MOST_CATEGORIES and not is_numbering


def _used_levels(column: Factor, used: np.ndarray) -> dict[int, str]:
    codes = np.unique(column.codes[used]).tolist()
    return {code: column.levels[code] for code in codes if code != MISSING}


def _number(text: str) -> float | None:
    is_grouped = text.count(",") > 1
    return plain_number(text.replace(",", "" if is_grouped else "."))
