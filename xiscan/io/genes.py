"""What a user should know about the gene ids. None of it changes an id or drops a gene."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence

from xiscan.io.phrases import counted, some

# Excel reads MARCH1, SEPT2, OCT4, DEC1 and a few more as dates.
_MONTH = "(?:Feb|Mar|Mär|Mrz|Apr|Sep|Sept|Oct|Okt|Nov|Dec|Dez)"
_DATE = re.compile(
    rf"\n(\d\d?[-. /]+{_MONTH}(?:-\d+)?|\d\d?[/.]\d\d?[/.]\d{{4}}|\d{{4}}-\d\d-\d\d[ T:0]*"
    rf"|{_MONTH}-(?:0\d|1[0-5]))(?=\n)",
    re.IGNORECASE,
)
_COUNTERS = frozenset(
    {"__no_feature", "__ambiguous", "__too_low_aQual", "__not_aligned", "__alignment_not_unique"}
    | {"N_unmapped", "N_multimapping", "N_noFeature", "N_ambiguous", "Total", "TOTAL", "Sum"}
)


def gene_warnings(ids: Sequence[str], names: Sequence[str] | None, place: str) -> list[str]:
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
    if counters := sorted(_COUNTERS & distinct):
        warnings.append(
            f"{place}: what look like totals are scanned as genes: {some(counters, 8)}."
        )
    return warnings
