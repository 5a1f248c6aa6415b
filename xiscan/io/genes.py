"""What a user should know about the gene ids. None of it changes an id or drops a gene."""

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
