"""Matrices that scale or thin the values of another as they are read."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from xiscan.blocks import Block
from xiscan.io.matrices.base import Matrix, OnProgress
from xiscan.kernels.thinning import thin_counts
from xiscan.scoring.sorter import random_keys
from xiscan.study.scale import CountScale, as_counts
from xiscan.study.wrapped import Wrapped, at_genes, at_samples, values_of, with_values


class ChangedValues(Wrapped):
    """A zero stays a zero, and a missing value stays missing."""

    def __init__(self, source: Matrix) -> None:
        super().__init__(source)
        self.dtype = np.dtype(float)

    @abstractmethod
    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        """What stands in place of `values_of(block)`, as float64."""

    def prepare(self, start: int, stop: int, progress: OnProgress | None = None) -> None:
        self.source.prepare(start, stop, progress)

    def read(self, start: int, stop: int) -> Block:
        block = self.source.read(start, stop)
        return with_values(block, self.changed(block, self.gene_ids[start:stop]))

    def read_bytes(self, n_genes: int) -> int:
        return self.source.read_bytes(n_genes) + int(40 * n_genes * self.stored_per_gene)


class Scaled(ChangedValues):
    def __init__(self, source: Matrix, sizes: np.ndarray, per: float) -> None:
        """Each sample is divided by its size, and then multiplied by `per`."""
        super().__init__(source)
        self.sizes, self._per = np.where(sizes > 0, sizes, 1.0), per

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        # In this order, 1 of 100 and 3 of 300 stay tied.
        values = values_of(block) / at_samples(block, self.sizes)
        values *= self._per
        return values


class Rescaled(ChangedValues):
    """Values that were scaled, and perhaps logged, with another worth for one count."""

    def __init__(self, source: Matrix, scale: CountScale, one_count: np.ndarray) -> None:
        super().__init__(source)
        self._scale, self._one_count = scale, np.where(one_count > 0, one_count, 1.0)

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        values = values_of(as_counts(block, self._scale)) * at_samples(block, self._one_count)
        return np.log1p(values) / math.log(self._scale.base) if self._scale.base else values


class Thinned(ChangedValues):
    """Each count of a sample is kept with the chance in `shares`, as its ids and the seed say."""

    def __init__(
        self, source: Matrix, shares: np.ndarray, sample_ids: Sequence[str] | None, seed: int
    ) -> None:
        super().__init__(source)
        self._shares, self._seed = shares, seed
        ids = range(source.n_samples) if sample_ids is None else sample_ids
        self._sample_keys = random_keys(ids, seed, b"thinned sample")

    def changed(self, block: Block, gene_ids: Sequence[str]) -> np.ndarray:
        values = values_of(block).astype(float, order="C")
        counted = values > 0
        gene_keys = random_keys(gene_ids, self._seed, b"thinned gene")
        keys = (at_genes(block, gene_keys) ^ at_samples(block, self._sample_keys))[counted]
        shares = np.broadcast_to(at_samples(block, self._shares), values.shape)[counted]
        counts = values[counted]
        thin_counts(counts, shares, keys)
        values[counted] = counts
        return values
