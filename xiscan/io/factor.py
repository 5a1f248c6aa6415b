"""A column of labels or ids as text, whatever type it came in."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from xiscan.errors import XiscanError

# Case matters: 'Na' is sodium. 'None', 'unknown' and '-' are classes.
MISSING_WORDS = frozenset(
    {"", "NA", "na", "N/A", "n/a", "N.A.", "n.a.", "#N/A", "#NA", "<NA>", "NaN", "nan", "NAN"}
    | {"NaT", "NULL", "null", ".", "'--"}
)
# In a column about samples these are missing too, in any case and with spaces or underscores.
_MISSING_PHRASE = re.compile(
    # TCGA's, and all that cBioPortal reads as null. Bare, 'pending' or 'completed' may be a class.
    r"\[(na|n/a|null|unknown|discrepancy|pending|completed|not.evaluated)\]"
    # The GDC's, and the terms of the sequence archives (INSDC).
    r"|\[?not.(available|applicable|reported|collected|provided|allowed.to.collect)\]?"
    r"|restricted.access|missing: .+"
    # Of a spreadsheet's failed formula, and of a database's dump.
    r"|#(value!|div/0!|ref!|num!|null!|name\?)|n/a|(?-i:\\N)",
    re.IGNORECASE,
)
MISSING = -1


@dataclass(frozen=True)
class Factor:
    """Row i holds `levels[codes[i]]`, or nothing where the code is MISSING."""

    levels: Sequence[str]
    codes: np.ndarray
    declared: bool = False  # the source calls it categorical, so it is no measurement
    literal: bool = False  # only an empty value is missing, so 'NA' is a class

    def __len__(self) -> int:
        return len(self.codes)

    def texts(self) -> list[str]:
        """Every row's text, empty where it is missing."""
        return np.array([*self.levels, ""], dtype=object)[self.codes].tolist()

    def take(self, rows: np.ndarray) -> Factor:
        """These rows; a row of MISSING gives a missing value."""
        return replace(self, codes=np.append(self.codes, MISSING)[rows])

    def renamed(self, names: Iterable[str | None]) -> Factor:
        """Give each level a new name. Equal names merge, and None becomes missing."""
        index: dict[str, int] = {}
        recode = [MISSING if n is None else index.setdefault(n, len(index)) for n in names]
        return replace(self, levels=list(index), codes=np.array([*recode, MISSING])[self.codes])

    def cleaned(self) -> Factor:
        """Trim the levels, and make missing the words that stand for a missing value."""
        names = [trim(level) for level in self.levels]
        if self.literal:
            return self.renamed(name or None for name in names)
        # Beside '++' or '+-', two dashes are a score.
        absent = MISSING_WORDS if any("+" in name for name in names) else MISSING_WORDS | {"--"}
        return self.renamed(
            None if name in absent or _MISSING_PHRASE.fullmatch(name) else name for name in names
        )


def trim(text: str) -> str:
    """Strip the text, make its spaces plain, and compose its accents."""
    if text.isascii():
        return text.strip()
    from unicodedata import normalize

    return normalize("NFC", text).replace("\xa0", " ").strip().strip("\ufeff\u200b").strip()


def trim_all(texts: Sequence[str]) -> list[str]:
    return list(map(str.strip if "".join(texts).isascii() else trim, texts))


def as_text(value: object) -> str:
    """The text a person would write: 1.0 is '1', and a missing value is empty."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bytes):
        return value.decode("utf-8", "replace")
    if isinstance(value, float | np.floating):
        if value != value:
            return ""
        number = float(value)
        return str(int(number)) if number.is_integer() and abs(number) < 2**53 else str(value)
    return "" if value is None or type(value).__name__ in ("NAType", "NaTType") else str(value)


def as_texts(values: Any) -> list[str]:
    """Ids as a list of strings, quickly where they are strings already."""
    items = values.tolist() if hasattr(values, "tolist") else list(values)
    if (kinds := set(map(type, items))) <= {str}:
        return items
    return list(map(str if kinds == {int} else as_text, items))


def numbered(count: int) -> list[str]:
    """The ids of what is named by position."""
    return list(_numbers(count)) if count <= 100_000 else list(map(str, range(count)))


@lru_cache(maxsize=2)  # scans in a loop, as in cross-validation, spend their opening on this
def _numbers(count: int) -> tuple[str, ...]:
    return tuple(map(str, range(count)))


def factor_of_texts(texts: Sequence[str]) -> Factor:
    index = {text: code for code, text in enumerate(dict.fromkeys(texts))}
    return Factor(list(index), np.fromiter(map(index.__getitem__, texts), np.int64, len(texts)))


def classes_as_given(values: Any) -> Factor:
    """Labels by position, read as scikit-learn reads `y`: the text 'NA' is a class.

    Only None, NaN and empty text are missing. The shape may be (n,) or (n, 1).
    """
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asanyarray(values, object)[:, 0]
    elif isinstance(values, list | tuple):
        values = np.array(values, object)
    return replace(factor_of(values), literal=True)


def factor_of(values: Any) -> Factor:
    """Make a Factor of a list, an array, or a pandas or Arrow column."""
    if isinstance(values, Factor):
        return values
    if hasattr(values, "to_pylist"):
        return factor_of_texts(as_texts(values.to_pylist()))
    if getattr(values, "ndim", 1) != 1:
        raise XiscanError(
            f"labels must have one value for each sample; got the shape {values.shape}. "
            "Pass several labels as a DataFrame."
        )
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(values, pandas.Series | pandas.Index | pandas.Categorical):
        codes, levels = pandas.factorize(values)
        declared = isinstance(values.dtype, pandas.CategoricalDtype)
        return Factor([as_text(level) for level in np.asarray(levels, object)], codes, declared)
    if isinstance(values, np.ma.MaskedArray):
        return factor_of_texts(as_texts(values))
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuf":
        levels, codes = np.unique(values, return_inverse=True)
        return Factor([as_text(level) for level in levels], codes)
    return factor_of_texts(as_texts(values))
