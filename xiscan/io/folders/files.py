"""Know one sample's file by what is in it, read it, and find all such files in a folder."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path, PurePath
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from xiscan.errors import XiscanError
from xiscan.io.choice import Candidate, Question, Standing, choice_note, choose
from xiscan.io.factor import trim
from xiscan.io.limits import check_limit
from xiscan.io.options import InputOptions
from xiscan.io.sources import Source, with_compression
from xiscan.io.text.delimited import Numbers, TextRows, number_style
from xiscan.io.text.header import filled_width
from xiscan.io.text.lines import Dialect, TextFile, find_delimiter
from xiscan.io.text.numbers import NumberStyle, is_number, is_word
from xiscan.io.vocabulary import GENE_ID_COLUMNS, plain
from xiscan.io.workspace import MIB
from xiscan.phrases import counted, reading, some

STRANDS = ("unstranded", "stranded_first", "stranded_second")
_LINES_TO_JUDGE = 20
_HEADER_WITHIN = 10


@dataclass(frozen=True)
class Output:
    """One kind of file. Columns go by the names in its header."""

    name: str  # for --layer, where a folder has several kinds
    program: str
    ids: str
    measures: tuple[str, ...]  # the default first
    reads: str | None = None  # the measure that counts reads
    symbols: str | None = None
    others: tuple[str, ...] = ()  # further columns that tell it from the rest
    of_transcripts: bool = False

    @property
    def columns(self) -> list[str]:
        return [self.ids, *filter(None, [self.symbols]), *self.measures, *self.others]


_RSEM = ("TPM", "expected_count", "FPKM")
_GDC = ("tpm_unstranded", *STRANDS, "fpkm_unstranded", "fpkm_uq_unstranded")
_SALMON = ("salmon", "Name", ("TPM", "NumReads"), "NumReads", None, ("EffectiveLength",))
SALMON_TRANSCRIPTS = Output("salmon-transcripts", *_SALMON, of_transcripts=True)
SALMON_GENES = Output("salmon-genes", *_SALMON)
STAR = Output("star", "STAR", "gene", STRANDS, "unstranded")
FEATURE_COUNTS = Output("featurecounts", "featureCounts", "Geneid", ("counts",), "counts")
# The first whose columns a header has.
_BY_HEADER = (
    Output("gdc", "GDC STAR counts", "gene_id", _GDC, "unstranded", "gene_name"),
    Output("gdc-counts", "STAR", "gene_id", STRANDS, "unstranded"),
    STAR,  # with a header, as the GDC wrote it before 2022
    Output(
        "gdc-mirna",
        "GDC miRNA counts",
        "miRNA_ID",
        ("reads_per_million_miRNA_mapped", "read_count"),
        "read_count",
        others=("cross-mapped",),
    ),
    SALMON_TRANSCRIPTS,
    Output(
        "kallisto",
        "kallisto",
        "target_id",
        ("tpm", "est_counts"),
        "est_counts",
        of_transcripts=True,
    ),
    Output("rsem-isoforms", "RSEM", "transcript_id", _RSEM, "expected_count", of_transcripts=True),
    Output("rsem-genes", "RSEM", "gene_id", _RSEM, "expected_count"),
)
# A file of ids and one number says what it measures only in its name, if at all.
PLAIN_PROGRAM = "htseq-count or the like"
_MEASURE_IN_NAME = re.compile(r"(?<![a-z])(fpkm[-_]uq|fpkm|rpkm|tpm|cpm)(?![a-z])")


@dataclass(frozen=True)
class Heading:
    """What the first lines of a sample's file say."""

    output: Output
    dialect: Dialect
    width: int
    last_line: int
    positions: dict[str, int]  # of the output's columns


def read_heading(file: TextFile) -> Heading | None:
    """None if this is no sample's file."""
    lines = list(islice(file.lines(), _LINES_TO_JUDGE))
    body = [text for _, text in lines if not text.startswith(("#", "sep="))]
    dialect = Dialect(file.name, find_delimiter(body))
    rows = [(line[0], dialect.cells(line)) for line in lines]
    name = file.source.path.name.lower()
    for number, cells in rows[:_HEADER_WITHIN]:
        names = [plain(cell) for cell in cells[: filled_width(cells)]]
        if len(names) < 50 and (found := _by_header(names, name)):
            return Heading(found[0], dialect, len(names), number, found[1])
    return _without_header(dialect, [row for row in rows if row[1][0][:1] != "#"], name)


def _by_header(names: list[str], file_name: str) -> tuple[Output, dict[str, int]] | None:
    for output in _BY_HEADER:
        if all(plain(column) in names for column in output.columns):
            if output is SALMON_TRANSCRIPTS and ".genes.sf" in file_name:
                output = SALMON_GENES
            return output, {column: names.index(plain(column)) for column in output.columns}
    if names[:-1] == ["geneid", "chr", "start", "end", "strand", "length"]:
        return FEATURE_COUNTS, {"Geneid": 0, "counts": 6}
    return None


def _without_header(
    dialect: Dialect, rows: list[tuple[int, list[str]]], file_name: str
) -> Heading | None:
    """STAR's four columns, or an id, perhaps some names, and a number."""
    rows = [(number, cells[: filled_width(cells)]) for number, cells in rows]
    while rows and len(rows[0][1]) < 2:  # a title
        del rows[0]
    if not rows:
        return None
    width, last_line = len(rows[0][1]), rows[0][0] - 1
    if is_word(rows[0][1][-1]):  # a header: the folder's other small tables have one too
        if plain(rows[0][1][0]) not in GENE_ID_COLUMNS | ({"", "id"} if width == 2 else set()):
            return None
        last_line = rows.pop(0)[0]
    # One damaged line must not hide the file: it is refused when it is read.
    cells = [row for _, row in rows if len(row) == width and is_number(row[-1])]
    if 2 * len(cells) <= len(rows):
        return None
    has_counter = any(row[0] in ("N_unmapped", "N_noFeature") for row in cells)
    if width == 4 and (has_counter or "readspergene" in file_name):
        return Heading(STAR, dialect, 4, last_line, {c: at for at, c in enumerate(STAR.columns)})
    if not all(is_word(cell) or not cell for row in cells for cell in row[1:-1]):
        return None
    named = _MEASURE_IN_NAME.search(file_name)
    measure = named[1].upper().replace("_", "-") if named else "counts"
    output = Output(measure, PLAIN_PROGRAM, "gene", (measure,), None if named else measure)
    return Heading(output, dialect, width, last_line, {"gene": 0, measure: width - 1})


_ROWS_TO_JUDGE = 200
_MOST_ROWS = 5_000_000
_COUNTERS = frozenset(
    {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
    | {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    # htseq-count had no underscores before them until version 0.5.4.
    | {"no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"}
)


def is_counter(name: str) -> bool:
    """A row that counts reads which belong to no gene."""
    return name in _COUNTERS


class FileRows(NamedTuple):
    ids: pa.Array  # as written, counters included
    values: np.ndarray


@dataclass(frozen=True)
class SampleFile:
    file: TextFile
    within: PurePath  # its path within the folder
    heading: Heading
    decimal: str
    warnings: list[str]  # about its encoding, added to as it is read

    @property
    def name(self) -> str:
        return self.file.name

    @property
    def _rows(self) -> TextRows:
        return TextRows(self.file, self.heading.dialect, self.heading.width, self.heading.last_line)

    def read(self, measure: str) -> FileRows:
        ids = self.heading.positions[self.heading.output.ids]
        numbers = Numbers(self.heading.positions[measure], self._style(measure))
        batches, count = [], 0
        for batch in self._rows.batches([ids], numbers, 8 * MIB):
            batches.append(batch)
            count += len(batch.numbers)
            check_limit(self.name, count, "rows in one sample's file", _MOST_ROWS)
        if not batches:
            raise XiscanError(f"{self.name} has a header but no rows. Copy it again, or remove it.")
        values = np.concatenate([batch.numbers for batch in batches])
        return FileRows(pa.concat_arrays([batch.texts[0] for batch in batches]), values)

    def symbols(self) -> dict[str, str]:
        output, positions = self.heading.output, self.heading.positions
        columns = [positions[name] for name in (output.ids, output.symbols) if name]
        return {
            trim(gene): trim(symbol)
            for (genes, symbols), _ in self._rows.batches(columns, None, 8 * MIB)
            for gene, symbol in zip(genes.to_pylist(), symbols.to_pylist(), strict=True)
        }

    def total(self, measure: str) -> float:
        """Over its genes."""
        ids, values = self.read(measure)
        return float(np.nansum(values[[not is_counter(gene) for gene in ids.to_pylist()]]))

    def ends_in_mid_line(self) -> bool:
        last = ""
        with self.file.open() as stream:
            while text := stream.read(MIB):
                last = text[-1]
        return last != "\n"

    def _style(self, measure: str) -> NumberStyle:
        heading, rows = self.heading, self._rows
        first_rows = map(rows.cells, islice(rows.records(), _ROWS_TO_JUDGE))
        cells = [row[heading.positions[measure]].strip() for row in first_rows]
        # These programs write decimal points, so their 1.729 is not a count of 1729.
        is_estimate = heading.output.program != PLAIN_PROGRAM and measure not in STRANDS
        is_as_written = heading.dialect.delimiter == "\t" and "," not in "".join(cells)
        if self.decimal == "auto" and is_estimate and is_as_written:
            return NumberStyle(".", certain=False)
        if not is_estimate and measure == heading.output.reads:
            # Among counts, 1.729 is in doubt even if some other row has 1910.
            cells = [cell for cell in cells if len(cell) < 4 or not cell.isdigit()]
        return number_style(self.name, cells, heading.dialect.delimiter, self.decimal)


_DEEPEST = 7  # TCGAbiolinks keeps its files five folders down
_LOGS = (".log", ".out", ".json", ".html", ".parcel", ".partial", ".md5", ".summary")
_RSEM_STATISTICS = (".cnt", ".model", ".theta")


@dataclass
class Found:
    """Everything in the folder."""

    samples: dict[Output, list[SampleFile]] = field(default_factory=dict)
    others: list[PurePath] = field(default_factory=list)


def files_within(folder: Source) -> Iterator[PurePath]:
    """In a fixed order, through links, and without hidden files."""
    seen = set()

    def refuse(error: OSError) -> None:
        with reading(str(error.filename), "a folder"):
            raise error

    for parent, folders, files in os.walk(folder.path, onerror=refuse, followlinks=True):
        within, real = PurePath(parent).relative_to(folder.path), os.path.realpath(parent)
        is_last = real in seen or len(within.parts) == _DEEPEST
        folders[:] = [] if is_last else sorted(f for f in folders if not f.startswith((".", "__")))
        if real not in seen:
            yield from (within / name for name in sorted(files) if not name.startswith("."))
        seen.add(real)


def as_text_file(
    name: str, path: Path, options: InputOptions, warnings: list[str]
) -> TextFile | None:
    if path.name.endswith(_LOGS + _RSEM_STATISTICS) or not path.is_file():
        return None
    source = with_compression(Source(name, path, files=(path,)))
    return TextFile(source, options.encoding, warnings)


def sample_file(folder: Source, within: PurePath, options: InputOptions) -> SampleFile | None:
    warnings: list[str] = []
    name, path = str(PurePath(folder.name, within)), folder.path / within
    try:
        file = as_text_file(name, path, options, warnings)
        heading = file and read_heading(file)
    except XiscanError:  # not text, or damaged: it is reported if it is named like a sample's
        return None
    return (
        SampleFile(file, within, heading, options.decimal, warnings) if file and heading else None
    )


def find_files(folder: Source, options: InputOptions, labels: str | None) -> Found:
    """A table of `labels` in the folder may look like a sample: ids, and a number for each."""
    found = Found()
    labels_path = Path(labels).resolve() if labels else None
    for within in files_within(folder):
        sample = sample_file(folder, within, options)
        if sample is None:
            found.others.append(within)
        elif sample.file.source.path.resolve() != labels_path:
            found.samples.setdefault(sample.heading.output, []).append(sample)
    return found


def choose_output(
    place: str, found: Found, layer: str | None, notes: list[str], warnings: list[str]
) -> tuple[Output, str]:
    """The kind of file and its measure. --layer gives either, or both as 'rsem-genes/TPM'."""
    kinds = found.samples
    kind, slash, measure = (layer or "").partition("/")
    if not slash and kind not in (output.name for output in kinds):
        kind, measure = "", kind
    fitting = [output for output in kinds if kind or measure in output.measures] or list(kinds)
    candidates = [Candidate(o.name, o, _standing(o, found, fitting)) for o in fitting]
    question = Question(place, "the samples", "--layer", "file set")
    output = choose(question, candidates, kind or None).value
    notes.append(f"{place}: {counted(len(kinds[output]), 'file')} from {output.program}.")
    for other in (other for other in kinds if other != output):
        # Programs leave many small tables about, but another program's samples would be a loss.
        is_expected = layer is not None or other.program == output.program != PLAIN_PROGRAM
        (notes if is_expected else warnings).append(
            f"{place}: left out {counted(len(kinds[other]), 'file')} of another kind "
            f"({some((str(file.within) for file in kinds[other]), 2)}). "
            f"To scan those instead, give --layer {other.name}."
        )
    measures = [
        Candidate(name, name, Standing.ORDINARY if at else Standing.PREFERRED)
        for at, name in enumerate(output.measures)
    ]
    question = Question(place, "scanned", "--layer", "measure")
    chosen = choose(question, measures, measure or None)
    notes.append(choice_note(question, chosen, measures))
    if output.of_transcripts:
        notes.append(f"{place}: each row is a transcript, and is scanned on its own.")
    return output, chosen.name


def _standing(output: Output, found: Found, among: list[Output]) -> Standing:
    count = len(found.samples[output])
    as_many = [o for o in among if o is not output and len(found.samples[o]) >= count]
    if output.program == PLAIN_PROGRAM:
        is_stray = any(o.program != PLAIN_PROGRAM for o in as_many)
        return Standing.LAST_RESORT if is_stray else Standing.ORDINARY
    by_gene = any(o.program == output.program and not o.of_transcripts for o in as_many)
    return Standing.LAST_RESORT if output.of_transcripts and by_gene else Standing.ORDINARY
