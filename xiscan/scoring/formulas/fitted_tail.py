"""An upper tail from a statistic's exact null moments (kernels.null_shape.SHAPE).

A Pearson III curve with the same three moments is too light where one class can crowd into a
small tie group, so the curve is a shifted log-normal. Far out the true tail is exponential, and
the curve is held between the fastest and the slowest such decay that the gene allows.
"""

from __future__ import annotations

import numpy as np
from scipy.special import log_ndtr

# Continuity corrections, as shares of the typical step between attainable values and of the
# largest rare one. They are larger beyond FAR_P. `make verify` checks the sizes that they give.
_NEAR_STEP, _FAR_STEP, _FAR_LUMP = 0.25, 0.6, 0.75
FAR_P = 0.004
_LEAST_SKEWNESS = 1e-6
_NO_VARIANCE = 1e-13


def fitted_log_tail(shapes: np.ndarray) -> np.ndarray:
    """log P(statistic ≥ observed); 0 where the statistic cannot vary."""
    log_p = np.zeros(len(shapes))
    varies = shapes["variance"] > _NO_VARIANCE
    shapes = shapes.compress(varies)
    step = shapes["coarseness"] / shapes["variance"]
    tail = _log_normal(shapes, shapes["excess"] - _NEAR_STEP * step)
    far = np.flatnonzero(tail < np.log(FAR_P))
    if len(far):
        tail[far] = np.minimum(_far_tail(shapes[far], step[far]), np.log(FAR_P))
    log_p[varies] = tail
    return log_p


def evidence(shapes: np.ndarray) -> np.ndarray:
    """Roughly −log p by the Pearson III curve: with no margin of safety, to compare statistics."""
    variance = np.maximum(shapes["variance"], _NO_VARIANCE)
    length = np.maximum(shapes["third"] / (2 * variance), _LEAST_SKEWNESS * np.sqrt(variance))
    exponent = _gamma_exponent(np.maximum(shapes["excess"], 0), variance, length)
    return -log_ndtr(-np.sqrt(2 * exponent) - length / np.sqrt(variance) / 3) * (exponent > 1e-3)


def _far_tail(shapes: np.ndarray, step: np.ndarray) -> np.ndarray:
    variance = shapes["variance"]
    excess = shapes["excess"] - np.maximum(_FAR_STEP * step, _FAR_LUMP * shapes["lump"])
    longest = np.maximum(shapes["longest_tail"], shapes["third"] / (2 * variance))
    chernoff = -_gamma_exponent(shapes["excess"], variance, longest)
    tail = np.minimum(_log_normal(shapes, excess), chernoff)
    # A near-normal bulk can hide one chi-squared term, which takes over from this point on.
    shortest = np.maximum(shapes["shortest_tail"], 1e-9)
    turn = np.minimum(variance / shortest, excess)
    floor = np.where(turn < excess, _log_normal(shapes, turn) - (excess - turn) / shortest, -np.inf)
    return np.maximum(tail, floor)


def _log_normal(shapes: np.ndarray, excess: np.ndarray) -> np.ndarray:
    deviation = np.sqrt(shapes["variance"])
    skewness = np.maximum(shapes["third"] / deviation**3, _LEAST_SKEWNESS)
    # The log-normal's coefficient of variation, and the deviation of its logarithm.
    cv = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    sigma = np.sqrt(np.log1p(cv * cv))
    score = np.log1p(np.maximum(excess / deviation * cv, -1 + 1e-15)) / sigma + sigma / 2
    return log_ndtr(-score)


def _gamma_exponent(excess: np.ndarray, variance: np.ndarray, length: np.ndarray) -> np.ndarray:
    """The exponent of Chernoff's bound for a gamma variable of this variance and scale."""
    relative = excess * length / variance
    return np.maximum(variance / length**2 * (relative - np.log1p(relative)), 0)
