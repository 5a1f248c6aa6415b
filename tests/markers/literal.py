"""The descriptive columns of markers, slowly and word for word. Nothing here imports xiscan."""

import math

import numpy as np
from scipy.stats import rankdata


def describe(values, inside, outside, strata=None):
    """For one gene. `inside` and `outside` are masks of the class and of the others."""
    known = ~np.isnan(values)
    strata = np.zeros(len(values)) if strata is None else strata
    pairs = wins = spread = variance = third = 0.0
    for stratum in np.unique(strata):
        own, others = (values[side & known & (strata == stratum)] for side in (inside, outside))
        k, m = len(own), len(others)
        if k * m == 0:
            continue
        n, weight = k + m, 1 / (k + m + 1)
        pairs += weight * k * m
        for value in own:
            below, tied = np.sum(others < value), np.sum(others == value)
            wins += weight * (below + tied / 2)
            # The sample's place among the others runs from −1 to 1.
            low, high = 2 * below / (m + 1) - 1, 2 * (below + tied + 1) / (m + 1) - 1
            distance = (high * abs(high) - low * abs(low)) / (2 * (high - low))
            spread += weight * m * (2 * distance - 1)
        ranks = weight * (rankdata(np.append(own, others)) - (n + 1) / 2)
        variance += k * m / (n * (n - 1)) * np.sum(ranks**2)
        if n > 2:
            third += k * m * (m - k) / (n * (n - 1) * (n - 2)) * np.sum(ranks**3)
    found = {}
    for name, side in (("in", values[inside & known]), ("out", values[outside & known])):
        found[f"n_{name}"] = len(side)
        found[f"mean_{name}"] = side.mean() if len(side) else math.nan
        found[f"detected_{name}"] = np.mean(side != 0) if len(side) else math.nan
    if variance > 0:
        z = (wins - pairs / 2) / math.sqrt(variance)
        found |= {"auc": wins / pairs, "spread": spread / pairs}
        found["score"] = poisson_root_deviance(z, third / variance**1.5)
    return found


def poisson_root_deviance(z, skewness):
    ratio = 1 + z * skewness  # of the count to its mean
    if abs(ratio - 1) < 1e-4:
        return z * (1 - (ratio - 1) / 6)
    if ratio <= 0:
        return z * math.sqrt(2)
    return math.copysign(math.sqrt(2 * (ratio * math.log(ratio) - ratio + 1) / skewness**2), z)
