"""Anything with named columns: a text file, a workbook, Parquet, Arrow or a DataFrame."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xiscan.blocks import EXACT_IN_FLOAT
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor
from xiscan.io.options import InputOptions
from xiscan.io.vocabulary import (
    GENE_ID_COLUMNS,
    are_row_numbers,
    is_placeholder,
    may_name_row_numbers,
    names_ids,
    plain,
)
from xiscan.io.workspace import Workspace
from xiscan.phrases import as_option, quoted, unknown_name

MOST_ADVISED = 200  # columns with stray words, for which a message gives options

# Some rows: an Arrow array for each column, and the numbers of one more, if it was asked for.
RowPiece = tuple[list[Any], np.ndarray]


class TableTile(NamedTuple):
    """Rows × columns of numbers. `column` counts within the columns that were asked for."""

    row: int
    column: int
    values: np.ndarray
    share_done: float


class StrayWord(NamedTuple):
    row: int
    column: int
    cell: str


class Table(ABC):
    """Columns are addressed by position, as names may repeat."""

    columns: list[str]
    not_numeric: set[int]  # by their type, or by a word among their first cells
    typed = True  # False for text, where ids and numbers look alike
    in_memory = False
    genes_in: str | None = None  # where the format says so
    index_column: int | None = None  # the ids, where the format says so
    numbered_rows = False  # pandas' default index: row i is called i
    text_index = False  # pandas holds the row names as text, even if they read as numbers
    reads_columns = False  # whether `read_columns` costs only the columns asked for
    layer: str | None = None  # the sheet or measure chosen, where there are several
    converted = False  # written by `xiscan convert`: its columns are not genes or samples

    def __init__(self, name: str) -> None:
        self.name = name
        self.files: list[Path] = []  # where there is more than the one named
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.set_aside: set[int] = set()  # columns that the format says hold no values
        self.opaque: set[int] = set()  # of a type that is neither number nor text, such as a date
        self.categories: set[int] = set()  # whole numbers that the source calls classes
        self.labelled: set[int] = set()  # columns that are samples of the labels
        self.unlabelled: set[int] = set()  # samples that no scan uses, where a word does no harm
        self.sheets: list[str] = []
        self.column_facts: dict[str, list[str]] = {}  # rows about samples; a cell for each column

    @property
    @abstractmethod
    def n_rows(self) -> int: ...

    @abstractmethod
    def texts(self, column: int) -> list[str]:
        """A whole column as trimmed text."""

    @abstractmethod
    def factor(self, column: int) -> Factor: ...

    @abstractmethod
    def value_type(self, columns: Sequence[int]) -> np.dtype:
        """The narrowest type that holds these columns, as far as is known without reading."""

    def head(self, column: int) -> list[str]:
        """As much of `texts` as is cheap."""
        return self.texts(column)

    def is_row_counter(self, column: int) -> bool:
        """Whether the column has the row numbers that pandas and R write, in any order."""
        name = self.columns[column]
        if column in self.opaque or not may_name_row_numbers(name):
            return False
        if is_placeholder(name):  # only just before the ids
            after = column + 1
            if after == len(self.columns) or not self._may_hold_ids(after):
                return False
        return are_row_numbers(name, self.head(column))

    def _may_hold_ids(self, column: int) -> bool:
        name = self.columns[column]
        if names_ids(name) or plain(name) in GENE_ID_COLUMNS:
            return True
        cells = self.head(column) if column in self.not_numeric - self.opaque else []
        return 2 * len(set(cells)) > len(cells) > 0

    def leave_out_text_rows(self) -> None:  # noqa: B027
        """Take rows of words for facts about the samples, once the genes are known to be rows."""

    def stray_words(self, columns: Sequence[int]) -> list[StrayWord]:
        """The first word in each of these columns, which seemed to hold only numbers."""
        return []

    def expect(self, columns: Iterable[int]) -> None:  # noqa: B027
        """These columns will be wanted as text: fetch them in the next pass, if it takes one."""

    def place(self, row: int, column: int) -> str:
        return f"{self.name}, row {row + 1:,}, column {quoted(self.columns[column])}"

    def read_columns(self, columns: Sequence[int], dtype: np.dtype, genes: bool) -> np.ndarray:
        """All rows × these columns, which are whole genes or whole samples. May raise Retype."""
        raise NotImplementedError

    def streamed_columns(self, wanted: Sequence[int]) -> list[int]:
        """Return the columns that `row_batches` can give, trying hardest for the `wanted`."""
        return list(range(len(self.columns)))

    def row_batches(
        self, columns: Sequence[int], value: int | None, height: int
    ) -> Iterator[RowPiece]:
        """Stream these columns, and the numbers in column `value`, in about `height` rows."""
        raise NotImplementedError

    def tiles(
        self, columns: Sequence[int], rows: range, dtype: np.dtype, workspace: Workspace
    ) -> Iterator[TableTile]:
        """Cover these rows and columns once. May raise Retype."""
        step = max(1, workspace.piece_bytes // (self.n_rows * dtype.itemsize))
        for first in range(0, len(columns), step):
            values = self.read_columns(columns[first : first + step], dtype, genes=False)
            done = min(1, (first + step) / len(columns))
            yield TableTile(rows.start, first, values[rows.start : rows.stop], done)


def check_named_columns(table: Table, options: InputOptions) -> None:
    """Refuse an --ignore-column or a --gene-column that the table does not have."""
    for name in (*options.ignore_column, options.gene_column):
        if name is not None and name not in table.columns:
            raise unknown_name(table.name, "column", name, table.columns)


def common_type(dtypes: Iterable[np.dtype]) -> np.dtype:
    """NumPy's promotion, with booleans and half floats widened to what the kernels take."""
    dtype = np.result_type(*dtypes).newbyteorder("=")
    return np.dtype({"?": np.uint8, "e": np.float32}.get(dtype.char, dtype))


def fit_in_floats(integers: np.ndarray, place: str, may_shift: bool) -> np.ndarray:
    """The integers of a column, in a form that float64 holds exactly.

    No statistic changes when a whole gene is shifted, so large ones are counted from their least.
    """
    if not len(integers):
        return integers
    least, most = int(integers.min()), int(integers.max())
    if max(-least, most) <= EXACT_IN_FLOAT:
        return integers
    if may_shift and most - least <= EXACT_IN_FLOAT:
        return integers - least
    raise too_large_for_floats(place)


def too_large_for_floats(place: str) -> XiscanError:
    return XiscanError(
        f"{place}: integers beyond 2^53 stand in one table with decimals or missing values, and "
        "would be rounded. Put them in a table of their own, or store them as floats."
    )


def not_numbers(table: Table, strays: Sequence[StrayWord]) -> XiscanError:
    """One message for all the columns that are in the way."""
    first, *others = strays
    message = f"{table.place(first.row, first.column)}: {quoted(first.cell)} is not a number"
    if others:
        shown = (f"{quoted(s.cell)} in {quoted(table.columns[s.column])}" for s in others[:12])
        message += f"; nor is {', '.join(shown)}{', …' * (len(others) > 12)}"
    in_one_row = bool(others) and all(stray.row == first.row for stray in others)
    if in_one_row and first.row == 0 and 3 * len(strays) > len(table.columns):
        return XiscanError(f"{message}. They are all in one row. {one_header_row(table)}")
    if in_one_row:
        message += ". They are all in one row: if it holds no measurements, remove it"
    message += f". Correct {'them' if others else 'it'} or leave the cell{'s' * bool(others)} empty"
    names = [table.columns[s.column] for s in strays if s.column not in table.labelled]
    fills_the_row = in_one_row and 2 * len(strays) > len(table.columns)
    if not names or fills_the_row or len(strays) > MOST_ADVISED:
        return XiscanError(f"{message}.")
    which = "the column is an annotation" if len(names) == 1 else "the columns are annotations"
    ways = " ".join(as_option("--ignore-column", name) for name in dict.fromkeys(names))
    return XiscanError(f"{message}; if {which}, give {ways}.")


def one_header_row(table: Table) -> str:
    """Say what to do with a table whose header goes on over several rows."""
    if "olinkid" in map(plain, [*table.column_facts, table.columns[0], *table.head(0)[:20]]):
        return (
            "This is Olink's wide layout. xiscan reads the long one: in R, save what "
            "OlinkAnalyze::read_NPX() gives for this file with write.csv()."
        )
    return "A table has one row of header: keep only the one that tells the columns apart."
