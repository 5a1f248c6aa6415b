"""Which class adds most to a gene's coefficient."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.jit import plain_kernel


@plain_kernel
def find_top_classes(
    class_sizes: np.ndarray, excess: np.ndarray, n_classes: np.ndarray, top_class: np.ndarray
) -> None:
    """From genes × classes: how many classes are present, and the first with the most excess."""
    for gene in range(len(excess)):
        n_present, top, most = 0, 0, -np.inf
        for j in range(excess.shape[1]):
            own = excess[gene, j] if class_sizes[gene, j] else -np.inf
            n_present, top = n_present + (class_sizes[gene, j] > 0), j if own > most else top
            most = max(most, own)
        n_classes[gene], top_class[gene] = n_present, top
