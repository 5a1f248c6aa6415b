"""The programs that write one file for a sample, and how each one's file is recognised."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice

from xiscan.io.text.dialect import Dialect, find_delimiter
from xiscan.io.text.header import filled_width
from xiscan.io.text.lines import TextFile
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import GENE_ID_COLUMNS, plain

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
