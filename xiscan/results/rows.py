"""The result table in memory, as plain arrays: the command line never has to import pandas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from xiscan.columns import NO_CODE

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa


@dataclass(frozen=True)
class Text:
    """A column of text: row i holds `words[codes[i]]`, or nothing for NO_CODE."""

    words: Sequence[str]
    codes: np.ndarray

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, row: int) -> str | None:
        code = self.codes[row]
        return None if code == NO_CODE else self.words[code]

    def take(self, rows: np.ndarray | slice) -> Text:
        return Text(self.words, self.codes[rows])


# Floats are empty where NaN. Whole numbers that can be empty are masked arrays.
Values = np.ndarray | Text
Rows = dict[str, Values]


def take_rows(table: Rows, rows: np.ndarray | slice) -> Rows:
    return {
        name: values.take(rows) if isinstance(values, Text) else values[rows]
        for name, values in table.items()
    }


def to_frame(table: Rows) -> pd.DataFrame:
    import pandas as pd

    has_text_type = pd.Index([""]).dtype != object

    def column(values: Values) -> object:
        if isinstance(values, Text):
            words = np.fromiter(chain(values.words, [None]), object, len(values.words) + 1)
            # NO_CODE picks the last. From version 3, pandas has a type of its own for text.
            return (pd.array(words, dtype="str") if has_text_type else words).take(values.codes)
        if isinstance(values, np.ma.MaskedArray):
            return pd.arrays.IntegerArray(values.data, np.ma.getmaskarray(values))
        return values

    return pd.DataFrame({name: column(values) for name, values in table.items()}, copy=False)


def to_arrow(values: Values) -> pa.Array:
    """One column. It is built from buffers, because `pyarrow.array` imports pandas."""
    import pyarrow as pa

    from xiscan.io.tables.arrow_values import string_array

    if isinstance(values, Text):
        codes = np.ma.masked_array(values.codes, values.codes == NO_CODE)
        return string_array(values.words).take(to_arrow(codes))
    data = np.ascontiguousarray(np.ma.getdata(values))
    empty = np.isnan(data) if data.dtype.kind == "f" else np.ma.getmaskarray(values)
    valid = pa.py_buffer(np.packbits(~empty, bitorder="little")) if empty.any() else None
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(data.dtype), len(data), [valid, pa.py_buffer(data)]
    )


def stacked(tables: list[Rows], name: str) -> np.ndarray | Text:
    """One column of several tables, in turn. It is empty for a table that lacks it."""
    if len(tables) == 1:
        return tables[0][name]
    columns = [table.get(name, np.full(len(table["gene"]), np.nan)) for table in tables]
    texts = [column for column in columns if isinstance(column, Text)]
    if not texts:
        join = np.ma.concatenate if np.ma.isMaskedArray(columns[0]) else np.concatenate
        return join([column for column in columns if not isinstance(column, Text)])
    if all(text.words is texts[0].words for text in texts):
        return Text(texts[0].words, np.concatenate([text.codes for text in texts]))
    words: list[str] = []
    codes = []
    for text in texts:
        codes.append(np.where(text.codes == NO_CODE, NO_CODE, text.codes + np.intp(len(words))))
        words += text.words
    return Text(words, np.concatenate(codes))
