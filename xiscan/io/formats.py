"""Hand each kind of input to its reader. Readers are imported only when their turn comes."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from xiscan.errors import XiscanError
from xiscan.io.genes import gene_warnings
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.sources import Source, find_source
from xiscan.io.tables.base import Table
from xiscan.io.tables.layout import find_layout
from xiscan.io.tables.matrix import matrix_of_table
from xiscan.io.tables.orientation import Hints
from xiscan.io.workspace import TemporaryFolder, Workspace

if TYPE_CHECKING:
    from xiscan.io.parquet.reader import ParquetTable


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
            opened = _open_file(source, options, workspace, hints, temporary)
            files = list(source.files)
        else:
            from xiscan.io.objects import open_object

            opened = open_object(given, options, workspace)
        if options.layer is not None and opened.layer is None:
            raise XiscanError(f"{opened.name} holds only one matrix. Leave out --layer.")
        files = opened.files or files
        if isinstance(opened, Table):
            if not opened.columns:
                raise XiscanError(f"{opened.name} has no columns. Check the step that made it.")
            layout = find_layout(opened, options, hints)
            opened = matrix_of_table(opened, layout, options, workspace)
        elif options.ignore_column:
            raise XiscanError(f"{opened.name} is not a table. Leave out --ignore-column.")
    except BaseException:
        temporary.close()
        raise
    opened.files, opened.temporary = files, temporary
    return opened


def check_genes(matrix: Matrix) -> None:
    if not matrix.n_samples or not matrix.gene_ids:
        missing = "genes" if matrix.n_samples else "samples"
        raise XiscanError(f"{matrix.name} has no {missing}. Check the step that made it.")
    if not matrix.numbered_genes:
        matrix.warnings += gene_warnings(matrix.gene_ids, matrix.gene_names, matrix.name)


def _open_file(
    source: Source,
    options: InputOptions,
    workspace: Workspace,
    hints: Hints,
    temporary: TemporaryFolder,
) -> Table | Matrix:
    if source.kind == "hdf5":
        from xiscan.io.singlecell.hdf5 import open_hdf5

        return open_hdf5(source, options, workspace)
    if _is_matrix_market(source):
        from xiscan.io.singlecell.mtx import open_mtx

        return open_mtx(source, options, workspace)
    table = open_table(source, options, workspace, temporary, hints.columns, as_labels=False)
    if table.converted:
        from xiscan.io.parquet.converted import ConvertedMatrix

        return ConvertedMatrix(cast("ParquetTable", table), options)
    return table


def _is_matrix_market(source: Source) -> bool:
    if source.kind == "folder":
        return any(".mtx" in path.name.lower() for path in source.path.glob("*"))
    if source.kind != "text":
        return False
    return b"%%matrixmarket" in source.first_bytes(200).replace(b"\0", b"").lower()


def open_table(
    source: Source,
    options: InputOptions,
    workspace: Workspace,
    temporary: TemporaryFolder,
    wanted: Sequence[str],
    as_labels: bool,
) -> Table:
    """`wanted` names columns that the table should have, which helps to find its header."""
    if source.kind in ("parquet", "folder"):
        from xiscan.io.parquet.reader import ParquetTable

        return ParquetTable(source, workspace)
    if source.kind == "arrow":
        from xiscan.io.tables.arrow import FeatherTable

        return FeatherTable(source, workspace)
    if source.kind == "xlsx":
        from xiscan.io.text.excel import open_workbook

        return open_workbook(source, options, temporary, wanted, as_labels)
    from xiscan.io.text.delimited import TextTable

    return TextTable(source, options, wanted, as_labels)
