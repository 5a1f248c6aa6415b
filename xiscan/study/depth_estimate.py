"""Each sample's depth from a sample of the genes, which is quick enough to do unasked."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.io.matrices.base import Matrix
from xiscan.study.scale import CountScale, GeneSample, as_counts, scale_of
from xiscan.study.wrapped import at_genes, values_of, with_values

_LOW_COUNT = 10
_SHARE_RARE = 0.1  # with fewer genes that are often zero, detection says nothing of depth


@dataclass(frozen=True)
class DepthProfile:
    """A number for each sample, NaN where there is none, that rises with its depth."""

    values: np.ndarray
    basis: str  # "column", "counts", "steps" of scaled values, or genes "detected"
    share_low: float = 1.0  # of the genes that were seen, those with low counts


class DepthEstimate:
    def __init__(self, matrix: Matrix, scale: CountScale | None) -> None:
        self._n_samples, self._genes = matrix.n_samples, GeneSample(matrix)
        self.scale = scale or scale_of(self._genes)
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
        if not self._is_counts and self.scale.smallest != 0:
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
