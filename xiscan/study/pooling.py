"""Samples that belong together: the blocks of --paired, such as a patient's tumour and normal, and
the donors of --pool, whose cells' counts are summed within each class (pseudobulk)."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from hashlib import sha256
from typing import Any

import numpy as np

from xiscan.blocks import Block
from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.io.factor import Factor
from xiscan.io.labels.classes import as_label, cross
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.io.matrices.staging import Piece, StagedMatrix
from xiscan.io.workspace import Workspace
from xiscan.phrases import counted, some
from xiscan.study.comparison import LabelPlan, as_factor
from xiscan.study.depth import Depths
from xiscan.study.wrapped import (
    Groupings,
    Wrapped,
    describe_as,
    missing_values,
    small_runs,
    summable,
    values_of,
)


class PoolSums(StagedMatrix):
    """The pools of all labels and subsets, summed in one pass and kept in memory or on disk.

    A pool that several labels have is kept once. Where some cells of a pool lack a value, the
    others stand in for them.
    """

    def __init__(self, source: Matrix, read_as: str, workspace: Workspace) -> None:
        super().__init__(source.name, workspace)
        describe_as(self, source)
        self.sample_ids, self.n_samples = None, 0
        self.sparse, self.dtype, self.annotation_names = False, np.dtype(float), ()
        self.is_open = True  # to further pools, as nothing has been summed yet
        self._source, self._read_as = source, read_as
        self._columns: dict[bytes, int] = {}  # by a digest of the pool's members
        self._added: list[tuple[Label, list[int]]] = []  # labels, and which pools were new in each

    def add(self, pools: Label) -> np.ndarray:
        """Return the columns in which these pools' sums will be."""
        members = np.flatnonzero(pools.codes != UNUSED)
        members = members[np.argsort(pools.codes[members], kind="stable")]
        of_pools = np.split(members, pools.class_sizes.cumsum()[:-1])
        keys = [sha256(own.tobytes()).digest() for own in of_pools]
        if new := [at for at, key in enumerate(keys) if key not in self._columns]:
            self._added.append((pools, new))
        columns = [self._columns.setdefault(key, len(self._columns)) for key in keys]
        self.n_samples = len(self._columns)
        return np.array(columns)

    def selection(self) -> object:
        return "pooled", self._read_as, sha256(b"".join(self._columns)).hexdigest()

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        """Sum all genes, whichever are asked for, since the pools' totals will need them."""
        self.is_open = False
        super().prepare(0, len(self.gene_ids), progress)

    def pieces(self, start: int, stop: int) -> Iterator[Piece]:
        source, done = self._source, start
        groupings = Groupings([pools for pools, _ in self._added])
        sizes = np.concatenate([pools.class_sizes[new] for pools, new in self._added])

        def summed(block: Block) -> np.ndarray:
            of_labels = zip(groupings.sums(block), self._added, strict=True)
            return np.concatenate([sums[:, new] for sums, (_, new) in of_labels], axis=1)

        source.prepare(start, stop)
        blocks = (source.read(x.start, x.stop) for x in small_runs(source, range(start, stop)))
        for block in groupings.small_blocks(blocks):
            sums = summed(block)
            if (gaps := missing_values(block)) is not None:
                missing = summed(gaps)
                with np.errstate(invalid="ignore"):
                    sums = np.where(missing, np.rint(sums * sizes / (sizes - missing)), sums)
            yield Piece(done, 0, sums, (done + len(block) - start) / (stop - start))
            done += len(block)

    def __getstate__(self) -> dict[str, Any]:
        self.prepare(0, len(self.gene_ids))
        return {**super().__getstate__(), "_source": None, "_added": []}


class Pooled(Wrapped):
    """One label's pools, as columns of the sums that all labels share."""

    def __init__(self, sums: PoolSums, pools: Label) -> None:
        self._columns = sums.add(pools)
        super().__init__(sums)
        self.sample_ids, self.n_samples = pools.classes, len(pools.classes)

    def read(self, start: int, stop: int) -> Block:
        return values_of(self.source.read(start, stop)).take(self._columns, axis=1)


def pool_samples(comparison: LabelPlan) -> None:
    options, name = comparison.options, comparison.options.pool
    if name is None:
        return
    donors = comparison.complete_column(name, "--pool")
    pools = _large_pools(comparison, name, donors)
    label, used, depths = comparison.label, comparison.used, comparison.depths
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
            f"{counted(len(comparison.units.classes), 'donor')} in {name!r}, too few to tell "
            "a difference between the classes from one between donors. It needs more donors."
        )
    depths.require_counts("--pool")
    if depths.pool_sums is None or not depths.pool_sums.is_open:
        workspace = replace(comparison.workspace, memory=comparison.workspace.memory // 4)
        depths.pool_sums = PoolSums(comparison.matrix, repr(options), workspace)
    comparison.matrix = Pooled(depths.pool_sums, pools)
    comparison.sample_ids = pools.classes
    given = depths.given
    if given is not None:
        given = np.bincount(pools.codes[used], summable(given[used]))
    comparison.depths = Depths(comparison.matrix, given, depths.scale)
    # As a list, the codes give the digest that the work directories of 0.2.0 hold.
    digest = sha256(pools.codes.tobytes()).hexdigest()
    comparison.decisive.append(digest if options.by else pools.codes.tolist())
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


def _large_pools(comparison: LabelPlan, name: str, donors: Factor) -> Label:
    """Return each cell's pool, once the cells of pools under --min-cells are dropped."""
    least, label = comparison.options.min_cells, comparison.label
    pools = as_label(name, cross([donors, as_factor(label)]), comparison.used)
    small = {pools.classes[at]: int(n) for at, n in enumerate(pools.class_sizes) if n < least}
    if not small:
        return pools
    in_small = (pools.class_sizes < least)[pools.codes] & comparison.used
    if len(np.unique(label.codes[comparison.used & ~in_small])) < 2:
        raise XiscanError(
            f"Fewer than two classes of {label.name!r} have a {name} with {least:,} cells or more. "
            "Give a smaller --min-cells."
        )
    comparison.drop(in_small, f"its {name} has under {least:,} cells of its class (--min-cells)")
    comparison.facts["small_pools"] = small
    comparison.notes.append(
        f"For {label.name}, --min-cells leaves out {counted(len(small), 'sum')} of fewer than "
        f"{least:,} cells: {some(small)}."
    )
    return as_label(name, as_factor(pools), comparison.used)


def pair_samples(comparison: LabelPlan) -> None:
    name = comparison.options.paired
    if name is None:
        return
    blocks = as_label(name, comparison.complete_column(name, "--paired"), comparison.used)
    if len(blocks.classes) == 1:
        raise XiscanError(
            f"--paired: every sample has the same {name!r}. Give the column that tells the pairs "
            "apart, such as the patient."
        )
    pair_within(comparison, blocks)
    comparison.units = as_label(name, comparison.columns[name], comparison.used)


def pair_within(comparison: LabelPlan, blocks: Label) -> None:
    """A block of one class is dropped: with its mean taken off, it would only dilute the ranks."""
    comparison.split_strata(blocks)
    assert comparison.strata is not None
    name, alone = comparison.strata.name, comparison.alone_in(comparison.strata)
    if alone.sum() == comparison.used.sum():
        raise XiscanError(
            f"--paired: no {name} has more than one class of {comparison.label.name!r}, so there "
            "are no pairs. For several samples or cells from each donor, give --pool instead."
        )
    comparison.drop(alone, f"no sample of another class has its {name}")
    comparison.paired = True
    sizes = comparison.class_counts(comparison.strata).sum(axis=1)
    sizes = sizes[sizes > 0]
    span = f"{sizes.min():,}" + f" to {sizes.max():,}" * bool(sizes.max() > sizes.min())
    comparison.facts["paired"] = {"by": name, "blocks": len(sizes)}
    comparison.notes.append(
        f"For {comparison.label.name}, samples are compared within each {name}: "
        f"{counted(len(sizes), 'block')} of {span} samples."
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
