"""Whether a gene can be tested."""

from __future__ import annotations

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.columns import Status

_FEWEST_SAMPLES = 3


def status_of(totals: np.ndarray) -> np.ndarray:
    """The Status of each record of TOTALS: the first reason that applies."""
    status = np.full(len(totals), Status.ok, np.int8)
    status[totals["n_varying_strata"] == 0] = Status.constant
    status[totals["expected_mismatches"] == 0] = Status.single_class
    status[totals["n"] < _FEWEST_SAMPLES] = Status.too_few
    return status


def detected_enough(block: Block, used: np.ndarray, least: float) -> np.ndarray:
    """Return whether each gene is non-zero in `least` of the samples in the mask `used`.

    Below 1, `least` is a share of them. A missing value is not a detection.
    """
    if isinstance(block, SparseBlock):
        block = block[:]
        seen = (block.values != 0) & (block.values == block.values) & used[block.samples]
        counts = np.diff(np.append(0, np.cumsum(seen))[block.offsets])
    else:
        counts = np.count_nonzero((block != 0) & (block == block) & used, axis=1)
    return counts / (np.count_nonzero(used) if least < 1 else 1) >= least
