"""The GDC portal's sample sheet, which says whose sample each downloaded file is.

Since the portal's release 2.4 it has Tissue Type, Tumor Descriptor, Specimen Type and
Preservation Method in place of Sample Type. Whichever columns it has are offered as labels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePath

from xiscan.errors import XiscanError
from xiscan.io.folders.finding import Found, as_text_file
from xiscan.io.folders.names import shared_ending, unpacked
from xiscan.io.folders.sample_file import SampleFile
from xiscan.io.request import ReadRequest
from xiscan.io.text.delimited import TextTable
from xiscan.io.vocabulary import plain
from xiscan.phrases import counted, quoted, some

FILE_ID, FILE_NAME, SAMPLE_ID, CASE_ID = "File ID", "File Name", "Sample ID", "Case ID"
_SPELLINGS = {plain(name): name for name in (FILE_ID, FILE_NAME, SAMPLE_ID, CASE_ID)}
_UUID = re.compile(r"[0-9a-f]{8}(-[0-9a-f]{4}){3}-[0-9a-f]{12}")
_TABLE = re.compile(r"\.(tsv|txt|csv)$", re.IGNORECASE)

Row = dict[str, str]


@dataclass
class SampleSheet:
    name: str
    rows: list[Row]
    files: list[Path] = field(default_factory=list)  # none if it was given as the labels


def is_from_the_portal(samples: Sequence[SampleFile]) -> bool:
    named = any(_UUID.fullmatch(sample.within.parent.name) for sample in samples)
    return named or samples[0].heading.output.name.startswith("gdc")


def are_file_ids(names: Sequence[str]) -> bool:
    return all(map(_UUID.match, names))


def find_sheets(request: ReadRequest, found: Found, look_beside: bool) -> Iterator[SampleSheet]:
    """The labels, if they are one; then those in the folder; then those beside it."""
    labels, folder = request.labels, request.source
    if labels is not None and _is_sheet(labels.names):
        names = [name for name in labels.names if name and list(labels.names).count(name) == 1]
        yield SampleSheet(labels.name, _rows({n: labels.column(n).texts() for n in names}))
    places = [within for within in found.others if len(within.parts) == 1]
    if look_beside:
        with suppress(OSError):
            places += sorted(PurePath("..", p.name) for p in folder.path.resolve().parent.iterdir())
    for within in places:
        if _TABLE.search(unpacked(within.name)) and (sheet := _read_sheet(request, within)):
            yield sheet


def _is_sheet(names: Iterable[str]) -> bool:
    return {"fileid", "filename", "sampleid"} <= set(map(plain, names))


def _read_sheet(request: ReadRequest, within: PurePath) -> SampleSheet | None:
    path = request.source.path / within
    try:
        file = as_text_file(within.name, path, request.options, [])
        start = [text[:1000] for _, text in islice(file.lines(), 5)] if file else []
    except XiscanError:
        return None
    if not file or not any(_is_sheet(re.split(r"[\t,;|]", text)) for text in start):
        return None
    table = TextTable(file.source, request.options, [FILE_ID], as_labels=True)
    table.expect(range(len(table.columns)))
    columns = {name: table.texts(at) for at, name in enumerate(table.columns) if name}
    return SampleSheet(within.name, _rows(columns), [path.resolve()])


def _rows(columns: dict[str, list[str]]) -> list[Row]:
    names = [_SPELLINGS.get(plain(name), name) for name in columns]
    rows = zip(*columns.values(), strict=True)
    return [dict(zip(names, map(_once, cells), strict=True)) for cells in rows]


def _once(cell: str) -> str:
    """A file made from several samples has a value for each: 'Tumor, Tumor'."""
    return ", ".join(dict.fromkeys(cell.strip().split(", ")))


def rows_of_files(
    place: str, sheets: Iterable[SampleSheet], samples: Sequence[SampleFile], warnings: list[str]
) -> tuple[list[Row | None], list[SampleSheet]]:
    """Each file's row, and the sheets that had any. Sheets that share a file must agree on it."""
    rows: list[Row | None] = [None] * len(samples)
    paths = [sample.within for sample in samples]
    at_of: dict[str, list[int]] = {}
    for at, path in enumerate(paths):
        for key in (path.parent.name, unpacked(path.name)):
            at_of.setdefault(key, []).append(at)
    used = []
    for sheet in sheets:
        unmatched = []
        for row in sheet.rows:
            # Folders may have been flattened, and files renamed, but seldom both.
            matches = at_of.get(row[FILE_ID] or "/") or at_of.get(unpacked(row[FILE_NAME]), [])
            matches = [at for at in matches if not _is_in_another(paths[at], row)]
            if len(matches) == 1:
                rows[matches[0]] = _merged(rows[matches[0]], row, sheet, samples[matches[0]])
            else:
                unmatched.append(row)
        if len(unmatched) < len(sheet.rows):
            used.append(sheet)
            warnings += _absent_files(place, sheet, unmatched, shared_ending(paths))
        if not sheet.files and None not in rows:
            break  # the sheet that was given is enough
    return rows, used


def _is_in_another(path: PurePath, row: Row) -> bool:
    return bool(_UUID.fullmatch(path.parent.name)) and path.parent.name != row[FILE_ID]


def _merged(earlier: Row | None, row: Row, sheet: SampleSheet, sample: SampleFile) -> Row:
    for name, value in (earlier or {}).items():
        if row.get(name, value) != value:
            raise XiscanError(
                f"{sample.name} has the {name} {quoted(row[name])} in {sheet.name}, but "
                f"{quoted(value)} in another row or sample sheet. Remove the one that is wrong."
            )
    return {**(earlier or {}), **row}


def _absent_files(place: str, sheet: SampleSheet, rows: list[Row], ending: str) -> list[str]:
    """A cart may hold other kinds of data too, and those are not missed."""
    absent = [row for row in rows if unpacked(row[FILE_NAME]).endswith(ending)]
    if not absent:
        return []
    listed = some((f"{row[SAMPLE_ID]}: {row[FILE_ID]}" for row in absent), 8)
    return [
        f"{place} lacks {counted(len(absent), 'file')} that {sheet.name} lists ({listed}), so "
        "their samples are left out. Download them again."
    ]
