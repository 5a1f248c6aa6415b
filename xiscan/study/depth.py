"""Each sample's sequencing depth, as the whole matrix gives it or a column does."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import UNUSED, Label
from xiscan.errors import XiscanError
from xiscan.io.matrices.base import Matrix
from xiscan.phrases import as_option
from xiscan.study.scale import CountScale, GeneSample, as_counts, sampled_scale, scale_of
from xiscan.study.wrapped import (
    EveryGene,
    at_genes,
    missing_by_group,
    summable,
    sums_by_group,
    sums_by_sample,
    take_genes,
    values_of,
    with_values,
)

_LOW_COUNT = 10
_SHARE_RARE = 0.1  # with fewer genes that are often zero, detection says nothing of depth

_GRAIN = 2.0**30  # logarithms are summed as whole numbers, so that sample order changes nothing

FEWEST_GENES = 200  # in a smaller panel, most genes may well differ
_FEWEST_IN_CLASS, _LEAST_EXPECTED = 50, 5  # genes, each with so many counts
_GENE_SPREAD = 0.05  # no gene is trusted to a smaller ratio than this, however many its counts
_CLEARLY = 3.5  # standard errors
_MOST_CELLS = 1_000_000  # genes × classes


class Depths:
    """Each figure is worked out when it is first asked for, once for all labels."""

    def __init__(self, matrix: Matrix, given: np.ndarray | None, scale: CountScale | None = None):
        self.matrix, self.given, self._known_scale = matrix, given, scale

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
            return sum(map(sums_by_sample, self.counts()), np.zeros(self.matrix.n_samples))
        one_count, is_usable = self.scale.one_count, self.scale.is_exact and self.scale.is_finite
        return 1 / one_count if one_count is not None and is_usable else None

    def counts(self) -> Iterator[Block]:
        """The whole matrix as counts, if its scale `has_counts`."""
        return (as_counts(block, self.scale) for block in EveryGene(self.matrix))

    def require_counts(self, option: str, whole: bool = False) -> None:
        scale = self.scale
        if scale.is_summable and (scale.values.is_whole or not whole):
            return
        remedy = "Give the matrix of raw counts; in an h5ad file, --layer may find it."
        if self.matrix.layer_of_counts not in (None, self.matrix.layer):
            remedy = f"Give {as_option('--layer', str(self.matrix.layer_of_counts))}."
        elif scale.is_counts:
            remedy = "Round them to whole numbers first."
        elif not scale.is_finite:
            remedy = "Correct it, or leave it empty."
        elif scale.kind == "linear":
            remedy += " If these are estimated counts, round them first."
        raise XiscanError(
            f"{option} needs {'whole ' * scale.is_counts}counts, and {self.matrix.name} holds "
            f"{scale.description}. {remedy}"
        )


@dataclass(frozen=True)
class DepthProfile:
    """A number for each sample, NaN where there is none, that rises with its depth."""

    values: np.ndarray
    basis: str  # "column", "counts", "steps" of scaled values, or genes "detected"
    share_low: float = 1.0  # of the genes that were seen, those with low counts


class DepthEstimate:
    def __init__(self, matrix: Matrix, scale: CountScale | None) -> None:
        self._n_samples, self._genes = matrix.n_samples, GeneSample(matrix)
        self.scale = scale or sampled_scale(matrix, self._genes)
        self._is_counts = self.scale.is_counts or self.scale.is_unscaled

    def countable(self) -> Iterator[Block]:
        """The sampled genes as counts or, if they are not counts, as 1 where detected."""
        for block in self._genes:
            if self._is_counts:
                yield as_counts(block, self.scale)
            else:
                yield with_values(block, (values_of(block) > 0).astype(np.uint8))

    @cached_property
    def profile(self) -> DepthProfile | None:
        """None for values that show no depth, such as a microarray's."""
        if self.scale.one_count is not None and not self._is_counts:
            return DepthProfile(1 / self.scale.one_count, "steps")
        if not self._is_counts and (self.scale.is_summable or self.scale.smallest != 0):
            return None
        sums, means = zip(*map(self._weighted_sums, self.countable()), strict=True)
        seen = np.concatenate(means)
        seen = seen[seen > 0]
        if not len(seen) or (not self._is_counts and np.mean(seen < 0.95) < _SHARE_RARE):
            return None
        basis = "counts" if self._is_counts else "detected"
        return DepthProfile(np.sum(sums, axis=0), basis, float(np.mean(seen < _LOW_COUNT)))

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


def median_ratio_factors(matrix: Matrix, used: np.ndarray, memory: int) -> tuple[np.ndarray, int]:
    """A factor for each sample in the mask `used`, else NaN; and how many genes gave them.

    Those are the genes without a zero. A missing value only leaves that gene out of that sample.
    """
    samples = np.flatnonzero(used)
    n_genes = sum(len(ratios) for ratios in _log_ratios(matrix, samples))
    factors = np.full(len(used), np.nan)
    at_once = max(memory // (8 * max(n_genes, 1)), 1)
    for first in range(0, len(samples) if n_genes else 0, at_once):
        some = slice(first, first + at_once)
        by_sample, done = np.empty((len(samples[some]), n_genes)), 0
        for ratios in _log_ratios(matrix, samples):
            by_sample[:, done : done + len(ratios)] = ratios[:, some].T
            done += len(ratios)
        for sample, own in zip(samples[some], by_sample, strict=True):
            if len(present := own[~np.isnan(own)]):
                factors[sample] = np.exp(np.median(present))
    return factors, n_genes


def _log_ratios(matrix: Matrix, samples: np.ndarray) -> Iterator[np.ndarray]:
    """Of each count to its gene's geometric mean, a block of genes at a time."""
    for block in EveryGene(matrix):
        if isinstance(block, SparseBlock):
            full = take_genes(block, np.flatnonzero(np.diff(block.offsets) >= len(samples)))
            assert isinstance(full, SparseBlock)
            block = full.toarray()
        counts = block[:, samples]
        counts = counts[(counts != 0).all(axis=1) & (counts > 0).any(axis=1)]
        logarithms = np.log(counts, dtype=float)
        present = ~np.isnan(logarithms)
        grains = np.rint(np.where(present, logarithms, 0) * _GRAIN).astype(np.int64)
        yield logarithms - (grains.sum(axis=1) / present.sum(axis=1) / _GRAIN)[:, np.newaxis]


def inflation_by_class(depths: Depths, depth: np.ndarray, label: Label) -> np.ndarray | None:
    """What to divide each class's `depth` by; None unless the classes clearly differ in it."""
    if len(depths.matrix.gene_ids) < FEWEST_GENES:
        return None
    counts, exposure = _class_sums(depths, depth, label)
    factors, errors = np.ones((2, len(label.classes)))
    level = np.ones(len(counts), bool)
    for _ in range(3):
        with np.errstate(divide="ignore", invalid="ignore"):
            expected = exposure * factors
            expected *= (counts.sum(axis=1) / expected.sum(axis=1))[:, np.newaxis]
            # A Poisson count's median lies a sixth below its mean.
            ratios = np.log((counts + 1 / 6) / expected)
            weights = np.where(expected >= _LEAST_EXPECTED, 1 / (1 / expected + _GENE_SPREAD**2), 0)
        weights[~level] = 0
        shifts, errors = np.array(list(map(_weighted_median, ratios.T, weights.T))).T
        factors *= np.exp(shifts)
        # A gene that is high in one class looks low in all others, so it is left out of all.
        surprise = np.abs(np.where(weights > 0, ratios - shifts, 0)) * np.sqrt(weights)
        surprise = surprise.max(axis=1)
        level &= surprise <= max(4, np.quantile(surprise, 0.75))
    known = np.isfinite(errors)
    if known.sum() < 2:
        return None
    sizes = exposure.max(axis=0)
    factors = np.where(known, factors / np.average(factors[known], weights=sizes[known]), 1)
    is_clear = np.abs(np.log(factors)) > np.maximum(_CLEARLY * errors, 0.005)
    return (1 / factors).round(3) if is_clear.any() else None


def _class_sums(depths: Depths, depth: np.ndarray, label: Label) -> tuple[np.ndarray, np.ndarray]:
    """Genes × classes: the counts, and the depth of the samples that have a value."""
    used, n_classes = label.codes != UNUSED, len(label.classes)
    depth = summable(np.where(used, depth / np.median(depth[used]), 0))
    whole = np.bincount(label.codes[used], depth[used], n_classes)
    stride = math.ceil(len(depths.matrix.gene_ids) * n_classes / _MOST_CELLS)
    counts, exposure, done = [], [], 0
    for block in depths.counts():
        taken = slice(-done % stride, None, stride)
        sums = sums_by_group(block, label.codes, n_classes)
        present = whole - missing_by_group(block, label.codes, n_classes, depth)
        counts.append(sums[taken].copy())
        exposure.append(np.broadcast_to(present, sums.shape)[taken].copy())
        done += len(block)
    return np.concatenate(counts), np.concatenate(exposure)


def _weighted_median(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """With its standard error, which is infinite if there are too few values to rely on."""
    values, weights = values[weights > 0], weights[weights > 0]
    if len(values) < _FEWEST_IN_CLASS:
        return 0.0, math.inf
    order = np.argsort(values)
    below = np.cumsum(weights[order])
    median = values[order[np.searchsorted(below, below[-1] / 2)]]
    spread = 1.48 * np.median(np.abs(values - median) * np.sqrt(weights))
    return median, 1.25 * spread / math.sqrt(below[-1])
