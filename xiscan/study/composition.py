"""How far genes that differ between classes inflate each class's depth.

A gene that holds a tenth of all counts and doubles in one class raises that class's totals by a
tenth. At equal totals every other gene is then lower there, and with enough cells significantly
so. As in the TMM method, the remedy is to scale each class so that the typical gene is level.
"""

from __future__ import annotations

import math

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.study.depth import Depths
from xiscan.study.sums import missing_by_group, summable, sums_by_group

FEWEST_GENES = 200  # in a smaller panel, most genes may well differ
_FEWEST_IN_CLASS, _LEAST_EXPECTED = 50, 5  # genes, each with so many counts
_GENE_SPREAD = 0.05  # no gene is trusted to a smaller ratio than this, however many its counts
_CLEARLY = 3.5  # standard errors
_MOST_CELLS = 1_000_000  # genes × classes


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
