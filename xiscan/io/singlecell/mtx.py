"""A sparse matrix in Matrix Market format, with the files that name its cells and genes.

10x, kb-python and Parse each name and lay out those files in their own way.
"""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable, Iterator
from functools import partial
from itertools import chain, islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import factor_of_texts
from xiscan.io.limits import MAX_LINE_CHARACTERS, check_limit
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.matrices.staging import Piece, sparse_piece, without_repeats
from xiscan.io.options import InputOptions
from xiscan.io.singlecell.annotations import Annotations, Features, with_features
from xiscan.io.sources import ReadRequest, Source, find_source
from xiscan.io.text.lines import SPACE, Dialect, TextFile, find_delimiter
from xiscan.io.text.numbers import NumberStyle, whole_number
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, plain
from xiscan.io.workspace import Workspace
from xiscan.phrases import counted, quoted

_FIELDS = {"integer": np.int64, "real": np.float64, "double": np.float64, "pattern": np.int64}
_FIELDS["unsigned-integer"] = np.int64


class MarketMatrix(ArrayMatrix):
    sparse = True

    def __init__(self, file: TextFile, transposed: bool, workspace: Workspace) -> None:
        self._file, self.transposed = file, transposed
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
        shape = (self._rows, self._columns) if transposed else (self._columns, self._rows)
        super().__init__(file.name, shape, _FIELDS[banner[3]], workspace)
        check_limit(place, self._n_entries, "entries declared", self._rows * self._columns)
        self.location = "transposed" if transposed else ""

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
            if self.transposed:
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

        from xiscan.io.tables.arrow import column_values, limit_threads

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


_MATRIX = re.compile(r"(.*?)(count_matrix|DGE|matrix)?\.mtx(\.(gz|bz2|zst|xz))?", re.IGNORECASE)
_FROM_KB = re.compile(r"cells_x_|spliced\.")
_FIRST_HEADINGS = ID_COLUMNS | GENE_ID_COLUMNS | {"x", "bcwells"}


class IdFile(NamedTuple):
    name: str
    rows: list[list[str]]

    def columns(self, count: int, matrix: MarketMatrix) -> tuple[list[str], list[list[str]]]:
        """The header, which is empty if there is none, and a cell for each id in each column."""
        header, rows = [], self.rows
        if len(rows) == count + 1 and plain(rows[0][0]) in _FIRST_HEADINGS:
            header, *rows = rows
        if len(rows) != count:
            remedy = "Use the files of one run; or one of them is truncated."
            if len(rows) in (matrix.n_genes, matrix.n_samples):
                other = "rows" if matrix.transposed else "columns"
                remedy = f"If the matrix is the other way round, give --genes-in {other}."
            raise XiscanError(
                f"{self.name} has {counted(len(rows), 'id')}, but {matrix.name} declares "
                f"{count:,}. {remedy}"
            )
        width = max(map(len, [header, *rows]), default=1) or 1
        return header, [[row[i] if i < len(row) else "" for row in rows] for i in range(width)]


def is_matrix_market(source: Source) -> bool:
    if source.kind == "folder":
        return any(_MATRIX.fullmatch(path.name) for path in source.path.glob("*"))
    return b"%%matrixmarket" in source.first_bytes(200).replace(b"\0", b"").lower()


def open_mtx(request: ReadRequest) -> ArrayMatrix:
    source, options, given = request.source, request.options, request.options.layer
    if source.kind == "folder":
        found = sorted(p.name for p in source.path.iterdir() if _MATRIX.fullmatch(p.name))
        if len(found) > 1:
            question = Question(source.name, "the matrix", "--layer", "mtx file")
            found = [choose(question, map(_as_candidate, found), given).value]
            given = None
        source = find_source(Path(source.name) / found[0], request.temporary)
    if not source.files:
        raise XiscanError(f"{source.name}: an mtx file needs its ids. Give the folder with both.")
    paths = _id_paths(source)
    warnings: list[str] = []
    cell_file, gene_file, *symbol_file = (_read_ids(path, request, warnings) for path in paths)
    open_matrix = partial(
        MarketMatrix, TextFile(source, options.encoding, warnings), workspace=request.workspace
    )
    matrix = open_matrix(transposed=False)
    if _has_genes_in_columns(matrix, source.files[0], paths[0], gene_file, options):
        matrix = open_matrix(transposed=True)
    cells, features = _cells(cell_file, matrix), _features(gene_file, matrix)
    for file in symbol_file:
        features = features._replace(names=file.columns(matrix.n_genes, matrix)[1][0])
    chosen = with_features(matrix, cells, features, given, options)
    chosen.layer, chosen.files = options.layer, [*source.files, *paths]
    chosen.warnings += warnings
    return chosen


def _as_candidate(file: str) -> Candidate[str]:
    """kb-python's cells_x_genes.mature.mtx is called 'mature'."""
    return Candidate(re.sub(r"^cells_x_genes\.(?!mtx)|(?i:\.mtx.*)$", "", file), file)


def _id_paths(source: Source) -> list[Path]:
    """Those of the cells, the genes, and perhaps the symbols."""
    path = source.files[0]
    named = _MATRIX.fullmatch(path.name)
    stem = named[1] if named else ""
    # GEO puts one prefix before all the names; kb-python's ids may serve several matrices.
    prefixes = [stem, f"{stem}_", f"{stem}.", f"{stem.rpartition('.')[0]}."]
    prefixes += [f"{stem}count_", f"{stem}DGE_", f"{stem}DGE.", ""]

    def beside(prefixes: Iterable[str], *kinds: str) -> Path | None:
        names = (
            f"{prefix}{kind}.{ending}{packing}"
            for prefix in dict.fromkeys(prefixes)
            for ending in ("tsv", "txt", "csv")
            for kind in kinds
            for packing in ("", ".gz", ".bz2", ".zst", ".xz")
        )
        return next(filter(Path.is_file, map(path.with_name, names)), None)

    cells = beside(prefixes, "barcodes", "cell_metadata")
    genes = beside(prefixes, "features", "all_genes", "genes")
    if cells is None or genes is None:
        raise XiscanError(
            f"{source.name} has no {'features' if cells else 'barcodes'}.tsv beside it. Put the "
            "files that name its genes and barcodes in the same folder."
        )
    symbols = beside([genes.name.rpartition("genes.")[0]], "genes.names")
    return [cells, genes, *([symbols] if symbols and "genes." in genes.name else [])]


def _read_ids(path: Path, request: ReadRequest, warnings: list[str]) -> IdFile:
    file = TextFile(find_source(path, request.temporary), request.options.encoding, warnings)
    start = [text for _, text in islice(file.lines(), 50)]
    dialect = Dialect(file.name, find_delimiter(start).replace(SPACE, "\t").replace("|", "\t"))
    # kb-python leaves an empty line for a gene without a symbol.
    lines = file.lines(keep_blank="genes.names." in path.name)
    rows: Iterable[list[str]] = map(dialect.cells, lines)
    if "cell_metadata." in path.name:  # most of its cells are repeats, which can share memory
        rows = (list(map(sys.intern, cells)) for cells in rows)
    return IdFile(file.name, list(rows))


def _has_genes_in_columns(
    as_stored: ArrayMatrix, mtx: Path, cells: Path, genes: IdFile, options: InputOptions
) -> bool:
    if options.genes_in != "auto":
        return options.genes_in == "columns"
    if "cell_metadata." in cells.name or _FROM_KB.search(mtx.name):
        return True
    if ".barcodes.txt" not in cells.name:
        return False
    # bustools names its files in this way, and so might anyone.
    if as_stored.n_genes == as_stored.n_samples:
        raise XiscanError(
            f"{as_stored.name} has as many rows as columns, and nothing says which are the genes. "
            "Give --genes-in rows or --genes-in columns."
        )
    return len(genes.rows) == as_stored.n_samples


def _cells(file: IdFile, matrix: MarketMatrix) -> Annotations:
    header, columns = file.columns(matrix.n_samples, matrix)
    named = dict(zip(header, columns, strict=False))
    index = "bc_wells" if "bc_wells" in named else next(iter(header), "")
    others = {name: partial(factor_of_texts, cells) for name, cells in named.items() if name}
    others.pop(index, None)
    return Annotations(named.get(index, columns[0]), others, index)


def _features(file: IdFile, matrix: MarketMatrix) -> Features:
    header, columns = file.columns(matrix.n_genes, matrix)
    named = dict(zip(map(plain, header), columns, strict=False))
    if "geneid" in named and "genename" in named:
        kinds, genomes = named.get("featuretype"), named.get("genome")
        return Features(named["geneid"], named["genename"], kinds, genomes)
    return Features(*columns[:3])
