"""Size factors by the median of ratios (Anders and Huber 2010), as DESeq2 has them."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from xiscan.blocks import SparseBlock
from xiscan.io.matrices.base import Matrix
from xiscan.study.wrapped import EveryGene, take_genes

_GRAIN = 2.0**30  # logarithms are summed as whole numbers, so that sample order changes nothing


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
