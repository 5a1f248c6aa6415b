"""Which genes are non-zero in enough samples to be tested."""

from __future__ import annotations

import numpy as np

from xiscan.blocks import Block, SparseBlock


def detected_enough(block: Block, used: np.ndarray, least: float) -> np.ndarray:
    """For each gene, over the samples in the mask `used`. Below 1, `least` is a share of them.

    A missing value is not a detection.
    """
    if isinstance(block, SparseBlock):
        block = block[:]
        seen = (block.values != 0) & (block.values == block.values) & used[block.samples]
        counts = np.diff(np.append(0, np.cumsum(seen))[block.offsets])
    else:
        counts = np.count_nonzero((block != 0) & (block == block) & used, axis=1)
    return counts / (np.count_nonzero(used) if least < 1 else 1) >= least
