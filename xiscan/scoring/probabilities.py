"""The k-NN estimates of P(class | value) for one gene."""

from __future__ import annotations

import math

import numpy as np

from xiscan.design import UNUSED, Label
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.measures.neighbourhoods import Bounds
from xiscan.kernels.measures.variance import find_neighbourhoods
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.tiles import cut_into_tiles


def knn_probabilities(values: np.ndarray, label: Label, knn: int | None) -> np.ndarray:
    """Samples × classes; NaN for a sample without a value or a class."""
    ((_, tile),) = cut_into_tiles(values[None], 0, Buffers())
    known = (label.codes != UNUSED) & ~np.isnan(tile.values)
    probabilities = np.full((len(values), len(label.classes)), np.nan)
    if not (n := int(known.sum())):
        return probabilities
    k = min(knn or math.isqrt(n), n)
    distinct, group = np.unique(tile.values[known], return_inverse=True)
    bounds = np.empty((len(Bounds._fields), len(distinct) + LANES), np.uint32)
    find_neighbourhoods(distinct, np.sort(group).astype(np.uint32), k, Bounds(*bounds))

    below = np.zeros((len(distinct) + 1, len(label.classes)))
    np.add.at(below, (group + 1, label.codes[known]), 1)
    low, inner_low, inner_high, high = below.cumsum(axis=0)[bounds[:, : len(distinct)]]
    inner = inner_high - inner_low
    edge = high - low - inner
    edge_weight = (k - inner.sum(axis=1)) / edge.sum(axis=1)
    probabilities[known] = ((inner + edge_weight[:, None] * edge) / k)[group]
    return probabilities
