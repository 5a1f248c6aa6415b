"""Measure each sample's sequencing depth: totals, size factors, and sums by class.

All labels and subsets share one `Depths`. Each first says what it will need (`expect`), and the
first that asks for its result has those of all worked out in the same pass over the matrix.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import fdtrc

from xiscan.blocks import Block, SparseBlock
from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix
from xiscan.io.vocabulary import plain
from xiscan.phrases import as_option
from xiscan.study.scale import CountScale, as_counts, sampled_scale, scale_of
from xiscan.study.wrapped import (
    EveryGene,
    GeneSample,
    Groupings,
    at_genes,
    at_samples,
    dense_pieces,
    missing_values,
    summable,
    sums_by_group,
    sums_by_sample,
    take_genes,
    values_of,
    with_values,
)

if TYPE_CHECKING:
    from xiscan.study.pooling import PoolSums

_LOW_COUNT = 10
_SHARE_RARE = 0.1  # with fewer genes that are often zero, detection says nothing of depth
_FEWEST_FULL, _SHARE_FULL = 20, 0.2  # genes without a zero, for a median of ratios
_MOST_HELD = 2_000_000  # values of such genes
_APART = 4  # standard deviations between classes that barely overlap
_GRAIN = 2.0**30  # logarithms are summed as whole numbers, so that sample order changes nothing
_MOST_SUMS = 1_000_000  # genes × classes, of one label


class Depths:
    """Each figure is worked out when it is first asked for, once for all labels."""

    def __init__(self, matrix: Matrix, given: np.ndarray | None, scale: CountScale | None = None):
        self.matrix, self.given, self._known_scale = matrix, given, scale
        self.pool_sums: PoolSums | None = None
        self.recorded_factors: dict[bytes, dict[str, float]] = {}  # one for each set of samples
        self._size_factors: dict[bytes, tuple[np.ndarray, int] | None] = {}

    @cached_property
    def estimate(self) -> DepthEstimate:
        return DepthEstimate(self.matrix, self._known_scale)

    @cached_property
    def scale(self) -> CountScale:
        return self._known_scale or scale_of(EveryGene(self.matrix))

    @cached_property
    def of_matrix(self) -> np.ndarray | None:
        """The total count or, for scaled values, a number in proportion to it. NaN if unclear."""
        if self.scale.is_summable or self.scale.is_unscaled:
            totals = map(sums_by_sample, _as_counts(self.matrix, self.scale))
            return sum(totals, np.zeros(self.matrix.n_samples))
        one_count, is_usable = self.scale.one_count, self.scale.is_exact and self.scale.is_finite
        return 1 / one_count if one_count is not None and is_usable else None

    @cached_property
    def class_sums(self) -> ClassSums:
        """Of the whole matrix as counts. Only for a scale that `has_counts`."""
        return ClassSums(partial(_as_counts, self.matrix, self.scale), len(self.matrix.gene_ids))

    def expect_size_factors(self, used: np.ndarray) -> None:
        self._size_factors.setdefault(used.tobytes(), None)

    def size_factors(self, used: np.ndarray, memory: int) -> tuple[np.ndarray, int]:
        """Return a factor for each sample in the mask, else NaN; and how many genes gave them."""
        self.expect_size_factors(used)
        if waiting := [key for key, found in self._size_factors.items() if found is None]:
            masks = [np.frombuffer(key, bool) for key in waiting]
            found = _median_ratio_factors(self.matrix, masks, memory)
            self._size_factors.update(zip(waiting, found, strict=True))
        own = self._size_factors[used.tobytes()]
        assert own is not None
        return own

    def require_counts(self, option: str, whole: bool = False) -> None:
        scale = self.scale
        if scale.is_summable and (scale.values.is_whole or not whole):
            return
        remedy = "Give the matrix of raw counts."
        if layer := layer_of_counts(self.matrix):
            remedy = f"Give {as_option('--layer', layer)}."
        elif scale.is_counts:
            remedy = "Round them to whole numbers first."
        elif not scale.is_finite:
            remedy = "Correct it, or leave it empty."
        elif others := self.matrix.other_layers:
            remedy += f" They may be in {as_option('--layer', others[0])}."
        elif scale.kind == "linear":
            remedy += " If these are estimated counts, round them first."
        raise XiscanError(
            f"{option} needs {'whole ' * scale.is_counts}counts, and {self.matrix.name} holds "
            f"{scale.description}. {remedy}"
        )


def layer_of_counts(matrix: Matrix) -> str | None:
    """Return the other layer that holds raw counts, if the format or the layer's name says so."""
    if matrix.layer_of_counts not in (None, matrix.layer):
        return matrix.layer_of_counts
    names = ("counts", "count", "rawcounts", "umi", "umis")
    return next((x for x in matrix.other_layers if plain(x.split("/")[-1]) in names), None)


def _as_counts(matrix: Matrix, scale: CountScale) -> Iterator[Block]:
    return (as_counts(block, scale) for block in EveryGene(matrix))


class ClassSums:
    """Each gene's counts by class, for all the labels that were expected, in one pass."""

    def __init__(self, blocks: Callable[[], Iterable[Block]], n_genes: int) -> None:
        self._blocks, self._n_genes = blocks, n_genes
        self._waiting: dict[int, tuple[Label, np.ndarray]] = {}
        self._ready: dict[int, tuple[Label, np.ndarray, np.ndarray]] = {}

    def expect(self, label: Label, depth: np.ndarray) -> None:
        if id(label) not in self._ready:
            self._waiting[id(label)] = label, depth

    def take(self, label: Label, depth: np.ndarray, memory: int) -> tuple[np.ndarray, np.ndarray]:
        """Return genes × classes: the counts, and the depth of the samples that have a value.

        The depths are in units of their median. Of very many genes × classes, only every so many
        genes are summed. There are several passes if all labels' sums do not fit in `memory`.
        """
        if id(label) not in self._ready:
            self._waiting.pop(id(label), None)
            batch = [(label, depth)]
            while self._waiting and memory > 0:
                batch.append(self._waiting.pop(next(iter(self._waiting))))
                memory -= 16 * min(self._n_genes * len(batch[-1][0].classes), _MOST_SUMS)
            self._sum(batch)
        return self._ready.pop(id(label))[1:]

    def _sum(self, batch: list[tuple[Label, np.ndarray]]) -> None:
        groupings, done = Groupings([label for label, _ in batch]), 0
        whole = [
            np.bincount(label.codes - UNUSED, _relative(label, depth))[1:] for label, depth in batch
        ]
        parts: list[list[np.ndarray]] = [[] for _ in batch]
        for block in groupings.small_blocks(self._blocks()):
            missing = missing_values(block)
            for at, sums in enumerate(groupings.sums(block)):
                label, depth = batch[at]
                present = np.broadcast_to(whole[at], sums.shape)
                if missing is not None:
                    weights = values_of(missing) * at_samples(missing, _relative(label, depth))
                    lacking = with_values(missing, weights)
                    present = present - sums_by_group(lacking, label.codes, len(label.classes))
                stride = math.ceil(self._n_genes * len(label.classes) / _MOST_SUMS)
                taken = slice(-done % stride, None, stride)
                parts[at].append(np.stack([sums[taken], present[taken]]))
            done += len(block)
        for label, _ in batch:
            counts, exposure = np.concatenate(parts.pop(0), axis=1)
            self._ready[id(label)] = label, counts, exposure


def _relative(label: Label, depth: np.ndarray) -> np.ndarray:
    used = label.codes != UNUSED
    return summable(np.where(used, depth / np.median(depth[used]), 0))


@dataclass(frozen=True)
class DepthProfile:
    """A number for each sample, NaN where there is none, that rises with its depth."""

    values: np.ndarray
    basis: str  # "column", "counts", "steps" of scaled values, or genes "detected"
    share_low: float = 1.0  # of the genes that were seen, those with low counts
    noise: float = 0.0  # the variance of the logarithms that sampling the genes adds
    is_bulk: bool = False  # many genes are non-zero in every sample


@dataclass(frozen=True)
class Difference:
    """Between the depths of a label's classes."""

    deepest: int
    shallowest: int
    ratio: float
    p_value: float
    barely_overlap: bool
    variance: float  # of all samples' log depths within their strata, whatever their class
    strength: float  # √Σ n (a class's mean log depth − that of all)², which grows as a z-score does


def depth_difference(depth: np.ndarray, label: Label, strata: Label | None) -> Difference | None:
    """Compare the classes' depths by an analysis of variance of their logarithms, within strata."""
    known = (label.codes != UNUSED) & np.isfinite(depth)
    depth, classes = depth[known], label.codes[known].astype(np.intp)
    sizes = np.bincount(classes, minlength=len(label.classes))
    n_classes, n_strata = int(np.count_nonzero(sizes)), 1
    if n_classes < 2 or not depth.any():
        return None
    logarithms = np.log(depth + depth.mean() / 20)
    if strata is not None:
        stratum = strata.codes[known]
        members = np.bincount(stratum)
        n_strata, members = int(np.count_nonzero(members)), np.maximum(members, 1)
        logarithms -= (np.bincount(stratum, logarithms) / members)[stratum]
        usual = (np.bincount(stratum, depth) / members)[stratum]
        depth = np.divide(depth, usual, out=np.ones_like(depth), where=usual > 0)
    logarithms -= logarithms.mean()
    levels, means = (
        np.bincount(classes, x, len(sizes)) / np.maximum(sizes, 1) for x in (logarithms, depth)
    )
    freedom = len(depth) - n_strata - n_classes + 1
    if freedom < 1:
        return None
    within = max(float(np.square(logarithms - levels[classes]).sum()) / freedom, 1e-12)
    between = float((sizes * levels**2).sum()) / (n_classes - 1)
    # A class of a few samples would head the list by chance.
    large = np.flatnonzero(sizes >= min(5, np.sort(sizes)[-2]))
    deepest, shallowest = large[means[large].argmax()], large[means[large].argmin()]
    return Difference(
        int(deepest),
        int(shallowest),
        float(means[deepest] / max(means[shallowest], means[deepest] / 1000, 1e-300)),
        float(fdtrc(n_classes - 1, freedom, between / within)),
        bool(np.diff(np.sort(levels[large])).max() > _APART * math.sqrt(within)),
        float(np.square(logarithms).sum()) / (len(depth) - n_strata),
        math.sqrt(between * (n_classes - 1)),
    )


class DepthEstimate:
    """Each sample's depth from a sample of the genes, which is quick enough to do unasked."""

    def __init__(self, matrix: Matrix, scale: CountScale | None) -> None:
        # The scale is known of pools, which each label has its own of, and which are quickly read.
        self._n_samples, self._genes = matrix.n_samples, GeneSample(matrix, hold=scale is None)
        self.scale = scale or sampled_scale(matrix, self._genes)
        self._is_counts = self.scale.is_counts or self.scale.is_unscaled
        self._countable = partial(_countable, self._genes, self.scale)
        self.class_sums = ClassSums(self._countable, self._genes.n_genes)

    @cached_property
    def profile(self) -> DepthProfile | None:
        """None for values that show no depth, such as calls, intensities or a microarray's."""
        if self.scale.one_count is not None and not self._is_counts:
            return DepthProfile(1 / self.scale.one_count, "steps")
        if not self._is_counts and (self.scale.is_summable or self.scale.smallest != 0):
            return None
        sums, means = zip(*map(self._weighted_sums, self._countable()), strict=True)
        depth, seen = np.sum(sums, axis=0), np.concatenate(means)
        seen = seen[seen > 0]
        if not len(seen):
            return None
        if not self._is_counts:
            is_telling = np.mean(seen < 0.95) >= _SHARE_RARE and self._is_sequenced(depth)
            return DepthProfile(depth, "detected") if is_telling else None
        share_low, full = float(np.mean(seen < _LOW_COUNT)), self._full_genes()
        if len(full) >= max(_FEWEST_FULL, min(_SHARE_FULL * len(seen), 100)):
            return _median_ratio_profile(full, share_low)
        poisson = np.minimum(seen, 1 / seen).sum() / np.minimum(seen, 1).sum() ** 2
        return DepthProfile(depth, "counts", share_low, 2 * float(poisson))

    def _full_genes(self) -> np.ndarray:
        """Return the log ratios of the first sampled genes that have no zero or missing value."""
        samples, most = np.arange(self._n_samples), _MOST_HELD // self._n_samples
        found = np.empty((0, self._n_samples))
        for block in _dense_candidates(self._countable(), [samples]):
            ratios = _log_ratios(block, samples)
            found = np.concatenate([found, ratios[~np.isnan(ratios).any(axis=1)]])[:most]
        return found

    def _is_sequenced(self, detected: np.ndarray) -> bool:
        """Whether values such as TPM behave as scaled counts do, though they show no steps.

        A deeper sample detects more genes, and one count is worth less in it, so its rare genes
        have smaller values. Among intensities or drug responses, more signal means larger ones.
        """
        if self.scale.values.are_far_from_zero:
            return False
        sums, counts = np.zeros((2, self._n_samples))
        for values in dense_pieces(self._genes):
            rare = values[np.mean(values == 0, axis=1) > 0.2]
            ratios = _log_ratios(np.where(rare > 0, rare, np.nan), np.arange(self._n_samples))
            sums, counts = sums + sums_by_sample(ratios), counts + (~np.isnan(ratios)).sum(0)
        level, detected = sums[counts > 0] / counts[counts > 0], detected[counts > 0]
        if len(level) < 3 or not (np.ptp(level) and np.ptp(detected)):
            return False
        return bool(np.corrcoef(level, detected)[0, 1] < -0.3)

    def _weighted_sums(self, block: Block) -> tuple[np.ndarray, np.ndarray]:
        """Each sample's sum, in which no gene weighs more than one count; and each gene's mean."""
        values, n_samples = values_of(block), self._n_samples
        if values.dtype.kind == "f" and np.isnan(values.sum()):
            values = np.nan_to_num(values)
        if isinstance(block, SparseBlock):
            means = np.diff(np.append(0, values.cumsum(dtype=float))[block[:].offsets]) / n_samples
        else:
            means = values.mean(axis=1, dtype=float)
        weights = 1 / np.maximum(means, 1) if self._is_counts else (means < 1).astype(float)
        if isinstance(block, SparseBlock):
            weighted = values * at_genes(block, weights)
            return np.bincount(block[:].samples, weighted, n_samples), means
        return np.einsum("g,gs->s", weights, values), means


def _countable(genes: GeneSample, scale: CountScale) -> Iterator[Block]:
    """Yield the sampled genes as counts or, if they cannot be summed, as 1 where detected."""
    for block in genes:
        if scale.is_summable or scale.is_unscaled:
            yield as_counts(block, scale)
        else:
            yield with_values(block, (values_of(block) > 0).astype(np.uint8))


def _median_ratio_profile(ratios: np.ndarray, share_low: float) -> DepthProfile:
    levels = np.median(ratios, axis=0)
    spread = 1.48 * float(np.median(np.abs(ratios - levels)))
    return DepthProfile(
        np.exp(levels), "counts", share_low, (1.25 * spread) ** 2 / len(ratios), is_bulk=True
    )


def _median_ratio_factors(
    matrix: Matrix, masks: list[np.ndarray], memory: int
) -> list[tuple[np.ndarray, int]]:
    """Work out DESeq2's size factors (Anders and Huber 2010) within each set of samples.

    They come from the genes without a zero. A missing value only leaves that gene out of that
    sample. One pass counts those genes, and each further pass fills `memory` with their ratios.
    """
    sets = [np.flatnonzero(mask) for mask in masks]
    n_genes = np.zeros(len(sets), int)
    for block in _dense_candidates(EveryGene(matrix), sets):
        n_genes += [len(_full_rows(block, samples)) for samples in sets]
    found = [(np.full(matrix.n_samples, np.nan), int(n)) for n in n_genes]
    passes: list[list[tuple[int, slice]]] = []
    free = 0
    for at, (_, n) in enumerate(found):
        at_once = max(memory // (8 * max(n, 1)), 1)
        for first in range(0, len(sets[at]) if n else 0, at_once):
            needed = 8 * n * min(at_once, len(sets[at]) - first)
            if needed > free:
                passes.append([])
                free = memory
            passes[-1].append((at, slice(first, first + at_once)))
            free -= needed
    for shares in passes:
        held = [np.empty((len(sets[at][some]), found[at][1])) for at, some in shares]
        done = [0] * len(shares)
        for block in _dense_candidates(EveryGene(matrix), sets):
            for place, (at, some) in enumerate(shares):
                ratios = _log_ratios(block, sets[at])
                held[place][:, done[place] : done[place] + len(ratios)] = ratios[:, some].T
                done[place] += len(ratios)
        for at, some in shares:
            for sample, own in zip(sets[at][some], held.pop(0), strict=True):
                if len(present := own[~np.isnan(own)]):
                    found[at][0][sample] = np.exp(np.median(present))
    return found


def _dense_candidates(blocks: Iterable[Block], sets: list[np.ndarray]) -> Iterator[np.ndarray]:
    """Yield small dense blocks with every gene that has no zero in one of these sets of samples."""
    for block in blocks:
        if not isinstance(block, SparseBlock):
            yield block
            continue
        block = take_genes(block, np.flatnonzero(np.diff(block.offsets) >= min(map(len, sets))))[:]
        assert isinstance(block, SparseBlock)
        is_full = np.zeros(len(block), bool)
        for samples in sets if len(block) else ():
            is_inside = np.bincount(samples, minlength=block.n_samples).astype(bool)
            stored = np.append(0, is_inside[block.samples].cumsum())
            is_full |= np.diff(stored[block.offsets]) == len(samples)
        yield from dense_pieces([take_genes(block, np.flatnonzero(is_full))])


def _full_rows(block: np.ndarray, samples: np.ndarray) -> np.ndarray:
    counts = block[:, samples]
    return counts[(counts != 0).all(axis=1) & (counts > 0).any(axis=1)]


def _log_ratios(block: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """Return the log of each count over its gene's geometric mean, for genes without a zero."""
    logarithms = np.log(_full_rows(block, samples), dtype=float)
    present = ~np.isnan(logarithms)
    grains = np.rint(np.where(present, logarithms, 0) * _GRAIN).astype(np.int64)
    return logarithms - (grains.sum(axis=1) / present.sum(axis=1) / _GRAIN)[:, np.newaxis]
