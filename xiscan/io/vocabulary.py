"""What the names of columns and the look of ids say about them."""

from __future__ import annotations

import re
from collections.abc import Sequence


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# All in the form that `plain` gives.
SYMBOL_COLUMNS = _words(
    "genename genenames genesymbol genesymbols symbol hugosymbol hgncsymbol mgisymbol "
    "externalgenename featurename prgenesymbol geneshortname"
)
GENE_ID_COLUMNS = SYMBOL_COLUMNS | _words(
    "gene genes geneid geneids idref probe probeid probeset probesetid feature featureid ensembl "
    "ensemblid ensemblgeneid ensgene entrez entrezid entrezgene entrezgeneid transcript "
    "transcriptid tx txid targetid trackingid mirna mirnaid compositeelementref locustag"
)
GENE_ANNOTATIONS = GENE_ID_COLUMNS | _words(
    "description genedescription chr chrom chromosome seqname seqnames start end stop strand "
    "length genelength effectivelength width biotype genebiotype genetype locus locusid cytoband "
    "gc gccontent startposition endposition chromosomename transcriptids refseq unigene gweight"
)
SAMPLE_ID_COLUMNS = _words(
    "sample samples sampleid sampleids samplename samplebarcode bcrsamplebarcode sampleidentifier "
    "barcode barcodes cell cellid cellbarcode obsnames geoaccession run"
)
ROW_ID_COLUMNS = _words("id name index rownames rowname unnamed0 indexlevel0") | {""}
PATIENT_ID_COLUMNS = _words(
    "patient patientid bcrpatientbarcode patientbarcode subject subjectid caseid submitterid"
)
ID_COLUMNS = SAMPLE_ID_COLUMNS | ROW_ID_COLUMNS | PATIENT_ID_COLUMNS

# Words in the name of a column that describes a sample. None is an approved human gene symbol.
_CLINICAL_WORDS = _words(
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
_COMMON_GENES = _words(
    "A1BG A2M AAAS ACTB B2M BCL2 BRCA1 CD4 CD8A EGFR ERBB2 ESR1 GAPDH KRAS MKI67 MYC PTEN TP53"
)


def plain(name: str) -> str:
    """Lower case, letters and digits only: 'Entrez_Gene_Id' is 'entrezgeneid'."""
    return re.sub(r"[\W_]+", "", name.lower())


def clinical_names(names: Sequence[str]) -> list[str]:
    """Those that read like a fact about a sample."""

    def words(text: str) -> list[str]:
        return text.lower().encode(errors="replace").translate(_TO_SPACES).decode().split()

    if _CLINICAL_WORDS.isdisjoint(words(" ".join(names))):  # the usual case, in one pass
        return []
    return [name for name in names if not _CLINICAL_WORDS.isdisjoint(words(name))]


def kind_of_ids(ids: Sequence[str]) -> str | None:
    """'samples' or 'genes' where well-known ids leave no doubt."""
    first = [name for name in ids[:200] if len(name) < 300]
    if 2 * sum(bool(_SAMPLE_ID.match(name)) for name in first) > len(first):
        return "samples"
    if 2 * sum(bool(_GENE_ID.match(name)) for name in first) > len(first):
        return "genes"
    return "genes" if len(_COMMON_GENES.intersection(map(str.upper, ids))) >= 2 else None
