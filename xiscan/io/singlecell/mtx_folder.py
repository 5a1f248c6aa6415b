"""An mtx file with the files that name its cells and genes, as 10x, kb-python or Parse has them."""

from __future__ import annotations

import re
import sys
from collections.abc import Iterable
from functools import partial
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, choose
from xiscan.io.factor import factor_of_texts
from xiscan.io.matrices.arrays import ArrayMatrix
from xiscan.io.options import InputOptions
from xiscan.io.request import ReadRequest
from xiscan.io.singlecell.annotations import Annotations
from xiscan.io.singlecell.features import Features, with_features
from xiscan.io.singlecell.mtx import MarketMatrix
from xiscan.io.sources import Source, find_source
from xiscan.io.text.dialect import SPACE, Dialect, find_delimiter
from xiscan.io.text.lines import TextFile
from xiscan.io.vocabulary import GENE_ID_COLUMNS, ID_COLUMNS, plain
from xiscan.phrases import counted

_MATRIX = re.compile(r"(.*?)(count_matrix|DGE|matrix)?\.mtx(\.(gz|bz2|zst|xz))?", re.IGNORECASE)
_FROM_KB = re.compile(r"cells_x_|spliced\.")
_FIRST_HEADINGS = ID_COLUMNS | GENE_ID_COLUMNS | {"x", "bcwells"}


class IdFile(NamedTuple):
    name: str
    rows: list[list[str]]

    def columns(self, count: int, matrix: ArrayMatrix) -> tuple[list[str], list[list[str]]]:
        """The header, which is empty if there is none, and a cell for each id in each column."""
        header, rows = [], self.rows
        if len(rows) == count + 1 and plain(rows[0][0]) in _FIRST_HEADINGS:
            header, *rows = rows
        if len(rows) != count:
            remedy = "Use the files of one run; or one of them is truncated."
            if len(rows) in (matrix.n_genes, matrix.n_samples):
                remedy = "If the matrix is the other way round, say so with --genes-in."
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
    matrix = open_matrix(turned=False)
    if _has_genes_in_columns(matrix, source.files[0], paths[0], gene_file, options):
        matrix = open_matrix(turned=True)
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
    unturned: ArrayMatrix, mtx: Path, cells: Path, genes: IdFile, options: InputOptions
) -> bool:
    if options.genes_in != "auto":
        return options.genes_in == "columns"
    if "cell_metadata." in cells.name or _FROM_KB.search(mtx.name):
        return True
    if ".barcodes.txt" not in cells.name:
        return False
    # bustools names its files in this way, and so might anyone.
    if unturned.n_genes == unturned.n_samples:
        raise XiscanError(
            f"{unturned.name} has as many rows as columns, and nothing says which are the genes. "
            "Give --genes-in rows or --genes-in columns."
        )
    return len(genes.rows) == unturned.n_samples


def _cells(file: IdFile, matrix: ArrayMatrix) -> Annotations:
    header, columns = file.columns(matrix.n_samples, matrix)
    named = dict(zip(header, columns, strict=False))
    index = "bc_wells" if "bc_wells" in named else next(iter(header), "")
    others = {name: partial(factor_of_texts, cells) for name, cells in named.items() if name}
    others.pop(index, None)
    return Annotations(named.get(index, columns[0]), others, index)


def _features(file: IdFile, matrix: ArrayMatrix) -> Features:
    header, columns = file.columns(matrix.n_genes, matrix)
    named = dict(zip(map(plain, header), columns, strict=False))
    if "geneid" in named and "genename" in named:
        kinds, genomes = named.get("featuretype"), named.get("genome")
        return Features(named["geneid"], named["genename"], kinds, genomes)
    return Features(*columns[:3])
