"""ξ′, ξ″, the Wald test and the interval of ξ′, from each gene's TOTALS.

They are those of Kim, Moon and Jung. docs/intervals.md explains the standard error and interval.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri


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


# Ties that leave this much of the pair weight would take at most 2.5% off the standard error.
# Such a gene, as from rounding to four decimals, keeps the paper's.
_NEARLY_UNTIED = 0.95
_LEAST_UPPER_END = 0.1  # of the margin


class Spread(NamedTuple):
    """If the true coefficient were ξ, `centre` would have variance `fixed + growth × ξ(1 − ξ)`."""

    centre: np.ndarray
    fixed: np.ndarray
    growth: np.ndarray

    @property
    def variance(self) -> np.ndarray:
        plausible = np.clip(self.centre, 0, 1)
        return self.fixed + self.growth * plausible * (1 - plausible)

    @property
    def standard_error(self) -> np.ndarray:
        return np.sqrt(self.variance)


def fixed_spread(variance: np.ndarray, totals: np.ndarray) -> Spread:
    """From n times the variance. A negative estimate counts as 0."""
    return Spread(xi(totals), np.maximum(variance, 0) / totals["n"], np.zeros(len(totals)))


def averaged_spread(knn: np.ndarray, totals: np.ndarray) -> Spread:
    """For ties that are averaged, from each gene's KNN_VARIANCE. Without ties it is the paper's."""
    spread = fixed_spread(knn["paper"], totals)
    tied = np.flatnonzero(knn["pair_weight"] < _NEARLY_UNTIED)
    knn, n, estimate = knn.take(tied), totals["n"][tied], spread.centre[tied]
    untied_share = knn["pair_weight"]
    of_signal = np.maximum(knn["paper"] - knn["of_pairs"], 0)
    # Noise in the k-NN estimates inflates `of_signal` and `smoothed_xi` alike, so their ratio
    # holds where neither does.
    smoothed = np.clip(knn["smoothed_xi"], 1 / n, 1 - 1 / n)
    spread.growth[tied] = (1 - untied_share) * of_signal / (n * smoothed * (1 - smoothed))
    spread.fixed[tied] = (np.maximum(knn["of_averaged_pairs"], 0) + untied_share * of_signal) / n
    spread.centre[tied] += (1 - untied_share) * (1 - estimate) / n  # the bias of ξ′
    return spread


def with_least_width(spread: Spread, totals: np.ndarray) -> Spread:
    """No count of matches is certain to less than one, although a perfect marker's seems so.

    In the smallest studies, half of the deviation under no association is less, and is used.
    """
    least = np.minimum(totals["wald_variance"] / 4, 1) / totals["expected_mismatches"] ** 2
    return spread._replace(fixed=spread.fixed + np.maximum(least - spread.variance, 0))


def interval_ends(
    spread: Spread, totals: np.ndarray, n_classes: np.ndarray, level: float
) -> tuple[np.ndarray, np.ndarray]:
    """The ξ in [0, 1] that lie within z of their own deviations from the centre (Wilson 1927)."""
    z = ndtri(0.5 + level / 2)
    centre, stretch = spread.centre, z * z * spread.growth
    plausible = np.clip(centre, 0, 1)
    middle = (centre + stretch / 2) / (1 + stretch)
    squared = z * z * spread.fixed * (1 + stretch) + stretch * plausible * (1 - plausible)
    half_width = np.sqrt(squared + stretch * stretch / 4) / (1 + stretch)
    low, high = np.clip(middle - half_width, 0, 1), middle + half_width
    # An estimate far below 0 is bad luck, and no proof that the coefficient is exactly 0.
    high = np.clip(high, _LEAST_UPPER_END * z * spread.standard_error, 1)
    # Classes that do not overlap still have a mismatch at each border, which keeps ξ′ below 1.
    is_perfect = totals["pairs"] - totals["matches"] <= n_classes - 1 + 1e-6
    high[is_perfect & ~np.isnan(high)] = 1
    return low, high
