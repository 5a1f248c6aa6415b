"""The unit that readers hand to the kernels: some genes, over all samples of the matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

EXACT_IN_FLOAT = 2**53  # integers up to this size keep every digit as float64


@dataclass(frozen=True)
class SparseBlock:
    """Gene g holds `values[offsets[g]:offsets[g + 1]]` at those `samples`, and zero elsewhere.

    A gene's samples come in any order but never twice. Stored zeros and NaN are allowed.
    """

    offsets: np.ndarray
    samples: np.ndarray
    values: np.ndarray
    n_samples: int

    def __len__(self) -> int:
        return len(self.offsets) - 1

    def __getitem__(self, genes: slice) -> SparseBlock:
        """A view of these genes, with offsets that start at 0."""
        start, stop, _ = genes.indices(len(self))
        offsets = self.offsets[start : stop + 1].astype(np.int64)
        stored = slice(offsets[0], offsets[-1])
        return SparseBlock(
            offsets - offsets[0], self.samples[stored], self.values[stored], self.n_samples
        )

    def toarray(self) -> np.ndarray:
        """The dense genes × samples form."""
        dense = np.zeros((len(self), self.n_samples), self.values.dtype)
        stored = slice(self.offsets[0], self.offsets[-1])
        genes = np.repeat(np.arange(len(self)), np.diff(self.offsets))
        dense[genes, self.samples[stored]] = self.values[stored]
        return dense


# A dense block is genes × samples with any strides and any real dtype. NaN is a missing value.
Block = np.ndarray | SparseBlock
