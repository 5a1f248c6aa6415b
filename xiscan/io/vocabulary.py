"""What the names of columns and the look of ids say about them, and warnings of odd gene ids."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from fnmatch import fnmatchcase

from xiscan.phrases import as_option, counted, some

# Excel reads MARCH1, SEPT2, OCT4, DEC1 and a few more as dates.
_MONTH = "(?:Feb|Mar|Mär|Mrz|Apr|Sep|Sept|Oct|Okt|Nov|Dec|Dez)"
_DATE = re.compile(
    rf"\n(\d\d?[-. /]+{_MONTH}(?:-\d+)?|\d\d?[/.]\d\d?[/.]\d{{4}}|\d{{4}}-\d\d-\d\d[ T:0]*"
    rf"|{_MONTH}-(?:0\d|1[0-5]))(?=\n)",
    re.IGNORECASE,
)
# Of htseq-count (without the underscores before 0.5.4), STAR and featureCounts; and totals.
_COUNTER = re.compile(
    r"^(?:(?:X?__|N_)?(?:no_?feature|ambiguous|too_low_aQual|not_aligned|alignment_not_unique"
    r"|unmapped|multimapping)|Unassigned(?:_\w+)?|(?:grand[ _.]?|col(?:umn)?[ _.]?)?(?:total|sum)s?"
    r"|total[ _.]?(?:counts?|reads|umis?)|lib(?:rary)?[ _.]?size)$",
    re.IGNORECASE | re.MULTILINE,
)
_PARTS_OF_COUNTERS = (
    "total",
    "sum",
    "feature",
    "ambig",
    "aqual",
    "align",
    "mapp",
    "assign",
    "size",
)


def words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# All in the form that `plain` gives.
SYMBOL_COLUMNS = words(
    "genename genenames genesymbol genesymbols symbol hugosymbol hgncsymbol mgisymbol "
    "externalgenename featurename prgenesymbol geneshortname"
)
GENE_ID_COLUMNS = SYMBOL_COLUMNS | words(
    "gene genes geneid geneids idref probe probeid probeset probesetid feature featureid ensembl "
    "ensemblid ensemblgeneid ensgene entrez entrezid entrezgene entrezgeneid transcript "
    "transcriptid tx txid targetid trackingid mirna mirnaid compositeelementref locustag"
)
# MaxQuant puts a '+' in these for the rows that are no proteins of the sample.
FLAG_COLUMNS = words("reverse decoy potentialcontaminant contaminant onlyidentifiedbysite")
GENE_ANNOTATIONS = GENE_ID_COLUMNS | words(
    "description genedescription chr chrom chromosome seqname seqnames start end stop strand "
    "length genelength effectivelength width biotype genebiotype genetype locus locusid cytoband "
    "gc gccontent startposition endposition chromosomename transcriptids refseq unigene gweight"
)
SAMPLE_ID_COLUMNS = words(
    "sample samples sampleid sampleids samplename samplebarcode bcrsamplebarcode sampleidentifier "
    "barcode barcodes cell cellid cellbarcode obsnames geoaccession run samplesubmitterid "
    "samplessubmitterid"
)
ROW_ID_COLUMNS = words("id name index rownames rowname unnamed0 indexlevel0") | {""}
PATIENT_ID_COLUMNS = words(
    "patient patientid bcrpatientbarcode patientbarcode subject subjectid caseid submitterid "
    "casesubmitterid casessubmitterid casescaseid"
)
ID_COLUMNS = SAMPLE_ID_COLUMNS | ROW_ID_COLUMNS | PATIENT_ID_COLUMNS
_SUBJECTS = words("mouse rat animal donor individual participant specimen library")
_ENDS_IN_ID = re.compile(r".*([\W_](?i:ids?|barcode)|[a-z]I[dD])")  # not BID or Ppid

# What pandas, Dask, Polars, R and DuckDB call the row names that they write.
_INDEX_NAME = re.compile(
    r"|#|Unnamed: \d+(\.\d+)*|(__index_)?level_\d+_*|__null_dask_index__|\.\.\.\d+|column0+|_c0"
    r"|(?i:index|idx|row[\W_]?(names?|nr|no|num|number|id|index)?)"
)
_PLACEHOLDERS = words("x x1 v1 i n")
_COUNTER_NAMES = _PLACEHOLDERS | words("no nr num number rn order counter serial line")
_ROW_NUMBER = re.compile(r"(0|[1-9][0-9]{0,17})(\.0)?")

# Words in the name of a column that describes a sample. None is an approved human gene symbol.
_CLINICAL_WORDS = words(
    "age sex gender race stage grade batch plate lane site weight height bmi days months years "
    "year time survival os pfs dfs dss pfi dfi rfs event status vital dead death purity ploidy "
    "rin dose score cluster clusters leiden louvain label labels class group subtype response "
    "smoking smoker treatment condition replicate patient diagnosis tumor tumour libsize library "
    "total percent pct ncount nfeature counts depth size outcome target followup tmb id"
)
_TO_SPACES = bytes(c if chr(c).isalnum() else 32 for c in range(128)) + bytes(range(128, 256))

_SAMPLE_ID = re.compile(r"TCGA[-.]\w\w[-.]|GSM\d+$|[SED]RR\d+|GTEX[-.]|.*[ACGT]{14}|.*\.bam$")
_GENE_ID = re.compile(
    r"ENS[A-Z]*[GT]\d{6}|.*_at$|ILMN_\d|cg\d{8}$|[a-z]{3}-(?i:mir|let)-|.+\|\d+$|[NX][MR]_\d+"
)
_COMMON_GENES = words(
    "A1BG A2M AAAS ACTB B2M BCL2 BRCA1 CD4 CD8A EGFR ERBB2 ESR1 GAPDH KRAS MKI67 MYC PTEN TP53"
)


def plain(name: str) -> str:
    """Lower case, letters and digits only: 'Entrez_Gene_Id' is 'entrezgeneid'."""
    return re.sub(r"[\W_]+", "", name.lower())


def names_ids(name: str) -> bool:
    """Whether a column of this name may well hold the ids of samples or of their donors."""
    if plain(name) in GENE_ID_COLUMNS:
        return False
    return plain(name) in ID_COLUMNS | _SUBJECTS or bool(_ENDS_IN_ID.fullmatch(name))


def are_whole_numbers(cells: Sequence[str]) -> bool:
    """Whether the cells are written as a counter would be, but for a row of units or totals."""
    first = [cell for cell in cells[:1000] if cell]
    odd = sum(_ROW_NUMBER.fullmatch(cell) is None for cell in first)
    return bool(first) and odd <= min(len(first) // 4, 2)


def largest_number(cells: Sequence[str]) -> int:
    return max((int(found[1]) for found in map(_ROW_NUMBER.fullmatch, cells) if found), default=0)


def count_up(cells: Sequence[str]) -> bool:
    """Whether the cells are 0, 1, 2, ... or 1, 2, 3, ..."""
    if not cells or cells[0] not in ("0", "1", "0.0", "1.0"):
        return False
    numbered = enumerate(cells, int(cells[0][0]))
    return all(cell.removesuffix(".0") == str(number) for number, cell in numbered)


def is_placeholder(name: str) -> bool:
    """Whether it is a name such as R's 'X' or 'V1', for row numbers or for a variable."""
    return plain(name) in _PLACEHOLDERS


def may_name_row_numbers(name: str) -> bool:
    return bool(_INDEX_NAME.fullmatch(name)) or plain(name) in _COUNTER_NAMES


def are_row_numbers(name: str, cells: Sequence[str]) -> bool:
    """Whether it is a row counter, or the index left over from filtering or sorting a table."""
    if _INDEX_NAME.fullmatch(name):
        return are_whole_numbers(cells)
    if name in ("X", "X.1") and len(set(cells)) == len(cells) > 4:  # after R's read.csv
        return are_whole_numbers(cells)
    return plain(name) in _COUNTER_NAMES and len(cells) > 4 and count_up(cells)


def clinical_names(names: Sequence[str]) -> list[str]:
    """Return the names that read like a fact about a sample."""

    def parts(text: str) -> list[str]:
        return text.lower().encode(errors="replace").translate(_TO_SPACES).decode().split()

    if _CLINICAL_WORDS.isdisjoint(parts(" ".join(names))):  # the usual case, in one pass
        return []
    return [name for name in names if not _CLINICAL_WORDS.isdisjoint(parts(name))]


def kind_of_ids(ids: Sequence[str]) -> str | None:
    """'samples' or 'genes' where well-known ids leave no doubt."""
    first = [name for name in ids[:200] if len(name) < 300]
    if 2 * sum(bool(_SAMPLE_ID.match(name)) for name in first) > len(first):
        return "samples"
    if 2 * sum(bool(_GENE_ID.match(name)) for name in first) > len(first):
        return "genes"
    return "genes" if len(_COMMON_GENES.intersection(map(str.upper, ids))) >= 2 else None


def gene_warnings(ids: Sequence[str], names: Sequence[str] | None, place: str) -> list[str]:
    """Warn of ids that are empty, repeated or dates. No id is changed, and no gene dropped."""
    warnings = []
    distinct = set(ids)
    if "" in distinct:
        warnings.append(
            f"{place}: {counted(ids.count(''), 'gene')} without an id, kept with an empty one. "
            "If another column has ids for all, name it with --gene-column."
        )
    if len(distinct) < len(ids):
        repeated = [gene for gene, count in Counter(ids).items() if count > 1 and gene]
        if repeated:
            warnings.append(
                f"{place}: {counted(len(repeated), 'duplicate gene id')} ({some(repeated)}). "
                "Every copy is kept, with a row of its own."
            )
    text = "\n".join(["", *ids, *(names or ()), ""])
    if any(mark in text for mark in "-./") and (dates := _DATE.findall(text)):
        warnings.append(
            f"{place}: {counted(len(dates), 'gene')} named like a date ({some(dates)}), kept as "
            "written. Excel does this to symbols such as SEPT2 and MARCH1."
        )
    return warnings


def counter_warnings(ids: Sequence[str], place: str, dropped: Sequence[str] = ()) -> list[str]:
    """About rows that count reads rather than a gene, unless a `dropped` pattern covers them."""
    text = "\n".join([*ids, ""])
    if not any(map(text.lower().__contains__, _PARTS_OF_COUNTERS)):  # the usual case, quickly
        return []
    found = dict.fromkeys(_COUNTER.findall(text))
    counters = [name for name in found if not any(fnmatchcase(name, p) for p in dropped)]
    if not counters:
        return []
    ways = " ".join(as_option("--drop-gene", name) for name in counters)
    return [
        f"{place}: what look like read counters or totals are scanned as genes: "
        f"{some(counters, 8)}. To leave them out, give {ways}."
    ]
