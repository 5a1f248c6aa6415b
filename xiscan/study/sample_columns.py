"""Whether a label belongs to donors, and not to the cells or samples that are scanned."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.io.factor import MISSING, Factor
from xiscan.io.vocabulary import plain
from xiscan.phrases import as_option
from xiscan.study.prepared import Study

_DONOR = (
    "donor|patient|pat|pt|subject|subj|individual|indiv|ind|participant|person|volunteer|case"
    "|mouse|mice|animal|rat|monkey|fish|embryo|plant|organoid|cellline|litter"
    "|sample|biosample|specimen|biopsy|library|replicate|rep"
)
# A finer label, such as a cell type within a lineage, has the same shape: only names tell.
_DONOR_COLUMN = re.compile(
    rf"(bcr|orig|original|bio|biological|cases)?({_DONOR})s?"
    r"(submitter)?(id|ids|identifier|name|no|nr|num|number|code|barcode|uuid|label)?"
    r"|origident|submitterid|pid"
)
_DONOR_VALUE = re.compile(rf"({_DONOR}|p|d)\d+")
_CELLS_TO_LOOK_AT = 20_000  # of the columns whose names say nothing; reading more would show


def donor_warnings(study: Study) -> Iterator[str]:
    if study.options.pool or study.options.paired:
        return
    labels = list(study.as_read.design.labels)
    for name, column in _donor_columns(study):
        for label in labels.copy():
            if counts := _samples_and_donors(label, column):
                labels.remove(label)
                yield (
                    f"{label.name} is constant within each {name}, so the {counts[0]:,} samples "
                    f"are only {counts[1]:,} independent ones, and the p-values are too small: "
                    f"genes that merely differ between donors will be hits. Give "
                    f"{as_option('--pool', name)}, on raw counts, to compare the donors."
                )
        if not labels:
            return


def _donor_columns(study: Study) -> Iterator[tuple[str, Factor]]:
    dataset = study.as_read
    names = dataset.other_names
    named = [name for name in names if _DONOR_COLUMN.fullmatch(plain(name))]
    # A donor may give several samples, so the coarser column comes first.
    yield from sorted(dataset.other_columns(named), key=lambda item: len(item[1].levels))
    if len(names) <= 10 and len(names) * dataset.matrix.n_samples <= _CELLS_TO_LOOK_AT:
        for name, column in dataset.other_columns([name for name in names if name not in named]):
            if all(_DONOR_VALUE.fullmatch(plain(level)) for level in column.levels):
                yield name, column


def _samples_and_donors(label: Label, column: Factor) -> tuple[int, int] | None:
    """If many samples repeat a donor, and nearly all belong to donors with one class."""
    used = (label.codes != UNUSED) & (column.codes != MISSING)
    donors, classes = column.codes[used], label.codes[used]
    sizes = np.bincount(donors)
    n, n_donors = len(donors), int(np.count_nonzero(sizes))
    if n_donors < 2 or n - n_donors < max(0.2 * int(label.class_sizes.sum()), 3):
        return None
    a_class = np.empty(len(sizes), classes.dtype)
    a_class[donors] = classes
    mixed = np.unique(donors[a_class[donors] != classes])
    return (n, n_donors) if sizes[mixed].sum() <= 0.1 * sizes[sizes > 1].sum() else None
