"""How many tables and labellings a case has, which decides whether they are listed."""

from __future__ import annotations

import math

import numpy as np

from xiscan.kernels.compiler.bits import GOLDEN_STEP, float_bits, int64, scramble
from xiscan.kernels.compiler.jit import helper, kernel
from xiscan.kernels.groups import Groups, group_sizes, largest, sample_count

# One record a case.
COUNTS = np.dtype(
    [
        ("tables", np.float64),  # a bound on their number
        ("labellings", np.float64),
        ("margins", np.uint64),  # a hash of them: cases that share it share their null
    ]
)
TOO_MANY = 1e7  # counting stops here


@kernel
def count_tables(
    groups: Groups,
    class_sizes: np.ndarray,
    cases: np.ndarray,
    by_value: bool,
    log_factorials: np.ndarray,
    out: np.ndarray,
) -> None:
    """Fill `out` with the COUNTS of `cases`. With `by_value`, the hash covers the values too."""
    n_cases, n_strata, n_classes = class_sizes.shape
    per_gene = n_cases * n_strata // len(groups.n_tied)
    for i in range(len(cases)):
        tables, log_labellings, key = 1.0, 0.0, np.uint64(0)
        for stratum in range(n_strata):
            segment, own = cases[i] // per_gene * n_strata + stratum, class_sizes[cases[i], stratum]
            sizes = group_sizes(groups, segment)
            n_present, log_ways = 0, log_factorials[sample_count(groups, segment)]
            for j in range(n_classes):
                n_present += own[j] > 0
                log_ways -= log_factorials[own[j]]
            log_labellings += log_ways
            if tables >= TOO_MANY and log_labellings >= 40:
                break
            if n_present < 2 or len(sizes) < 2 or tables >= TOO_MANY:
                continue
            ways = min(_ways_to_fill(sizes, n_present), _ways_to_fill(own, len(sizes)))
            tables *= min(ways, np.ceil(math.exp(min(log_ways, 40.0)) + 0.01))
            for g in range(len(sizes) if tables < TOO_MANY else 0):
                value = float_bits(groups.value[groups.first_group[segment] + g]) if by_value else 0
                key = scramble(scramble(key + np.uint64(sizes[g])) + np.uint64(value))
            for j in range(n_classes):
                key = scramble(key + GOLDEN_STEP + np.uint64(own[j]))
        out[i]["tables"], out[i]["margins"] = min(tables, TOO_MANY), key
        out[i]["labellings"] = math.exp(min(log_labellings, 40.0))


@helper
def _ways_to_fill(sizes: np.ndarray, n_places: int) -> float:
    """The ways in which each margin but the largest can be shared among so many places."""
    ways, skipped = 1.0, largest(sizes)
    for i in range(len(sizes)):
        size = 0 if i == skipped else int64(sizes[i])
        for k in range(min(size, n_places - 1)):
            ways = ways * (size + n_places - 1 - k) / (k + 1)
            if ways >= TOO_MANY:
                return TOO_MANY
    return ways
