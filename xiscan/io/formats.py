"""Hand each kind of input, file or object, to its reader.

A reader is imported only when it is needed, and an object's own library never is.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence
from importlib import import_module
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.labels.given import Hints
from xiscan.io.matrices.arrays import ArrayMatrix, matrix_of_values
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.sources import ReadRequest, Source, find_source
from xiscan.io.tables.base import Table
from xiscan.io.tables.long import find_roles
from xiscan.io.tables.wide import find_layout, matrix_of_table
from xiscan.io.vocabulary import gene_warnings
from xiscan.io.workspace import TemporaryFolder, Workspace

_OBJECT = "the matrix"  # what messages call one


class Reader(NamedTuple):
    kinds: tuple[str, ...]  # of Source
    module: str  # within xiscan.io
    open: str  # its function from a ReadRequest to a Matrix or a Table
    recognise: str | None = None  # its function that says whether a Source is for this reader
    reads_tables: bool = False  # it gives a Table when the file is the labels


# A file goes to the first reader that takes it.
READERS = (
    Reader(("hdf5",), "singlecell.hdf5", "open_hdf5", reads_tables=True),
    Reader(("zarr",), "singlecell.anndata", "open_zarr", reads_tables=True),
    Reader(("folder", "text"), "singlecell.mtx", "open_mtx", "is_matrix_market"),
    Reader(("folder",), "folders.reader", "open_sample_folder", "is_sample_folder"),
    Reader(("parquet", "folder"), "parquet", "open_parquet", reads_tables=True),
    Reader(("arrow",), "tables.arrow", "open_feather", reads_tables=True),
    Reader(("xlsx",), "text.excel", "open_workbook", reads_tables=True),
    Reader(("text",), "folders.programs", "refuse_one_sample", "is_one_sample"),
    Reader(("text",), "text.delimited", "open_delimited", reads_tables=True),
)


def open_matrix(
    source: Any, options: InputOptions | None = None, *, workspace: Workspace | None = None
) -> Matrix:
    """Open a path, '-' or an object in memory, without labels."""
    options = options or InputOptions()
    matrix = open_unchecked(source, options, workspace or Workspace(), Hints())
    try:
        check_genes(matrix)
    except BaseException:
        matrix.close()
        raise
    return matrix


def open_unchecked(given: Any, options: InputOptions, workspace: Workspace, hints: Hints) -> Matrix:
    """Stops short of the genes, whose ids may cost a pass that bad labels would waste."""
    temporary = TemporaryFolder(workspace.scratch)
    try:
        files: list[Path] = []
        opened: Table | Matrix
        if isinstance(given, str | os.PathLike):
            source = find_source(given, temporary)
            request = ReadRequest(
                source, options, workspace, temporary, hints.columns, hints.labels
            )
            opened = _open_file(request, READERS)
            files = list(source.files)
        else:
            opened = _open_object(given, options, workspace)
        files, first = opened.files or files, opened
        if isinstance(opened, Table):
            opened = _matrix_of(opened, options, workspace, hints, temporary)
        elif options.ignore_column:
            raise XiscanError(f"{opened.name} is not a table. Leave out --ignore-column.")
        if options.layer is not None and opened.layer is None and first.layer is None:
            raise XiscanError(f"{opened.name} holds only one matrix. Leave out --layer.")
    except BaseException:
        temporary.close()
        raise
    opened.files, opened.temporary = files, temporary
    return opened


def _matrix_of(
    table: Table,
    options: InputOptions,
    workspace: Workspace,
    hints: Hints,
    temporary: TemporaryFolder,
) -> Matrix:
    if not table.columns:
        raise XiscanError(f"{table.name} has no columns. Check the step that made it.")
    if roles := find_roles(table, options, hints):
        from xiscan.io.tables.pivot import LongMatrix

        return LongMatrix(table, roles, hints.columns, options, workspace, temporary)
    return matrix_of_table(table, find_layout(table, options, hints), options, workspace)


def check_genes(matrix: Matrix) -> None:
    if not matrix.n_samples or not matrix.gene_ids:
        missing = "genes" if matrix.n_samples else "samples"
        raise XiscanError(f"{matrix.name} has no {missing}. Check the step that made it.")
    if not matrix.numbered_genes:
        matrix.warnings += gene_warnings(matrix.gene_ids, matrix.gene_names, matrix.name)


def open_table(
    source: Source,
    options: InputOptions,
    workspace: Workspace,
    temporary: TemporaryFolder,
    wanted: Sequence[str],
    as_labels: bool,
) -> Table:
    """`wanted` names columns that the table should have, which helps to find its header."""
    request = ReadRequest(source, options, workspace, temporary, wanted, as_labels=as_labels)
    table = _open_file(request, [reader for reader in READERS if reader.reads_tables])
    assert isinstance(table, Table)
    return table


def _open_file(request: ReadRequest, readers: Sequence[Reader]) -> Table | Matrix:
    source = request.source
    for reader in readers:
        if source.kind in reader.kinds:
            module = import_module(f"xiscan.io.{reader.module}")
            if reader.recognise is None or getattr(module, reader.recognise)(source):
                return getattr(module, reader.open)(request)
    raise XiscanError(f"{source.name} is not a table. Export it as CSV or Parquet.")


def _open_object(source: Any, options: InputOptions, workspace: Workspace) -> Table | ArrayMatrix:
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        from xiscan.io.tables.frames import FrameTable

        return FrameTable(source, _OBJECT)
    if all(hasattr(type(source), part) for part in ("obs", "var")) and hasattr(source, "mod"):
        from xiscan.io.singlecell.anndata import open_mudata_object

        return open_mudata_object(source, options, workspace)
    if all(hasattr(source, part) for part in ("obs", "var", "layers")):
        from xiscan.io.singlecell.anndata import open_anndata_object

        return open_anndata_object(source, options, workspace)
    if hasattr(source, "__arrow_c_stream__") and hasattr(source, "schema"):
        from xiscan.io.tables.arrow import MemoryTable

        return MemoryTable(source, _OBJECT)
    if options.gene_column is not None:
        raise XiscanError(
            f"{_OBJECT} is an array, which has no named columns. Leave out --gene-column, or pass "
            "a DataFrame."
        )
    if not hasattr(source, "shape"):
        source = _as_array(source)
    if options.genes_in == "rows":
        source = source.T
    matrix = matrix_of_values(_OBJECT, source, workspace)
    matrix.numbered_genes = True
    return matrix


def _as_array(source: Any) -> np.ndarray:
    try:
        if isinstance(source, list | tuple) or hasattr(source, "__array__"):
            return np.asarray(source)
    except ValueError as error:
        raise XiscanError(f"{_OBJECT} is not rectangular: {error}") from error
    raise XiscanError(
        f"{_OBJECT} must be a path, an array, a DataFrame, a SciPy sparse matrix, an Arrow table "
        f"or an AnnData; got {type(source).__name__}."
    )
