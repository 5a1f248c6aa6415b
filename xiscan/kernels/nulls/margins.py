"""The margins of each case's table of groups by classes, on which alone its null depends."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import int64
from xiscan.kernels.compiler.jit import helper


class Margins(NamedTuple):
    """Segment `gene * n_strata + stratum` has the groups `first_group[s]:first_group[s + 1]`.
    Case `gene * n_contrasts + contrast` has the classes `class_sizes[gene, contrast]`.

    If no gene lacks a value, the last two arrays may hold one gene, which stands for all.
    """

    first_group: np.ndarray  # int64
    group_size: np.ndarray  # uint32, with room for a vector after the last
    class_sizes: np.ndarray  # int64, genes × contrasts × strata × classes
    n_samples: np.ndarray  # int64, genes × strata


@helper
def row_of(margins: Margins, gene: int) -> int:
    """Return the gene's row in `class_sizes` and `n_samples`."""
    return 0 if is_shared(margins) else gene


@helper
def groups_of(margins: Margins, segment: int) -> slice:
    return slice(margins.first_group[segment], margins.first_group[segment + 1])


@helper
def samples_in(margins: Margins, gene: int, stratum: int) -> int:
    return margins.n_samples[row_of(margins, gene), stratum]


@helper
def is_shared(margins: Margins) -> bool:
    return len(margins.n_samples) == 1


@helper
def split_by_gene(number: int, per_gene: int) -> tuple[int, int]:
    """Return a case's gene and contrast, or a segment's gene and stratum."""
    gene = int64(np.uint64(number) // np.uint64(per_gene))
    return gene, number - gene * per_gene
