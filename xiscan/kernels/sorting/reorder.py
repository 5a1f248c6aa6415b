"""Rearrange sorted genes: into strata, or with their ties broken at random."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import scramble, uniform
from xiscan.kernels.compiler.jit import kernel
from xiscan.kernels.sorting.sort import Sorted


@kernel
def split_strata(genes: Sorted, stratum_of: np.ndarray, n_strata: int, out: Sorted) -> None:
    """Make segment `gene * n_strata + stratum` of each gene, keeping the sorted order.

    `stratum_of` (uint32) gives each sample's stratum. All of `out` is filled in, its offsets too.
    """
    next_free = np.empty(n_strata, np.int64)
    out.offsets[0] = 0
    for gene in range(len(genes.n_sorted)):
        start, stop, first = genes.offsets[gene], genes.offsets[gene + 1], gene * n_strata
        present = range(start, start + genes.n_sorted[gene])
        missing = range(stop - genes.n_missing[gene], stop)
        for segment in range(first, first + n_strata):
            out.n_sorted[segment] = out.n_missing[segment] = 0
        for i in present:
            out.n_sorted[first + stratum_of[genes.samples[i]]] += 1
        for i in missing:
            out.n_missing[first + stratum_of[genes.samples[i]]] += 1
        for segment in range(first, first + n_strata):
            next_free[segment - first] = out.offsets[segment]
            size = out.n_sorted[segment] + out.n_missing[segment]
            out.offsets[segment + 1] = out.offsets[segment] + size
        for part in (present, missing):
            for i in part:
                stratum = stratum_of[genes.samples[i]]
                out.values[next_free[stratum]] = genes.values[i]
                out.samples[next_free[stratum]] = genes.samples[i]
                next_free[stratum] += 1


@kernel
def jitter_ranks(
    genes: Sorted, gene_keys: np.ndarray, sample_keys: np.ndarray, out: np.ndarray
) -> None:
    """Fill `out[gene, sample]` with values in the same order, but with ties in a random order.

    That order depends on the gene's and the sample's key (uint64),
    not on where a gene or sample stands in the matrix.
    """
    n_samples = len(sample_keys)
    for gene in range(len(genes.n_sorted)):
        start, key = genes.offsets[gene], gene_keys[gene]
        stop = start + genes.n_sorted[gene]
        first_positive = start
        while first_positive < stop and genes.values[first_positive] < 0:
            first_positive += 1
        # Each tie group spreads over as many ranks as it has members; the zeros get room for all.
        for sample in range(n_samples):
            draw = uniform(scramble(key) ^ sample_keys[sample])
            out[gene, sample] = 1 + first_positive - start + draw * n_samples
        group_start = start
        while group_start < stop:
            group_stop = group_start + 1
            while group_stop < stop and genes.values[group_stop] == genes.values[group_start]:
                group_stop += 1
            rank = 1 + group_start - start + (n_samples if group_start >= first_positive else 0)
            for i in range(group_start, group_stop):
                draw = uniform(scramble(key) ^ sample_keys[genes.samples[i]])
                out[gene, genes.samples[i]] = rank + 0.5 * draw * (group_stop - group_start)
            group_start = group_stop
        for i in range(genes.offsets[gene + 1] - genes.n_missing[gene], genes.offsets[gene + 1]):
            out[gene, genes.samples[i]] = np.nan
