"""Decide which files are the samples, what each is called, and what is known about it.

Samples are named after their paths, or by the GDC portal's sample sheet. Since the portal's release
2.4 that has Tissue Type, Tumor Descriptor, Specimen Type and Preservation Method in place of
Sample Type. Whichever columns it has are offered as labels.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePath

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choose
from xiscan.io.folders.files import Found, SampleFile, as_text_file, unpacked
from xiscan.io.labels import tcga
from xiscan.io.labels.given import LabelTable, once
from xiscan.io.sources import ReadRequest
from xiscan.io.text.delimited import TextTable
from xiscan.io.vocabulary import plain
from xiscan.phrases import as_option, counted, quoted, some

_ENDING = re.compile(
    r"(ReadsPerGene\.out\.tab|(^|[._-])(sf|tsv|txt|csv|tab|results|genes?|isoforms|abundance|quants?"
    r"|alleles|out|h5|(read)?counts?|htseq|salmon|kallisto|rsem|star|featurecounts"
    r"|fpkm([-_]uq)?|tpm))[._-]*$",
    re.IGNORECASE,
)
_GEO_SAMPLE = re.compile(r"(GSM\d+)[._-]*(.*)")


def shared_ending(paths: Sequence[PurePath]) -> str:
    """What the files' names all end with, such as '.genes.results' or 'quant.sf'."""
    names = [unpacked(path.name) for path in paths]
    ending = names[0]
    while not all(name.endswith(ending) for name in names):
        ending = ending[1:]
    return ending if ending in names else re.sub(r"^[^._-]*", "", ending)


def path_columns(paths: Sequence[PurePath]) -> dict[str, list[str]]:
    """The ways to name these files' samples, the likeliest first. Not all tell them apart."""
    files = [bare(unpacked(path.name)) for path in paths]
    columns = {"file": files}
    levels = list(zip(*(path.parent.parts for path in paths), strict=False))
    levels = [level for level in levels if len(set(level)) > 1]
    if len({len(path.parts) for path in paths}) > 1:
        levels.append(tuple(path.parent.name for path in paths))
    for number, level in enumerate(reversed(levels), 1):
        columns["folder" if number == 1 else f"folder {number}"] = list(level)
    stems = zip(*levels, files, strict=True)
    columns["path"] = ["/".join(filter(None, parts)) for parts in stems]
    columns["file name"] = [path.name for path in paths]
    columns["whole path"] = [path.as_posix() for path in paths]
    return columns


def choose_names(
    place: str, columns: dict[str, list[str]], given: str | None, labelled: Set[str]
) -> list[str]:
    """Of the ways that tell the samples apart, the one that most labels use."""
    # The labels' own column may happen to be called 'file' too.
    if given in columns and not (labelled and labelled.isdisjoint(columns[given])):
        return columns[given]
    ways = [
        (name, ids)
        for name, cells in columns.items()
        for ids in _spellings(cells)
        if len(set(ids) - {""}) == len(ids)
    ]
    matches = [len(labelled & set(ids)) for _, ids in ways]
    if not max(matches):
        return ways[0][1]
    candidates = [
        Candidate(name, ids, Standing.ORDINARY if count == max(matches) else Standing.LAST_RESORT)
        for (name, ids), count in zip(ways, matches, strict=True)
    ]
    question = Question(place, "the sample ids", "--sample-column", "name")
    return choose(
        question, candidates, outcome=lambda ids: [s in labelled and s for s in ids]
    ).value


def bare(name: str) -> str:
    """Without the endings that programs add."""
    while (shorter := _ENDING.sub("", name).rstrip("._-")) != name:
        name = shorter
    return name


def _spellings(names: list[str]) -> list[list[str]]:
    """As they are; shorter by each word that they all end with; and each half of GEO's names."""
    spellings = [names]
    while len({tuple(re.findall(r"[._-][^._-]*$", name)) for name in names} - {()}) == 1:
        shorter = [re.sub(r"[._-][^._-]*$", "", name) for name in names]
        if any(map(str.__eq__, shorter, names)):
            break
        spellings.append(names := shorter)
    for names in list(spellings):
        halves = [found.groups() for found in map(_GEO_SAMPLE.fullmatch, names) if found]
        if len(halves) == len(names):
            spellings += map(list, zip(*halves, strict=True))
    return spellings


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
    return [dict(zip(names, map(once, cells), strict=True)) for cells in rows]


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
    from_portal = is_from_the_portal(files)
    columns = path_columns([file.within for file in files])
    warnings: list[str] = []
    sheets = find_sheets(request, found, look_beside=from_portal)
    rows, used = rows_of_files(place, sheets, files, warnings)
    if used:
        samples = _named_by_sheet(request, files, rows, " and ".join(s.name for s in used))
        samples.sheets = [path for sheet in used for path in sheet.files]
        samples.warnings += warnings
        return samples
    if from_portal and "folder" in columns:  # the File ID, which the portal's manifest has too
        columns = {"folder": columns["folder"], **columns}
    samples = FolderSamples(files, choose_names(place, columns, given, labelled), columns)
    is_lost = labelled.isdisjoint(samples.ids) if labelled else set(request.wanted) - set(columns)
    if from_portal and is_lost and given is None and are_file_ids(samples.ids):
        raise XiscanError(
            f"{place} has the GDC's files, whose names ({some(samples.ids, 2)}) do not say whose "
            "they are. Download the cart's Sample Sheet too, and put it in or beside the folder."
        )
    samples.notes.append(f"{place}: samples are named after their paths ({some(samples.ids, 3)}).")
    if request.labels is None:  # labels would name the files that are meant
        samples.warnings += _about_sets_of_files(place, [file.within for file in files])
    return samples


def _about_sets_of_files(place: str, paths: Sequence[PurePath]) -> list[str]:
    """Warn if every numbered name comes with the same endings, as S1.raw.txt and S1.scaled.txt."""
    endings: dict[str, set[str]] = {}
    for path in paths:
        if not (parts := re.fullmatch(r"(.*\d[^._/-]*[._/-])(\D*)", unpacked(path.as_posix()))):
            return []
        endings.setdefault(parts[1], set()).add(parts[2])
    name, first = next(iter(endings.items()))
    if len(endings) < 2 or len(first) < 2 or any(other != first for other in endings.values()):
        return []
    return [
        f"{place}: the files come in {len(endings):,} sets of {len(first)} "
        f"({some(name + ending for ending in sorted(first))}), and each file is scanned as a "
        "sample. If a set is one sample, that makes false hits: keep only one file of each set."
    ]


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
