"""A sparse matrix in Matrix Market format."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.limits import MAX_LINE_CHARACTERS, check_limit
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.pieces import Piece, sparse_piece, without_repeats
from xiscan.io.text.lines import TextFile
from xiscan.io.text.numbers import NumberStyle, whole_number
from xiscan.io.workspace import Workspace
from xiscan.phrases import quoted

_FIELDS = {"integer": np.int64, "real": np.float64, "double": np.float64, "pattern": np.int64}
_FIELDS["unsigned-integer"] = np.int64


class MarketMatrix(ArrayMatrix):
    sparse = True

    def __init__(self, file: TextFile, turned: bool, workspace: Workspace) -> None:
        self._file, self._turned = file, turned
        lines = file.lines()
        banner = next(lines)[1].lower().split()
        if banner[1:3] + banner[4:] != ["matrix", "coordinate", "general"] or (
            banner[3] not in _FIELDS
        ):
            raise XiscanError(
                f"{file.name}, line 1: only 'matrix coordinate integer|real|pattern general' is "
                f"read, and this is {quoted(' '.join(banner[1:]))}. Write it as a sparse, "
                "general matrix."
            )
        self._n_fields = 2 if banner[3] == "pattern" else 3
        content = (line for line in lines if not line[1].lstrip().startswith("%"))
        self._size_line, text = next(content, (2, ""))
        place = f"{file.name}, line {self._size_line:,}"
        if not re.fullmatch(r"\s*(\d{1,30}\s+){2}\d{1,30}\s*", text, re.ASCII):
            raise XiscanError(
                f"{place}: expected the numbers of rows, columns and entries; found "
                f"{quoted(text)}. The file is damaged or truncated: copy it again."
            )
        self._rows, self._columns, self._n_entries = map(int, text.split())
        shape = (self._rows, self._columns) if turned else (self._columns, self._rows)
        super().__init__(file.name, shape, _FIELDS[banner[3]], workspace)
        check_limit(place, self._n_entries, "entries declared", self._rows * self._columns)
        self.location = "turned" if turned else ""

    @property
    def stored_per_gene(self) -> float:
        return self._n_entries / max(self.n_genes, 1)

    def read(self, start: int, stop: int) -> Block:
        block = super().read(start, stop)
        assert isinstance(block, SparseBlock)
        return without_repeats(block)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        count = 0
        for line, text in self._chunks():
            genes, samples, values = self._parse_quickly(text) or self._parse_slowly(line, text)
            if self._turned:
                genes, samples = samples, genes
            count += len(values)
            if count > self._n_entries:
                break
            done = count / max(self._n_entries, 1)
            wanted = range(start, stop)
            yield sparse_piece(genes - 1, samples - 1, values, wanted, self.n_samples, done)
        if count != self._n_entries:
            has = "more" if count > self._n_entries else f"only {count:,}"
            raise XiscanError(
                f"{self.name}, line {self._size_line:,}: declares {self._n_entries:,} entries, "
                f"but has {has}. It is truncated or damaged: copy it again."
            )

    def _chunks(self) -> Iterator[tuple[int, str]]:
        """Whole lines below the header, with the number of the first."""
        with self._file.open() as stream:
            for _ in range(self._size_line):
                stream.readline()
            line = self._size_line + 1
            while text := stream.read(self.workspace.piece_bytes // 4):
                text += stream.readline(MAX_LINE_CHARACTERS)
                yield line, text
                line += text.count("\n")

    def _parse_quickly(self, text: str) -> list[np.ndarray] | None:
        """None unless every line is plain and right."""
        import pyarrow as pa
        from pyarrow import csv

        from xiscan.io.tables.arrow_values import column_values, limit_threads

        limit_threads(self.workspace.threads)
        dtypes = {"row": np.dtype(np.int32), "column": np.dtype(np.int32), "value": self.dtype}
        types = {name: pa.from_numpy_dtype(dtype) for name, dtype in dtypes.items()}
        names = list(types)[: self._n_fields]
        try:
            table = csv.read_csv(
                pa.py_buffer(text.replace("\t", " ").encode(errors="replace")),
                csv.ReadOptions(column_names=names, use_threads=self.workspace.threads > 1),
                csv.ParseOptions(delimiter=" ", quote_char=False),
                csv.ConvertOptions(column_types=types, null_values=[]),
            )
        except pa.ArrowInvalid:
            return None
        if not table.num_rows:
            return None
        rows, columns, *values = (column_values(table[name], dtypes[name]) for name in names)
        inside = rows.max() <= self._rows and columns.max() <= self._columns
        if not inside or min(rows.min(), columns.min()) < 1:
            return None
        return [rows, columns, values[0] if values else np.ones(len(rows), self.dtype)]

    def _parse_slowly(self, first: int, text: str) -> list[np.ndarray]:
        entries = [
            self._entry(number, line.split())
            for number, line in enumerate(text.split("\n"), first)
            if line.strip(" \t\x1a") and not line.lstrip().startswith("%")
        ]
        dtypes = (np.int32, np.int32, self.dtype)
        return [np.array([entry[i] for entry in entries], dtypes[i]) for i in range(3)]

    def _entry(self, line: int, cells: list[str]) -> tuple[int, int, float]:
        def wrong(cause: str) -> XiscanError:
            return XiscanError(
                f"{self.name}, line {line:,}: {quoted(' '.join(cells))} {cause}. "
                "Correct it, or copy the file again."
            )

        if len(cells) != self._n_fields:
            raise wrong("is not a row, a column and a value")
        row, column, value = chain(map(whole_number, cells), [1][: 3 - len(cells)])
        if not (row and column and 0 < row <= self._rows and 0 < column <= self._columns):
            raise wrong(f"lies outside rows 1 to {self._rows:,}, columns 1 to {self._columns:,}")
        if value is not None and abs(value) < 2**63:
            return row, column, value
        number = NumberStyle(".", certain=False).read(cells[2])
        if number is None:
            raise wrong("has a value that is not a number")
        if self.dtype.kind != "f" and not (number.is_integer() and abs(number) < 2**53):
            raise wrong("has a value that is not an integer, as line 1 declares")
        return row, column, number
