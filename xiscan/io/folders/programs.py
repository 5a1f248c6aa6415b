"""The programs that write one file for a sample, and how each one's file is recognised."""

from __future__ import annotations

import re
from collections import deque
from dataclasses import dataclass, field, replace
from enum import IntEnum
from itertools import islice
from typing import NoReturn

from xiscan.errors import XiscanError
from xiscan.io.sources import ReadRequest, Source
from xiscan.io.text.header import filled_width
from xiscan.io.text.lines import Dialect, TextFile, find_delimiter
from xiscan.io.text.numbers import is_number, is_word
from xiscan.io.vocabulary import (
    GENE_ANNOTATIONS,
    GENE_ID_COLUMNS,
    ID_COLUMNS,
    SYMBOL_COLUMNS,
    kind_of_ids,
    plain,
)

STRANDS = ("unstranded", "stranded_first", "stranded_second")
_LINES_TO_JUDGE = 20
_HEADER_WITHIN = 10
_MOST_COLUMNS = 50
_MOST_NUMBERS_BETWEEN = 4  # such as a gene's chromosome, start, end and length
_LONGEST_FIRST_LINE = 2**16
NO_FEATURE = ("__no_feature", "no_feature")
_COUNTERS = frozenset(
    {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous"}
    | {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    # htseq-count had no underscores before them until version 0.5.4.
    | {"no_feature", "ambiguous", "too_low_aQual", "not_aligned", "alignment_not_unique"}
)


def is_counter(name: str) -> bool:
    """A row that counts reads which belong to no gene."""
    return name in _COUNTERS


@dataclass(frozen=True)
class Output:
    """One kind of file. Columns go by the names in its header."""

    name: str  # for --layer, where a folder has several kinds
    program: str
    ids: str
    measures: tuple[str, ...]  # the default first
    reads: str | None = None  # the measure that counts reads
    symbols: str | None = field(default=None, compare=False)
    others: tuple[str, ...] = ()  # further columns that tell it from the rest
    of_transcripts: bool = False
    own_names: tuple[
        str, ...
    ] = ()  # of its file, where the program writes a folder for each sample

    @property
    def columns(self) -> list[str]:
        return [self.ids, *filter(None, [self.symbols]), *self.measures, *self.others]


_RSEM = ("TPM", "expected_count", "FPKM")
_GDC = ("tpm_unstranded", *STRANDS, "fpkm_unstranded", "fpkm_uq_unstranded")
_SALMON = ("salmon", "Name", ("TPM", "NumReads"), "NumReads", None, ("EffectiveLength",))
SALMON_TRANSCRIPTS = Output(
    "salmon-transcripts", *_SALMON, of_transcripts=True, own_names=("quant.sf",)
)
SALMON_GENES = Output("salmon-genes", *_SALMON, own_names=("quant.genes.sf",))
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
        own_names=("abundance.tsv", "abundance.h5"),
    ),
    Output("rsem-alleles", "RSEM", "allele_id", _RSEM, "expected_count", of_transcripts=True),
    Output("rsem-isoforms", "RSEM", "transcript_id", _RSEM, "expected_count", of_transcripts=True),
    Output("rsem-genes", "RSEM", "gene_id", _RSEM, "expected_count"),
)
# A file of ids and one number says what it measures only in its name, if at all.
PLAIN_PROGRAM = "htseq-count or the like"
_MEASURE_IN_NAME = re.compile(r"(?<![a-z])(fpkm[-_]uq|fpkm|rpkm|tpm|cpm)(?![a-z])")
BOOTSTRAP = re.compile(r"bs_abundance_\d+")  # in the name of one of kallisto's resamplings
# Some logs are lists of names and numbers too. Such a name only raises a doubt.
_LOG_NAME = re.compile(r"\.(log|out|err|json|html|md5|summary|stats?|cnt|model|theta)$")
# Columns that these programs write beside the ones that are read.
_UNREAD_COLUMNS = GENE_ANNOTATIONS | {"efflength", "isopct", "alleleisopct", "allelegenepct"}


class Evidence(IntEnum):
    """How sure it is that a list of names and numbers is about genes."""

    NAMED_AS_A_LOG = 0
    NONE = 1
    GENES = 2  # a program's header, well-known gene ids, or counters of unassigned reads


@dataclass(frozen=True)
class Heading:
    """What the first lines of a sample's file say."""

    output: Output
    dialect: Dialect
    width: int
    last_line: int
    positions: dict[str, int]  # of the output's columns
    header: tuple[str, ...] = ()  # in the form that `plain` gives
    evidence: Evidence = Evidence.GENES
    # Where the program's header does not say what each column is: the rows that were judged.
    first_rows: tuple[tuple[str, ...], ...] = ()
    is_short: bool = False  # those are all its rows

    @property
    def numbers_between(self) -> tuple[tuple[str, ...], ...]:
        """Return the first rows without their last cell, if there are numbers after the ids.

        Those describe the genes if other samples' files have the same. If not, this is a matrix.
        """
        has_numbers = any(is_number(cell) for row in self.first_rows for cell in row[1:-1])
        return tuple(row[:-1] for row in self.first_rows) if has_numbers else ()


def read_heading(file: TextFile) -> Heading | None:
    """Recognise one sample's file by its first lines. Return None for any other file."""
    start = file.source.first_bytes(_LONGEST_FIRST_LINE)
    if len(start) == _LONGEST_FIRST_LINE and b"\n" not in start and b"\r" not in start:
        return None
    lines = list(islice(file.lines(), _LINES_TO_JUDGE))
    body = [text for _, text in lines if not text.startswith(("#", "sep="))]
    dialect = Dialect(file.name, find_delimiter(body))
    split = ((line[0], dialect.cells(line)) for line in lines)
    rows = [(number, cells[: filled_width(cells)]) for number, cells in split]
    if any(len(cells) >= _MOST_COLUMNS and cells[0][:1] != "#" for _, cells in rows):
        return None
    name = file.source.path.name.lower()
    for at, (number, cells) in enumerate(rows[:_HEADER_WITHIN]):
        header = tuple(map(plain, cells))
        if "isoformcoords" in header:  # the GDC's miRNA isoforms, which differ from file to file
            return None
        if header[:6] == ("geneid", "chr", "start", "end", "strand", "length"):
            return _of_feature_counts(dialect, number, cells, [row for _, row in rows[at + 1 :]])
        if output := _output_with(header, name):
            positions = {column: header.index(plain(column)) for column in output.columns}
            return Heading(output, dialect, len(header), number, positions, header)
    table = [(number, cells) for number, cells in rows if cells and cells[0][:1] != "#"]
    heading = _of_names_and_numbers(dialect, table, name)
    return heading and replace(heading, is_short=len(lines) < _LINES_TO_JUDGE)


def _output_with(header: tuple[str, ...], file_name: str) -> Output | None:
    for output in _BY_HEADER:
        # A table of many samples, such as Firehose's, repeats the columns for each.
        if all(header.count(plain(column)) == 1 for column in output.columns):
            is_by_gene = output is SALMON_TRANSCRIPTS and ".genes.sf" in file_name
            return SALMON_GENES if is_by_gene else output
    return None


def _of_feature_counts(
    dialect: Dialect, line: int, names: list[str], rows: list[list[str]]
) -> Heading | None:
    """Six columns about the gene, any that --extraAttributes added, and the sample's counts."""
    first_rows = tuple((row[0], *row[6:]) for row in rows if len(row) == len(names))
    extra = names[6:-1]
    if len(names) < 7 or any(name.endswith((".bam", ".sam")) for name in extra):
        return None
    if not _may_describe_genes(first_rows):
        return None
    symbols = next((name for name in extra if plain(name) in SYMBOL_COLUMNS), None)
    positions = {"Geneid": 0, "counts": len(names) - 1}
    if symbols:
        positions[symbols] = names.index(symbols)
    output = replace(FEATURE_COUNTS, symbols=symbols)
    return Heading(output, dialect, len(names), line, positions, first_rows=first_rows)


def _of_names_and_numbers(
    dialect: Dialect, rows: list[tuple[int, list[str]]], file_name: str
) -> Heading | None:
    """STAR's four columns; or an id, perhaps some cells about the gene, and a number."""
    while rows and len(rows[0][1]) < 2:  # a title
        del rows[0]
    if not rows:
        return None
    width, last_line = len(rows[0][1]), rows[0][0] - 1
    header: tuple[str, ...] = ()
    if is_word(rows[0][1][-1]):
        last_line, names = rows.pop(0)
        header = tuple(map(plain, names))
    # One damaged line must not hide the file: it is refused when it is read.
    cells = tuple(tuple(row) for _, row in rows if len(row) == width and is_number(row[-1]))
    if 2 * len(cells) <= len(rows):
        return None
    ids = [row[0] for row in cells]
    evidence = Evidence.NAMED_AS_A_LOG if _LOG_NAME.search(file_name) else Evidence.NONE
    if any(map(is_counter, ids)) or kind_of_ids(ids) == "genes":
        evidence = Evidence.GENES
    if header and not _may_head_a_sample(header, evidence):
        return None
    if width == 4 and ({"N_unmapped", "N_noFeature"} & set(ids) or "readspergene" in file_name):
        positions = {column: at for at, column in enumerate(STAR.columns)}
        return Heading(STAR, dialect, width, last_line, positions, header)
    is_report = 2 * sum(name.endswith((":", "|", "=")) for name in ids) > len(ids)
    if is_report or not _may_describe_genes(cells):
        return None
    named = _MEASURE_IN_NAME.search(file_name)
    measure = named[1].upper().replace("_", "-") if named else "counts"
    output = Output(measure, PLAIN_PROGRAM, "gene", (measure,), None if named else measure)
    positions = {"gene": 0, measure: width - 1}
    return Heading(output, dialect, width, last_line, positions, header, evidence, cells)


def _may_head_a_sample(header: tuple[str, ...], evidence: Evidence) -> bool:
    """The folder's other small tables have a header too, such as a list of the genes' lengths."""
    if header[-1] in GENE_ANNOTATIONS:
        return False
    is_blank = not any(header[:-1])  # as htseq-count's --with-header leaves it
    names_genes = header[0] in GENE_ID_COLUMNS or header[:-1] == ("id",)
    return is_blank or names_genes or evidence == Evidence.GENES


def _may_describe_genes(rows: tuple[tuple[str, ...], ...]) -> bool:
    """Say whether the cells between the id and the value are words, or a few whole numbers.

    Counts that are mostly zero may be the same in two files by chance, so they are ruled out.
    """
    columns = list(zip(*(row[1:-1] for row in rows), strict=True))
    numeric = [cells for cells in (list(filter(is_number, c)) for c in columns) if cells]
    return len(numeric) <= _MOST_NUMBERS_BETWEEN and all(
        all(map(str.isdigit, cells)) and 4 * cells.count("0") <= len(cells) for cells in numeric
    )


def is_one_sample(source: Source) -> bool:
    """Say whether a file that was given as the matrix is certainly one sample's.

    A long table may have a program's columns too, but it has another for the samples.
    """
    try:
        file = TextFile(source, None, [])
        if (heading := read_heading(file)) is None:
            return False
        output, header = heading.output, heading.header
        if output.program != PLAIN_PROGRAM:
            known = _UNREAD_COLUMNS.union(map(plain, output.columns))
            return known.issuperset(header) and not heading.numbers_between
        if heading.width == 2 and heading.evidence == Evidence.GENES:
            return True
        if any(header[:-1]) or plain(heading.first_rows[0][0]) in ID_COLUMNS | GENE_ID_COLUMNS:
            return False
        # htseq-count ends with its counters, which have a cell for each sample and no others.
        last = heading.dialect.cells(deque(file.lines(), maxlen=1)[0])
        return is_counter(last[0]) and sum(map(bool, last)) == 2
    except XiscanError:  # the table's reader says what is wrong
        return False


def refuse_one_sample(request: ReadRequest) -> NoReturn:
    raise XiscanError(
        f"{request.source.name} is one sample's file, not a matrix. Give the folder that holds "
        "the files of all the samples."
    )
