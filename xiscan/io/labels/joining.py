"""Join a matrix to its label table, by id or by position, and say how it went."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from xiscan.errors import XiscanError
from xiscan.io.factor import MISSING, numbered, trim_all
from xiscan.io.labels import tcga
from xiscan.io.labels.given import LabelTable
from xiscan.io.labels.id_columns import Claim, IdColumn
from xiscan.io.labels.matching import Join, join_columns, mismatch_remedy, no_ids_in_common
from xiscan.io.labels.pairing import MatrixIds, best_join
from xiscan.io.matrices.base import Matrix
from xiscan.io.options import InputOptions
from xiscan.io.tables.matrix import TableMatrix
from xiscan.io.vocabulary import PATIENT_ID_COLUMNS, names_ids, plain
from xiscan.phrases import counted, quoted, some

_POSITIONS = IdColumn(None, ())


def own_ids(matrix: Matrix, options: InputOptions) -> IdColumn | None:
    """The ids that the matrix's reader chose."""
    if matrix.sample_ids is None:
        return None
    cells, asked = trim_all(matrix.sample_ids), options.sample_column
    if asked is not None and asked in matrix.id_column_names:
        return IdColumn(asked, cells, given=True)
    if isinstance(matrix, TableMatrix):
        return IdColumn(matrix.id_name, cells, matrix.layout.ids == matrix.table.index_column)
    return IdColumn(None, cells, given=asked == "")


def join_labels(
    matrix: Matrix, ids: IdColumn | None, table: LabelTable, options: InputOptions
) -> Join:
    if not table.has_ids:
        return _by_position(matrix, table)
    if matrix.in_memory and matrix.numbered_samples and table.default_index:
        return _two_default_indexes(matrix, ids, table, options)
    if ids is None:
        if matrix.numbered_samples and (table.in_memory or table.is_numbered(matrix.n_samples)):
            ids = IdColumn("", numbered(matrix.n_samples), given=options.sample_column == "")
        elif table.by_position_if_needed and matrix.in_memory:
            return _by_position(matrix, table)
        else:
            raise XiscanError(
                f"{matrix.name} has no sample ids to join {table.name} by, and labels are never "
                "joined by position. Add a column of ids, or name it with --sample-column; "
                "in Python, a plain sequence of labels goes by position."
            )
    join = _by_id(matrix, ids, table, options)
    if join is None:
        raise no_ids_in_common(matrix.name, {"": ids.cells}, table)
    name = join.theirs.name
    if name and join.count < len(join.rows) and name in join.ours.distinct:
        raise XiscanError(
            f"{table.name}: its first line names the sample {quoted(name)}, so there is "
            "no header. Add a first line that names the columns, such as 'sample' and 'group'."
        )
    return join


def _by_id(matrix: Matrix, ids: IdColumn, table: LabelTable, options: InputOptions) -> Join | None:
    def best(columns: list[IdColumn]) -> Join | None:
        ours = MatrixIds(matrix.name, columns, matrix.id_column_names, matrix.in_memory)
        return best_join(ours, table, options.match)

    if isinstance(matrix, TableMatrix) or ids.given:  # the column is settled
        return best([ids])
    if not ids.is_numeric and (join := best([ids])):
        return join
    others = _annotations_with_ids(matrix)
    if tcga.barcodes_of(ids.cells, None):  # giving a patient's label to each sample takes --match
        others = [column for column in others if plain(column.name or "") not in PATIENT_ID_COLUMNS]
    if others and ids.is_numeric and "0" in ids.distinct:  # AnnData's default index
        ids = IdColumn("", ids.cells, is_index=True)
    return best([ids, *others])


def _annotations_with_ids(matrix: Matrix) -> list[IdColumn]:
    columns = []
    for name in filter(names_ids, matrix.annotation_names):
        with suppress(XiscanError):
            columns.append(IdColumn(name, trim_all(matrix.annotation(name).texts())))
    return [column for column in columns if len(column.distinct) == matrix.n_samples]


def _two_default_indexes(
    matrix: Matrix, ids: IdColumn | None, table: LabelTable, options: InputOptions
) -> Join:
    """pandas' default index joins two frames, unless both name their samples."""
    theirs = [column for column in table.ids if column.could_name_rows]
    if ids is not None and (theirs or table.more_ids):
        join = _by_id(matrix, ids, table, options)
        if join is not None and join.theirs.claim > Claim.ROW_NUMBERS:
            return join
        if theirs:
            raise no_ids_in_common(matrix.name, {"": ids.cells}, table)
    named = [column for column in theirs if column.claim == Claim.SAMPLE]
    if named and table.is_numbered(matrix.n_samples):
        return join_columns(IdColumn("", numbered(matrix.n_samples)), named[0], "exact")
    return _by_position(matrix, table)


def _by_position(matrix: Matrix, table: LabelTable) -> Join:
    if len(table) != matrix.n_samples:
        turned = len(table) == len(matrix.gene_ids)
        raise XiscanError(
            f"{table.name}: {counted(len(table), 'label')} to go by position, but {matrix.name} "
            f"has {counted(matrix.n_samples, 'sample')}. "
            + ("If it is the other way round, give --genes-in." if turned else "Give one for each.")
        )
    return Join(_POSITIONS, _POSITIONS, np.arange(len(table)))


def is_by_position(join: Join) -> bool:
    return join.ours is _POSITIONS


def report_join(matrix: Matrix, table: LabelTable, join: Join) -> tuple[list[str], list[str]]:
    """Notes and warnings: which columns were joined, and what is left over on either side."""
    if is_by_position(join):
        samples = counted(len(join.rows), "sample")
        return [f"Joined the {samples} of {matrix.name} to {table.name} by position."], []
    matched = join.rows != MISSING
    notes = [
        f"Joined {join.ours.described(matrix.name)} to {join.theirs.described(table.name)}: "
        f"{matched.sum():,} of {counted(len(matched), 'sample')} matched.",
        *join.notes,
    ]
    firsts = np.arange(len(table)) if join.firsts is None else join.firsts
    is_joined = np.zeros(len(table) + 1, bool)
    is_joined[join.rows] = True
    taken = is_joined[firsts]
    if repeated := len(np.unique(firsts[taken & (firsts != np.arange(len(table)))])):
        notes.append(f"{table.name} has several rows for {counted(repeated, 'id')}, read as one.")
    spare = [join.theirs.cells[row] for row in np.flatnonzero(~taken).tolist()]
    lost = [join.ours.cells[sample] for sample in np.flatnonzero(~matched).tolist()]
    shown = dict.fromkeys(filter(None, spare))
    if lost:
        opposite = f" Ids only in the labels: {some(shown, 3)}." if spare else ""
        return notes, [
            f"{counted(len(lost), 'sample')} of {len(matched):,} not found in {table.name}, and "
            f"left out: {some(lost, 3)}.{opposite} {mismatch_remedy(lost, spare)}".rstrip()
        ]
    if spare:
        notes.append(
            f"{table.name}: {counted(len(spare), 'row')} not in the matrix ({some(shown)})."
        )
    return notes, []
