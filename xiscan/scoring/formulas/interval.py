"""The standard error and the confidence interval of ξ′. docs/intervals.md explains them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xiscan.scoring.formulas.coefficient import xi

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


def ends(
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
