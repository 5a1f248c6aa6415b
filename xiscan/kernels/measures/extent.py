"""The range of each gene's values, from which their scale is judged."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.groups import Groups, sample_count

# One record a gene. The extremes are those of its finite values and zero.
EXTENT = np.dtype(
    [
        ("smallest", np.float64),
        ("largest", np.float64),
        ("n_values", np.int64),
        ("n_zeros", np.int64),
        ("is_whole", np.bool_),
    ],
    align=True,
)


@kernel
def measure_extent(groups: Groups, out: np.ndarray) -> None:
    n_strata = len(groups.n_tied) // len(out)
    for gene in range(len(out)):
        low, high, n_values, n_zeros, whole = 0.0, 0.0, 0, 0, True
        for segment in range(gene * n_strata, (gene + 1) * n_strata):
            first, stop = groups.first_group[segment], groups.first_group[segment + 1]
            n_values += sample_count(groups, segment)
            if first < stop and math.isinf(groups.value[first]):
                first += 1
            if first < stop and math.isinf(groups.value[stop - 1]):
                stop -= 1
            if first == stop:
                continue
            low, high = min(low, groups.value[first]), max(high, groups.value[stop - 1])
            if low == 0 and groups.value[first] == 0:  # with negative values, zeros say nothing
                n_zeros += groups.size[first]
            while whole and first < stop:
                whole = groups.value[first] == np.floor(groups.value[first])
                first += 1
        own = out[gene]
        own["smallest"], own["largest"], own["is_whole"] = low, high, whole
        own["n_values"], own["n_zeros"] = n_values, n_zeros
