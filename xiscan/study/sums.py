"""Sums of a block that are exact, and so the same in any order of samples, genes or blocks."""

from __future__ import annotations

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import UNUSED
from xiscan.study.wrapped import at_genes, at_samples, values_of, with_values

_GRAIN = 2.0**16  # fractions of a count are rounded to this; sums are then exact up to 10^11


def summable(values: np.ndarray) -> np.ndarray:
    """As float64, with a missing value as zero."""
    if values.dtype.kind != "f":
        return values.astype(float)
    grains = np.multiply(values, _GRAIN, dtype=float)
    np.rint(grains, out=grains)
    grains[np.isnan(grains)] = 0
    grains /= _GRAIN
    return grains


def sums_by_sample(block: Block) -> np.ndarray:
    values = summable(values_of(block))
    if isinstance(block, SparseBlock):
        return np.bincount(block[:].samples, values, block.n_samples)
    return values.sum(axis=0)


def sums_by_group(block: Block, groups: np.ndarray, n_groups: int) -> np.ndarray:
    """Genes × groups. `groups` has a code for each sample, and each group has a sample."""
    if isinstance(block, SparseBlock):
        cells = at_genes(block, np.arange(len(block)) * (n_groups + 1))
        cells += at_samples(block, groups - UNUSED)
        sums = np.bincount(cells, summable(values_of(block)), len(block) * (n_groups + 1))
        return sums.reshape(len(block), -1)[:, 1:].astype(float)
    order = np.argsort(groups, kind="stable")[np.count_nonzero(groups == UNUSED) :]
    starts = np.searchsorted(groups[order], np.arange(n_groups))
    return np.add.reduceat(summable(block[:, order]), starts, axis=1)


def missing_by_group(
    block: Block, groups: np.ndarray, n_groups: int, weights: np.ndarray
) -> np.ndarray | float:
    """Genes × groups: the summed `weights` of the samples whose value is missing."""
    missing = np.isnan(values_of(block))
    if not missing.any():
        return 0.0
    return sums_by_group(with_values(block, missing * at_samples(block, weights)), groups, n_groups)
