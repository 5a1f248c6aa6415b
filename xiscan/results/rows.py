"""The result table in memory, as plain arrays: the command line never has to import pandas."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from typing import TYPE_CHECKING

import numpy as np

from xiscan.columns import NO_CODE, Column, Scores

if TYPE_CHECKING:
    import pandas as pd
    import pyarrow as pa

_RADIX_SORT_BYTES = 48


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


@dataclass(frozen=True)
class LongTable:
    """A table that does not fit in memory, and is made piece by piece each time it is read."""

    pieces: Callable[[], Iterator[Rows]]
    n_rows: int


@dataclass(frozen=True)
class Genes:
    """The genes of a run, in the order in which they were scored."""

    ids: Sequence[str]
    names: Sequence[str] | None
    positions: Sequence[int] | None = None  # in the input, from 0, if some of its genes are gone

    def places(self, order: np.ndarray) -> np.ndarray:
        """Return the places in the input, from 1, of the genes at these positions."""
        return 1 + (order if self.positions is None else self._positions[order])

    @cached_property
    def _positions(self) -> np.ndarray:
        return np.asarray(self.positions)

    def cells(self, order: np.ndarray) -> Rows:
        """The columns that name the genes at these positions."""
        if self.names is None:
            return {"gene": Text(self.ids, order)}
        named = np.where(self._has_name[order], order, NO_CODE)
        return {"gene": Text(self.ids, order), "gene_name": Text(self.names, named)}

    @cached_property
    def _has_name(self) -> np.ndarray:
        return np.fromiter(map(bool, () if self.names is None else self.names), bool)

    @cached_property
    def by_id(self) -> np.ndarray:
        """Positions in order of id (by code point, so no locale matters), then of position."""
        text = np.frombuffer("\0".join([*self.ids, ""]).encode(errors="surrogatepass"), np.uint8)
        ends = np.flatnonzero(text == 0)
        starts = np.concatenate([[0], ends[:-1] + 1])
        width = int((ends - starts).max())
        if len(ends) != len(self.ids) or not 0 < width <= _RADIX_SORT_BYTES:
            return np.array(sorted(range(len(self.ids)), key=self.ids.__getitem__))
        # UTF-8 sorts as its code points do, and NumPy sorts single bytes in linear time.
        return np.lexsort([text[np.minimum(starts + at, ends)] for at in reversed(range(width))])

    @cached_property
    def place_by_id(self) -> np.ndarray:
        """Each gene's place in `by_id`."""
        places = np.empty(len(self.ids), np.intp)
        places[self.by_id] = np.arange(len(places))
        return places


def decode(scores: Scores, columns: Iterable[Column], classes: Sequence[str]) -> Rows:
    """Return the cells of those columns that the scores hold.

    `log_p` and `log_q` each give two.
    """
    rows: Rows = {}
    for letter in "pq":
        if (logarithms := scores.get(f"log_{letter}")) is not None:
            rows[f"{letter}_value"] = np.exp(logarithms)
            # Not a negation, which would give −0.
            rows[f"neg_log10_{letter}"] = 0.0 - logarithms / math.log(10)
    for column in columns:
        if (values := scores.get(column.name)) is None:
            continue
        if column.kind is str:
            words = classes if column.words is None else [word.name for word in column.words]
            rows[column.name] = Text(words, values)
        else:
            rows[column.name] = values.astype(np.int64 if column.kind is int else float, copy=False)
    return rows


def count_rows(table: Rows | LongTable) -> int:
    return table.n_rows if isinstance(table, LongTable) else len(next(iter(table.values())))


def in_slices(table: Rows | LongTable, size: int) -> Iterator[Rows]:
    """Yield so many rows at a time, however the table is held. An empty one gives one slice."""
    waiting: list[Rows] = []
    for piece in table.pieces() if isinstance(table, LongTable) else [table]:
        waiting.append(piece)
        if (n_rows := sum(map(count_rows, waiting))) > size:
            rows, last = joined(waiting), (n_rows - 1) // size * size
            yield from (take_rows(rows, slice(at, at + size)) for at in range(0, last, size))
            waiting = [take_rows(rows, slice(last, None))]
    yield joined(waiting)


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

    from xiscan.io.tables.arrow import string_array

    if isinstance(values, Text):
        codes = np.ma.masked_array(values.codes, values.codes == NO_CODE)
        return string_array(values.words).take(to_arrow(codes))
    data = np.ascontiguousarray(np.ma.getdata(values))
    empty = np.isnan(data) if data.dtype.kind == "f" else np.ma.getmaskarray(values)
    valid = pa.py_buffer(np.packbits(~empty, bitorder="little")) if empty.any() else None
    return pa.Array.from_buffers(
        pa.from_numpy_dtype(data.dtype), len(data), [valid, pa.py_buffer(data)]
    )


def joined(pieces: list[Rows]) -> Rows:
    """Return the pieces as one table. Several are emptied on the way, to save memory."""
    if len(pieces) == 1:
        return pieces[0]
    return {name: _joined([piece.pop(name) for piece in pieces]) for name in list(pieces[0])}


def _joined(columns: list[Values]) -> Values:
    texts = [column for column in columns if isinstance(column, Text)]
    if not texts:
        join = np.ma.concatenate if np.ma.isMaskedArray(columns[0]) else np.concatenate
        return join([column for column in columns if not isinstance(column, Text)])
    if all(text.words is texts[0].words or text.words == texts[0].words for text in texts):
        return Text(texts[0].words, np.concatenate([text.codes for text in texts]))
    words: dict[str, int] = {}
    codes = []
    for text in texts:
        own = [words.setdefault(word, len(words)) for word in text.words]
        codes.append(np.array([*own, NO_CODE], np.int32).take(text.codes))
    return Text(list(words), np.concatenate(codes))
