"""What the other columns about the samples seem to be: donors, pairs, cell types or batches.

The functions named `*_columns` return facts, from which `xiscan analyse` chooses options. Those
named `*_warnings` and `*_notes` word the same facts for a scan that was given none.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import chdtrc

from xiscan.design import UNUSED, Label
from xiscan.io.dataset import Dataset
from xiscan.io.factor import MISSING, Factor
from xiscan.io.vocabulary import plain
from xiscan.phrases import as_option, listed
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
_CELL_TYPE_COLUMN = re.compile(
    r".*(celltype|cellclass|celllabel|cellontology|annotation|predictedlabel).*"
    r"|ct|subclass|lineage|(sub)?pop(ulation)?|bulklabels|majorityvoting|(active)?ident"
)
_CLUSTER_COLUMN = re.compile(
    r".*(leiden|louvain|snnres|kmeans|graphclust|phenograph).*|(seurat|cell)?cluster(s|id|ing)?\d*"
)
_BATCH_COLUMN = re.compile(
    r".*batch.*|(seq|sequencing)?(run|lane|flowcell|plate|chip|slide|site|cent(er|re)|platform"
    r"|chemistry|kit|date|cohort|study|dataset|experiment)(id|name|no|num|number)?"
)
_NEARLY_ALL = 0.9


@dataclass(frozen=True)
class Grouping:
    """How a column groups the samples that have both a value in it and a class of the label."""

    name: str
    column: Factor
    counts: np.ndarray  # groups × classes, without the groups that have no such sample

    @classmethod
    def of(cls, name: str, column: Factor, label: Label) -> Grouping:
        used, n_classes = (label.codes != UNUSED) & (column.codes != MISSING), len(label.classes)
        groups, places = np.unique(column.codes[used], return_inverse=True)
        counts = np.bincount(places * n_classes + label.codes[used], None, len(groups) * n_classes)
        return cls(name, column, counts.reshape(-1, n_classes))

    @property
    def n_samples(self) -> int:
        return int(self.counts.sum())

    @property
    def n_groups(self) -> int:
        return len(self.counts)

    @property
    def label_is_constant(self) -> bool:
        """Whether nearly all samples that share a group are in groups of one class."""
        sizes, is_mixed = self.counts.sum(axis=1), np.count_nonzero(self.counts, axis=1) > 1
        return bool(sizes[is_mixed].sum() <= (1 - _NEARLY_ALL) * sizes[sizes > 1].sum())

    @property
    def n_in_complete_blocks(self) -> int:
        """The samples of groups that have exactly one of each class."""
        return int(self.counts[(self.counts == 1).all(axis=1)].sum())

    @property
    def association_p(self) -> float:
        """The p-value of Pearson's test of independence of the groups and the classes."""
        counts = self.counts[:, self.counts.any(axis=0)]
        if min(counts.shape) < 2:
            return 1.0
        expected = np.outer(counts.sum(axis=1), counts.sum(axis=0)) / counts.sum()
        freedom = (counts.shape[0] - 1) * (counts.shape[1] - 1)
        return float(chdtrc(freedom, (np.square(counts - expected) / expected).sum()))


def donor_columns(dataset: Dataset, label: Label) -> list[Grouping]:
    """Return the columns that look like donors and that many samples repeat, coarsest first."""
    found = (Grouping.of(name, column, label) for name, column in _named_as_donors(dataset))
    return [donors for donors in found if _are_repeated(donors, label)]


def pair_columns(dataset: Dataset, label: Label) -> list[Grouping]:
    """Return the columns, of any name, that put half the samples or more in complete blocks.

    In a complete block each class has one sample. Nearly no group may have a class twice.
    """
    n_samples, found = int(label.class_sizes.sum()), []
    if n_samples > _CELLS_TO_LOOK_AT:
        return []
    for name, column in dataset.other_columns():
        blocks = Grouping.of(name, column, label)
        in_blocks, n_single = blocks.n_in_complete_blocks, int((blocks.counts == 1).sum())
        is_enough = in_blocks >= max(n_samples / 2, 2 * len(label.classes))
        if is_enough and n_single >= _NEARLY_ALL * blocks.n_samples:
            found.append(blocks)
    return found


def cell_type_columns(dataset: Dataset, label: Label) -> list[Grouping]:
    """Return the columns of cell types or clusters, of which the label's samples have several.

    Named types come before clusters, and coarse before fine. A column that only divides the label's
    classes is left out.
    """
    names = [name for name in dataset.other_names if names_cell_types(name)]
    found = [Grouping.of(name, column, label) for name, column in dataset.other_columns(names)]
    found = [x for x in found if 1 < x.n_groups <= x.n_samples / 10 and not x.label_is_constant]
    return sorted(found, key=lambda types: (names_clusters(types.name), types.n_groups))


def batch_columns(dataset: Dataset, label: Label) -> list[Grouping]:
    """Return the columns named like batches that have several, whether or not they go with it."""
    names = [name for name in dataset.other_names if _BATCH_COLUMN.fullmatch(plain(name))]
    found = (Grouping.of(name, column, label) for name, column in dataset.other_columns(names))
    return [batches for batches in found if 1 < batches.n_groups <= batches.n_samples / 2]


def names_clusters(name: str) -> bool:
    return bool(_CLUSTER_COLUMN.fullmatch(plain(name)))


def names_cell_types(name: str) -> bool:
    """Whether a column of this name holds cell types or clusters."""
    return names_clusters(name) or bool(_CELL_TYPE_COLUMN.fullmatch(plain(name)))


def donor_warnings(study: Study) -> Iterator[str]:
    if study.options.pool or study.options.paired:
        return
    labels = list(study.as_read.design.labels)
    for name, column in _named_as_donors(study.as_read):
        for label in labels.copy():
            donors = Grouping.of(name, column, label)
            if _are_repeated(donors, label) and donors.label_is_constant:
                labels.remove(label)
                yield (
                    f"{label.name} is constant within each {name}, so the {donors.n_samples:,} "
                    f"samples are only {donors.n_groups:,} independent ones, and the p-values are "
                    "too small: genes that merely differ between donors will be hits. Give "
                    f"{as_option('--pool', name)}, on raw counts, to compare the donors."
                )
        if not labels:
            return


def mixed_type_warnings(study: Study) -> Iterator[str]:
    """Yield one warning if --pool sums cells of several types, which the user did not choose."""
    options, dataset = study.options, study.as_read
    chosen = [options.by or "", *options.kept_values]
    if options.pool is None or any(map(names_cell_types, chosen)):
        return
    donors = dataset.columns[options.pool]
    parts = [donors] if options.by is None else [donors, dataset.columns[options.by]]
    for label in dataset.design.labels:
        for types in [] if names_cell_types(label.name) else cell_type_columns(dataset, label):
            if _share_mixed(types.column, parts, label) > 1 - _NEARLY_ALL:
                by, keep = as_option("--by", types.name), as_option("--keep", f"{types.name}=VALUE")
                instead = ", in place of these subsets" if options.by else ""
                yield (
                    f"--pool sums cells of {types.n_groups:,} kinds of {types.name}, so a gene is "
                    f"a hit if the classes of {label.name} merely differ in their mix of those. "
                    f"To compare each kind on its own{instead}, give {by}. "
                    f"For one kind, give {keep}."
                )
                return


def clustering_notes(study: Study) -> Iterator[str]:
    """Yield one note if any label is named like a clustering."""
    if names := [label.name for label in study.design.labels if names_clusters(label.name)]:
        yield (
            f"If the clusters in {listed(names)} were found in these same values, the p-values "
            "rank the genes, but do not show that the clusters are real: any split of one "
            "population has markers. The manual's page on single cells shows how to test them."
        )


def _share_mixed(types: Factor, parts: list[Factor], label: Label) -> float:
    """Return the share of cells whose pool, given by `parts` and the label, has several types."""
    codes = np.array([label.codes, *(part.codes for part in parts), types.codes], np.int64)
    codes = codes[:, (codes >= 0).all(axis=0)]
    if not codes.size:
        return 0.0
    sizes = codes.max(axis=1) + 1
    cells, counts = np.unique(np.ravel_multi_index(tuple(codes), sizes), return_counts=True)
    _, pools, n_types = np.unique(cells // sizes[-1], return_inverse=True, return_counts=True)
    return float(counts[n_types[pools] > 1].sum() / counts.sum())


def _named_as_donors(dataset: Dataset) -> Iterator[tuple[str, Factor]]:
    names = dataset.other_names
    named = [name for name in names if _DONOR_COLUMN.fullmatch(plain(name))]
    # A donor may give several samples, so the coarser column comes first.
    yield from sorted(dataset.other_columns(named), key=lambda item: len(item[1].levels))
    if len(names) <= 10 and len(names) * dataset.matrix.n_samples <= _CELLS_TO_LOOK_AT:
        for name, column in dataset.other_columns([name for name in names if name not in named]):
            if all(_DONOR_VALUE.fullmatch(plain(level)) for level in column.levels):
                yield name, column


def _are_repeated(donors: Grouping, label: Label) -> bool:
    """Whether there are several donors, and many samples repeat one."""
    repeats = donors.n_samples - donors.n_groups
    return donors.n_groups >= 2 and repeats >= max(0.2 * int(label.class_sizes.sum()), 3)
