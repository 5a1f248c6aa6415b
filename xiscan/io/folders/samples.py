"""Decide which files are the samples, what each is called, and what is known about it."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path

from xiscan.errors import XiscanError
from xiscan.io.folders import sample_sheet
from xiscan.io.folders.finding import Found
from xiscan.io.folders.names import choose_names, path_columns
from xiscan.io.folders.sample_file import SampleFile
from xiscan.io.folders.sample_sheet import CASE_ID, FILE_ID, SAMPLE_ID, Row
from xiscan.io.labels import tcga
from xiscan.io.labels.given import LabelTable
from xiscan.io.request import ReadRequest
from xiscan.phrases import as_option, counted, some


@dataclass
class FolderSamples:
    files: list[SampleFile]
    ids: list[str]
    columns: dict[str, list[str]]
    sheets: list[Path] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    def keep(self, rows: Sequence[int]) -> None:
        self.files, self.ids = [self.files[at] for at in rows], [self.ids[at] for at in rows]
        self.columns = {name: [cells[at] for at in rows] for name, cells in self.columns.items()}


def name_samples(request: ReadRequest, found: Found, files: list[SampleFile]) -> FolderSamples:
    place, given = request.source.name, request.options.sample_column
    labelled = request.labels.likely_ids if request.labels is not None else set()
    from_portal = sample_sheet.is_from_the_portal(files)
    columns = path_columns([file.within for file in files])
    warnings: list[str] = []
    sheets = sample_sheet.find_sheets(request, found, look_beside=from_portal)
    rows, used = sample_sheet.rows_of_files(place, sheets, files, warnings)
    if used:
        samples = _named_by_sheet(request, files, rows, " and ".join(s.name for s in used))
        samples.sheets = [path for sheet in used for path in sheet.files]
        samples.warnings += warnings
        return samples
    if from_portal and "folder" in columns:  # the File ID, which the portal's manifest has too
        columns = {"folder": columns["folder"], **columns}
    samples = FolderSamples(files, choose_names(place, columns, given, labelled), columns)
    is_lost = labelled.isdisjoint(samples.ids) if labelled else set(request.wanted) - set(columns)
    if from_portal and is_lost and given is None and sample_sheet.are_file_ids(samples.ids):
        raise XiscanError(
            f"{place} has the GDC's files, whose names ({some(samples.ids, 2)}) do not say whose "
            "they are. Download the cart's Sample Sheet too, and put it in or beside the folder."
        )
    samples.notes.append(f"{place}: samples are named after their paths ({some(samples.ids, 3)}).")
    return samples


def _named_by_sheet(
    request: ReadRequest, files: list[SampleFile], rows: list[Row | None], sheet: str
) -> FolderSamples:
    place, given = request.source.name, request.options.sample_column
    names = dict.fromkeys(name for row in rows for name in row or ())
    columns = {name: [(row or {}).get(name, "") for row in rows] for name in names}
    column = given if given is not None and given in columns else SAMPLE_ID
    samples = FolderSamples(files, columns[column], columns)
    samples.notes.append(f"{place}: samples are named by their {column} in {sheet}.")
    if unnamed := [str(f.within) for f, name in zip(files, samples.ids, strict=True) if not name]:
        samples.warnings.append(
            f"{place}: left out {counted(len(unnamed), 'file')} without a {column} in {sheet} "
            f"({some(unnamed, 8)}). Download the sample sheet of the same cart."
        )
        samples.keep([at for at, name in enumerate(samples.ids) if name])
    if column != SAMPLE_ID:
        _keep_one_sample_each(request, samples, column)
    _keep_one_file_each(place, samples)
    if column == SAMPLE_ID and request.labels is not None:
        _check_labels_of_cases(request.labels, samples)
    return samples


def _check_labels_of_cases(labels: LabelTable, samples: FolderSamples) -> None:
    """Only a TCGA barcode says whose sample it is, which is what --match goes by."""
    ids, cases = labels.likely_ids, samples.columns.get(CASE_ID, [])
    by_case = ids.isdisjoint(samples.ids) and not ids.isdisjoint(cases)
    if by_case and _repeats(cases) and not any(map(tcga.parse, samples.ids)):
        raise XiscanError(
            f"{labels.name} has a row for each case, and some cases have several samples. Give "
            f"{as_option('--sample-column', CASE_ID)}, and choose among their samples with --keep."
        )


def _repeats(ids: Sequence[str]) -> dict[str, list[int]]:
    rows: dict[str, list[int]] = {}
    for at, name in enumerate(ids):
        rows.setdefault(name, []).append(at)
    return {name: ats for name, ats in rows.items() if len(ats) > 1}


def _keep_one_sample_each(request: ReadRequest, samples: FolderSamples, column: str) -> None:
    """A case's tumour and its normal tissue are not two runs of one sample: --keep must choose."""
    place = request.source.name
    for name, values in request.options.kept_values.items():
        kept = [at for at, cell in enumerate(samples.columns.get(name, ())) if cell in values]
        if kept and _repeats(samples.ids):
            pairs = zip(samples.columns[SAMPLE_ID], samples.columns[name], strict=True)
            others = [sample for sample, cell in pairs if cell not in values]
            samples.notes.append(
                f"{place}: left out {counted(len(others), 'file')} whose {name} is not "
                f"{' or '.join(values)} ({some(others, 8)})."
            )
            samples.keep(kept)
    for name, rows in _repeats(samples.ids).items():
        distinct = dict.fromkeys(samples.columns[SAMPLE_ID][at] for at in rows)
        if len(distinct) > 1:
            telling = [
                as_option("--keep", f"{other}={cells[rows[0]]}")
                for other, cells in samples.columns.items()
                if not other.startswith("File ") and other not in (SAMPLE_ID, CASE_ID)
                if len({cells[at] for at in rows}) > 1
            ]
            remedy = "Remove all but one from the sample sheet."
            raise XiscanError(
                f"{place}: the {column} {name!r} has several samples ({some(distinct)}). "
                + (f"Choose among them, as with {telling[0]}." if telling else remedy)
            )


def _keep_one_file_each(place: str, samples: FolderSamples) -> None:
    """Two runs of one sample are not independent, and cannot always be added up."""
    if not (repeats := _repeats(samples.ids)):
        return
    reads = samples.files[0].heading.output.reads
    file_ids = samples.columns[FILE_ID]

    def merit(at: int) -> tuple[float, str]:
        return -samples.files[at].total(reads) if reads else 0, file_ids[at]

    spare = [at for rows in repeats.values() for at in sorted(rows, key=merit)[1:]]
    rule = "the most reads" if reads else f"the first {FILE_ID}"
    listed = some((f"{samples.ids[at]}: {file_ids[at]}" for at in spare), 50)
    samples.warnings.append(
        f"{place}: {counted(len(repeats), 'sample')} with several files. The file with {rule} is "
        f"scanned, and these are left out: {listed}. To choose another, remove the unwanted "
        "file's row from the sample sheet."
    )
    samples.keep(sorted(set(range(len(samples.ids))).difference(spare)))
