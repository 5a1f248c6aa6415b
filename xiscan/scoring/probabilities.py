"""The k-NN estimates of P(class | value) for one gene."""

from __future__ import annotations

import numpy as np

from xiscan.design import UNUSED, Design, Label
from xiscan.kernels.measures.neighbours import knn_variance
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.sorter import Sorter
from xiscan.scoring.tiles import cut_into_tiles


def knn_probabilities(values: np.ndarray, label: Label, knn: int | None) -> np.ndarray:
    """Samples × classes; NaN for a sample without a value or a class."""
    buffers, n_classes = Buffers(), len(label.classes)
    ((_, tile),) = cut_into_tiles(values[None], 0, buffers)
    gene, _ = Sorter(Design((label,))).sort(tile, np.empty(0, np.uint64), buffers)
    groups = buffers.groups("groups", 1, n_classes, len(values))
    tabulate(gene, label.codes, label.class_sizes[None], groups)
    distinct = groups.value[: groups.first_group[1]]
    shares = np.empty((len(distinct), n_classes))
    knn_variance(groups, knn or 0, np.empty(1), shares)

    known = (label.codes != UNUSED) & ~np.isnan(tile.values)
    probabilities = np.full((len(values), n_classes), np.nan)
    probabilities[known] = shares[np.searchsorted(distinct, tile.values[known])]
    return probabilities
