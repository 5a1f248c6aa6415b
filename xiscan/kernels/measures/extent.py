"""The range of each gene's values, from which their scale is judged."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups


@kernel
def measure_extent(
    groups: Groups, smallest: np.ndarray, largest: np.ndarray, is_whole: np.ndarray
) -> None:
    """For each gene, over its finite values and zero: the extremes, and whether all are whole."""
    n_strata = len(groups.n_tied) // len(smallest)
    for gene in range(len(smallest)):
        low, high, whole = 0.0, 0.0, True
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            first, stop = groups.first_group[segment], groups.first_group[segment + 1]
            if first < stop and math.isinf(groups.value[first]):
                first += 1
            if first < stop and math.isinf(groups.value[stop - 1]):
                stop -= 1
            if first < stop:
                low, high = min(low, groups.value[first]), max(high, groups.value[stop - 1])
            while whole and first < stop:
                whole = groups.value[first] == np.floor(groups.value[first])
                first += 1
        smallest[gene], largest[gene], is_whole[gene] = low, high, whole
