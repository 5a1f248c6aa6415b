"""ξ′, ξ″ and the Wald test, from each gene's totals (kernels.measures.totals)."""

from __future__ import annotations

import numpy as np


def xi(totals: np.ndarray) -> np.ndarray:
    """(M/(n − 1) − B)/(1 − B), in a form that keeps its digits when B is near 1."""
    return 1 - (totals["pairs"] - totals["matches"]) / totals["expected_mismatches"]


def weighted_xi(totals: np.ndarray) -> np.ndarray:
    return totals["weighted_excess"] / totals["weighted_mismatches"]


def wald_z(totals: np.ndarray) -> np.ndarray:
    """√n (ξ′ + 1/(n − 1))/κ."""
    return (totals["matches"] - totals["null_mean"]) / np.sqrt(totals["wald_variance"])


def moves_in_large_steps(class_sizes: np.ndarray, step: float) -> bool:
    """Whether one more match can move an untied gene's p-value by `step` or more."""
    shares = class_sizes / class_sizes.sum()
    squares, cubes = np.sum(shares**2), np.sum(shares**3)
    variance = class_sizes.sum() * (squares * (1 + squares) - 2 * cubes)
    return bool(0.4 / np.sqrt(variance) > step)  # 0.4: the normal density's peak
