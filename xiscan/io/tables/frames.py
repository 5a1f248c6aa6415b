"""A pandas DataFrame as a table. Only imported when the caller has passed one."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from xiscan.io.factor import Factor, as_texts, factor_of
from xiscan.io.matrices.staging import Retype
from xiscan.io.tables.base import RowPiece, Table, common_type, fit_in_floats
from xiscan.io.vocabulary import GENE_ID_COLUMNS, SAMPLE_ID_COLUMNS, are_whole_numbers, plain

_HEAD_ROWS = 1000  # all that `are_whole_numbers` looks at
_NUMERIC_OBJECTS = ("integer", "floating", "mixed-integer-float", "decimal")


def index_texts(index: pd.Index) -> list[str]:
    if isinstance(index, pd.MultiIndex):
        levels = (as_texts(index.get_level_values(i)) for i in range(index.nlevels))
        return ["/".join(parts) for parts in zip(*levels, strict=True)]
    if isinstance(index, pd.RangeIndex):
        return list(map(str, range(index.start, index.stop, index.step)))
    items = np.asarray(index, object).tolist()
    try:
        return list(map(str.strip, items))
    except TypeError:
        return [text.strip() for text in as_texts(items)]


class FrameTable(Table):
    """The index, unless it is pandas' default, is one more column after the frame's own."""

    in_memory = True
    reads_columns = True

    def __init__(self, frame: pd.DataFrame, name: str, always_index: bool = False) -> None:
        super().__init__(name)
        if not always_index and _is_indexed_by_pairs(frame):
            frame = frame.reset_index()
        self._frame = frame
        self.columns = index_texts(frame.columns)
        # Runs of columns of one type are the rule, and comparing is quicker than hashing.
        runs = [(dtype, len(list(run))) for dtype, run in groupby(frame.dtypes.tolist())]
        self._numpy_types = {dtype: _numpy_type(dtype) for dtype, _ in runs}
        flags = [dtype for dtype, kind in self._numpy_types.items() if kind == np.dtype(bool)]
        if sum(kind is not None for kind in self._numpy_types.values()) > len(flags):
            # Beside numbers, a flag is an annotation, as it is in a text file.
            self._numpy_types |= dict.fromkeys(flags)
        self._dtypes: list[Any] = []
        self.not_numeric = set()
        for dtype, length in runs:
            if self._numpy_types[dtype] is None:
                columns = range(len(self._dtypes), len(self._dtypes) + length)
                self.not_numeric.update(c for c in columns if not self._holds_number_objects(c))
            self._dtypes += [dtype] * length
        self.categories = {c for c in self.not_numeric if _holds_numbered_classes(self._dtypes[c])}
        if not always_index and any(map(_leaves_out_missing, self._numpy_types)):
            self.warnings.append(
                f"{name} is a sparse DataFrame whose fill value is NaN, so every value that it "
                "does not store is read as missing. If those are zeros, pass frame.fillna(0)."
            )
        index = frame.index
        self.text_index = index.inferred_type == "string"
        self.numbered_rows = isinstance(index, pd.RangeIndex) and (index.start, index.step) == (
            0,
            1,
        )
        if always_index or not self.numbered_rows:
            self.index_column = len(self.columns)
            self.not_numeric.add(self.index_column)
            taken = index.name is None or str(index.name) in self.columns
            self.columns.append("" if taken else str(index.name))

    def _holds_number_objects(self, column: int) -> bool:
        values = self._frame.iloc[:, column]
        return values.dtype == object and pd.api.types.infer_dtype(values) in _NUMERIC_OBJECTS

    @cached_property
    def _index(self) -> list[str]:
        return index_texts(self._frame.index)

    @property
    def n_rows(self) -> int:
        return len(self._frame)

    def is_row_counter(self, column: int) -> bool:
        if column == self.index_column and not self.columns[column]:
            return are_whole_numbers(index_texts(self._frame.index[:_HEAD_ROWS]))
        return super().is_row_counter(column)

    def texts(self, column: int) -> list[str]:
        if column == self.index_column:
            return self._index
        return [text.strip() for text in self.factor(column).texts()]

    def factor(self, column: int) -> Factor:
        if column == self.index_column:
            return factor_of(self.texts(column))
        return factor_of(self._frame.iloc[:, column])

    def value_type(self, columns: Sequence[int]) -> np.dtype:
        dtypes = self._dtypes_of(columns)
        return common_type(self._numpy_types[dtype] or np.dtype(float) for dtype in dtypes)

    def _dtypes_of(self, columns: Sequence[int]) -> set[Any]:
        if isinstance(columns, range):
            return {dtype for dtype, _ in groupby(self._dtypes[columns.start : columns.stop])}
        return set(map(self._dtypes.__getitem__, columns))

    def read_columns(self, columns: Sequence[int], dtype: np.dtype, genes: bool) -> np.ndarray:
        chosen = slice(columns.start, columns.stop) if isinstance(columns, range) else list(columns)
        part = self._frame.iloc[:, chosen]
        if self._dtypes_of(columns) == {dtype}:
            return part.to_numpy()
        values = np.empty((len(columns), len(part)), dtype)
        for row, column, (_, series) in zip(values, columns, part.items(), strict=True):
            present = series.notna().to_numpy()
            if not present.all():
                if dtype.kind != "f":
                    raise Retype(np.float64)
                row[:] = np.nan
            numbers = series[present].infer_objects().to_numpy()
            if numbers.dtype.kind in "iu" and dtype.kind == "f":
                numbers = fit_in_floats(numbers, f"{self.name}, {self.columns[column]!r}", genes)
            row[present] = numbers
        return values.T

    def row_batches(
        self, columns: Sequence[int], value: int | None, height: int
    ) -> Iterator[RowPiece]:
        for first in range(0, self.n_rows, height):
            frame = self._frame.iloc[first : first + height]
            values = np.empty(0)
            if value is not None:
                part = FrameTable(frame, self.name)
                values = part.read_columns([value], np.dtype(float), False)[:, 0]
            index = frame.index.to_flat_index()
            cells = (index if c == self.index_column else frame.iloc[:, c] for c in columns)
            yield list(map(_arrow_array, cells)), values


def _arrow_array(cells: Any) -> Any:
    """Return a column as numbers, or else as text. Categories stay categories."""
    import pyarrow as pa

    from xiscan.io.tables.arrow import number_array, string_array

    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "iuf" and cells.dtype.isnative:
        return number_array(cells.to_numpy())
    try:
        codes, levels = pd.factorize(cells, use_na_sentinel=False)
    except TypeError:  # lists and the like
        codes, levels = pd.factorize(cells.astype(str))
    objects = np.array(levels, object)
    objects[pd.isna(objects)] = None
    array = pa.DictionaryArray.from_arrays(number_array(codes), string_array(as_texts(objects)))
    return array if isinstance(cells.dtype, pd.CategoricalDtype) else array.dictionary_decode()


def _is_indexed_by_pairs(frame: pd.DataFrame) -> bool:
    """Whether it is a long table with its samples and genes as two levels of its index."""
    names = [str(name) for name in frame.index.names]
    if len(names) != 2 or len(frame.columns) > 20 or not set(names).isdisjoint(frame.columns):
        return False
    levels = set(map(plain, names))
    return not (levels.isdisjoint(GENE_ID_COLUMNS) or levels.isdisjoint(SAMPLE_ID_COLUMNS))


def _holds_numbered_classes(dtype: Any) -> bool:
    return isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind in "iu"


def _leaves_out_missing(dtype: Any) -> bool:
    return isinstance(dtype, pd.SparseDtype) and bool(pd.isna(dtype.fill_value))


def _numpy_type(dtype: Any) -> np.dtype | None:
    """The type of a numeric column's values, be it nullable, sparse or backed by Arrow."""
    dtype = getattr(dtype, "numpy_dtype", None) or getattr(dtype, "subtype", dtype)
    return dtype if isinstance(dtype, np.dtype) and dtype.kind in "biuf" else None
