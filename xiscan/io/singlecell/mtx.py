"""A 10x folder: genes × cells in Matrix Market format, with a file of each one's ids."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.factor import factor_of_texts
from xiscan.io.limits import MAX_LINE_CHARACTERS, check_limit
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.pieces import Piece, without_repeats
from xiscan.io.options import InputOptions
from xiscan.io.phrases import counted, quoted, some
from xiscan.io.request import ReadRequest
from xiscan.io.singlecell.anndata import annotate
from xiscan.io.sources import Source, find_source
from xiscan.io.text.dialect import SPACE, Dialect, find_delimiter
from xiscan.io.text.lines import TextFile
from xiscan.io.text.numbers import NumberStyle, whole_number
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, plain
from xiscan.io.workspace import Workspace

_MATRIX = re.compile(r"(.*?)(matrix)?\.mtx(\.(gz|bz2|zst|xz))?", re.IGNORECASE)
_FIELDS = {"integer": np.int64, "real": np.float64, "double": np.float64, "pattern": np.int64}
_FIELDS["unsigned-integer"] = np.int64


def is_matrix_market(source: Source) -> bool:
    if source.kind == "folder":
        return any(".mtx" in path.name.lower() for path in source.path.glob("*"))
    return b"%%matrixmarket" in source.first_bytes(200).replace(b"\0", b"").lower()


def open_mtx(request: ReadRequest) -> ArrayMatrix:
    source, options, temporary = request.source, request.options, request.temporary
    if source.kind == "folder":
        found = sorted(p.name for p in source.path.iterdir() if _MATRIX.fullmatch(p.name))
        if len(found) != 1:
            raise XiscanError(f"{source.name} has the matrices {some(found)}. Give one of them.")
        source = find_source(Path(source.name) / found[0], temporary)
    if not source.files:
        raise XiscanError(f"{source.name}: an mtx file needs its ids. Give the folder with both.")
    warnings: list[str] = []
    turned = options.genes_in == "columns"
    matrix = MarketMatrix(TextFile(source, options.encoding, warnings), turned, request.workspace)
    sources = [
        find_source(_beside(source, kinds), temporary)
        for kinds in (("barcodes",), ("features", "genes"))
    ]
    files = [TextFile(ids, options.encoding, warnings) for ids in sources]
    barcodes = _id_columns(files[0], matrix.n_samples, matrix)[0]
    annotate_10x(matrix, barcodes, _id_columns(files[1], matrix.n_genes, matrix), options)
    matrix.layer = None
    matrix.files = [file for part in (source, *sources) for file in part.files]
    matrix.warnings += warnings
    return matrix


def annotate_10x(
    matrix: ArrayMatrix, barcodes: list[str], features: list[list[str]], options: InputOptions
) -> None:
    """`features` holds the ids, then perhaps the symbols and the kinds."""
    named = zip(("id", "gene_name"), features, strict=False)
    columns = {name: partial(factor_of_texts, cells) for name, cells in named}
    annotate(matrix, (barcodes, {}), (features[0], columns), options)
    kinds = Counter(features[2] if len(features) > 2 else ())
    if 1 < len(kinds) < 20:
        listed = ", ".join(f"{count:,} {kind}" for kind, count in kinds.items())
        matrix.warnings.append(f"{matrix.name}: every kind of feature is scanned ({listed}).")


def _beside(source: Source, kinds: tuple[str, ...]) -> Path:
    """GEO's downloads put one prefix before all three names."""
    path = source.files[0]
    named = _MATRIX.fullmatch(path.name)
    stem = named[1] if named else ""
    names = [
        f"{prefix}{kind}.{ending}{packing}"
        for prefix in dict.fromkeys([stem, f"{stem}_", f"{stem}.", ""])
        for kind in kinds
        for ending in ("tsv", "txt")
        for packing in ("", ".gz", ".bz2", ".zst", ".xz")
    ]
    for name in names:
        if path.with_name(name).is_file():
            return path.with_name(name)
    raise XiscanError(
        f"{source.name} has no {kinds[0]}.tsv beside it. Put the files that name its genes and "
        "barcodes in the same folder."
    )


def _id_columns(file: TextFile, count: int, matrix: ArrayMatrix) -> list[list[str]]:
    start = [text for _, text in islice(file.lines(), 50)]
    dialect = Dialect(file.name, find_delimiter(start).replace(SPACE, "\t").replace("|", "\t"))
    rows = [dialect.cells(line)[:3] for line in file.lines()]
    if len(rows) == count + 1 and plain(rows[0][0]) in ID_COLUMNS | GENE_ID_COLUMNS | {"x"}:
        del rows[0]
    if len(rows) != count:
        remedy = "Use the files of one run; or one of them is truncated."
        if len(rows) in (matrix.n_genes, matrix.n_samples):
            remedy = "If the matrix is the other way round, say so with --genes-in."
        raise XiscanError(
            f"{file.name} has {counted(len(rows), 'id')}, but {matrix.name} declares {count:,}. "
            + remedy
        )
    width = max(map(len, rows), default=1)
    return [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]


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
        from scipy.sparse import coo_array

        count = 0
        for line, text in self._chunks():
            genes, samples, values = self._parse_quickly(text) or self._parse_slowly(line, text)
            if self._turned:
                genes, samples = samples, genes
            count += len(values)
            if count > self._n_entries:
                break
            wanted = (genes > start) & (genes <= stop)
            places = (genes[wanted] - 1 - start, samples[wanted] - 1)
            part = coo_array((values[wanted], places), (stop - start, self.n_samples)).tocsr()
            indices = part.indices.astype(np.int32, copy=False)
            block = SparseBlock(part.indptr, indices, part.data, self.n_samples)
            yield Piece(start, 0, block, count / max(self._n_entries, 1))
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
