"""--pool: one sample for each donor and class, the sum of its cells' counts (pseudobulk)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor
from xiscan.io.labels.classes import as_label, cross
from xiscan.io.matrices.base import Matrix
from xiscan.io.matrices.pieces import Piece
from xiscan.io.matrices.staging import StagedMatrix
from xiscan.io.workspace import Workspace
from xiscan.phrases import counted
from xiscan.scoring.cautions import USEFUL_P, least_p
from xiscan.study.comparison import LabelPlan, as_factor
from xiscan.study.depth import Depths
from xiscan.study.pairs import pair_within
from xiscan.study.wrapped import (
    VALUES_AT_ONCE,
    describe_as,
    missing_by_group,
    small_runs,
    summable,
    sums_by_group,
)

_COUNT_MODELS = "A tool that models counts, such as DESeq2 or edgeR, can do more with so few."


class Pooled(StagedMatrix):
    """The sums are made in one pass, and kept in memory or on disk as a parsed file's values are.

    Where some cells of a pool lack a value, the others stand in for them.
    """

    def __init__(self, source: Matrix, pools: Label, read_as: str, workspace: Workspace) -> None:
        super().__init__(source.name, workspace)
        describe_as(self, source)
        self.sample_ids, self.n_samples = pools.classes, len(pools.classes)
        self.sparse, self.dtype, self.annotation_names = False, np.dtype(float), ()
        self._source, self._pools, self._read_as = source, pools, read_as

    def selection(self) -> object:
        return "pooled", self._read_as, sha256(self._pools.codes.tobytes()).hexdigest()

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        source, codes, sizes = self._source, self._pools.codes, self._pools.class_sizes
        source.prepare(start, stop)
        step, ones = max(VALUES_AT_ONCE // self.n_samples, 1), np.ones(len(codes))
        for first in range(start, stop, step):
            for genes in small_runs(source, range(first, min(first + step, stop))):
                block = source.read(genes.start, genes.stop)
                sums = sums_by_group(block, codes, len(sizes))
                if np.any(missing := missing_by_group(block, codes, len(sizes), ones)):
                    with np.errstate(invalid="ignore"):
                        sums = np.where(missing, np.rint(sums * sizes / (sizes - missing)), sums)
                yield Piece(genes.start, 0, sums, (genes.stop - start) / (stop - start))

    def __getstate__(self) -> dict[str, Any]:
        self.prepare(0, len(self.gene_ids))
        return {**super().__getstate__(), "_source": None}


def pool_samples(comparison: LabelPlan) -> None:
    options, name = comparison.options, comparison.options.pool
    if name is None:
        return
    donors = comparison.complete_column(name, "--pool")
    label, used, depths = comparison.label, comparison.used, comparison.depths
    pools = as_label(name, cross([donors, as_factor(label)]), used)
    a_member = np.empty(len(pools.classes), np.intp)
    a_member[pools.codes[used]] = np.flatnonzero(used)

    def of_pools(column: Factor, column_name: str) -> Factor:
        if (column.codes[a_member][pools.codes] != column.codes)[used].any():
            raise XiscanError(
                f"--pool sums the samples of each {name} and class, and those differ in "
                f"{column_name!r}. Scan one of its values at a time, with --keep "
                f"{column_name}=VALUE, or leave it out."
            )
        return column.take(a_member)

    everyone = np.ones(len(a_member), bool)
    comparison.label = as_label(label.name, as_factor(label).take(a_member), everyone)
    if strata := comparison.strata:
        comparison.strata = as_label(
            strata.name, of_pools(as_factor(strata), strata.name), everyone
        )
    comparison.columns = {key: of_pools(column, key) for key, column in comparison.columns.items()}
    comparison.units = as_label(name, comparison.columns[name], everyone)
    if len(comparison.units.classes) < 2 or len(a_member) < 3:
        raise XiscanError(
            f"--pool leaves {counted(len(a_member), 'sample')} from "
            f"{counted(len(comparison.units.classes), 'donor')} in {name!r}, too few for a rank "
            f"test. {_COUNT_MODELS}"
        )
    depths.require_counts("--pool")
    workspace = replace(comparison.workspace, memory=comparison.workspace.memory // 4)
    comparison.matrix = Pooled(comparison.matrix, pools, repr(options), workspace)
    comparison.sample_ids = pools.classes
    given = depths.given
    if given is not None:
        given = np.bincount(pools.codes[used], summable(given[used]))
    comparison.depths = Depths(comparison.matrix, given, depths.scale)
    comparison.decisive.append(pools.codes.tolist())
    sizes = pools.class_sizes
    comparison.facts["pooled"] = {
        "by": name,
        "donors": len(comparison.units.classes),
        "sizes": dict(zip(pools.classes, sizes.tolist(), strict=True)),
    }
    span = " to ".join(f"{size:,}" for size in sorted({sizes.min(), sizes.max()}))
    comparison.notes.append(
        f"For {label.name}, {used.sum():,} samples are pooled into {len(sizes):,}, one for each "
        f"{name} and class, of {span} each."
    )


def pair_donors(comparison: LabelPlan) -> None:
    """Donors with several classes are blocks. The others share one, and meet each other there."""
    donors = comparison.units
    if comparison.options.pool is None or donors is None:
        return
    alone = comparison.alone_in(donors)
    if not comparison.paired and (comparison.used & ~alone).any():
        shared = Factor([*donors.classes, ""], np.where(alone, len(donors.classes), donors.codes))
        pair_within(comparison, as_label(donors.name, shared, comparison.used))
        if singles := int((alone & comparison.used).sum()):
            comparison.notes[-1] += f" One is of the {singles:,} that have a single class."
    together = Label("", ("",), np.where(comparison.used, 0, UNUSED))
    if (least := least_p(comparison.class_counts(comparison.strata or together))) > USEFUL_P:
        comparison.warnings.append(
            f"{counted(len(donors.classes), 'donor')} are too few for a rank test of "
            f"{comparison.label.name}: no p-value can be below {least:.2g}. {_COUNT_MODELS}"
        )
