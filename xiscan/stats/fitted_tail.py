"""An upper tail from a statistic's exact null moments (kernels.null_shape.SHAPE).

A Pearson III curve with the same three moments is too light where one class can crowd into a
small tie group. A shifted log-normal is heavy enough there, but too heavy further out, so it
gives way to an exponential once it falls more slowly than the true tail can.
"""

from __future__ import annotations

import numpy as np
from scipy.special import lambertw, log_ndtr

_CONTINUITY = 0.25  # of the typical step between attainable values
_EARLIEST_SWITCH = 4.5  # a normal score
_TAIL_MARGIN = 1.1
_LEAST_SKEWNESS = 1e-6
_NO_VARIANCE = 1e-13


def fitted_log_tail(shapes: np.ndarray) -> np.ndarray:
    """log P(statistic ≥ observed); 0 where the statistic cannot vary."""
    log_p = np.zeros(len(shapes))
    varies = shapes["variance"] > _NO_VARIANCE
    shapes = shapes[varies]
    deviation = np.sqrt(shapes["variance"])
    z = (shapes["excess"] - _CONTINUITY * shapes["coarseness"] / shapes["variance"]) / deviation
    skewness = np.maximum(shapes["third"] / deviation**3, _LEAST_SKEWNESS)
    # The log-normal's coefficient of variation, and the deviation of its logarithm.
    cv = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    sigma = np.sqrt(np.log1p(cv * cv))
    score = np.log1p(np.maximum(z * cv, -1 + 1e-15)) / sigma + sigma / 2
    tail = log_ndtr(-score)

    far = np.flatnonzero(score > _EARLIEST_SWITCH)
    if len(far):
        rate = deviation[far] / (_TAIL_MARGIN * shapes["tail_length"][far])
        tail[far] = np.minimum(tail[far], _exponential(z[far], cv[far], sigma[far], rate))
    log_p[varies] = tail
    return log_p


def _exponential(z: np.ndarray, cv: np.ndarray, sigma: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The log tail that continues at `rate` from where the log-normal's own rate falls to it."""
    # At the normal score w, that rate is about w exp(σ²/2 − σw) cv/σ.
    level = np.minimum(rate * sigma**2 / cv * np.exp(-(sigma**2) / 2), 0.999 / np.e)
    switch = np.maximum(-lambertw(-level, -1).real / sigma, _EARLIEST_SWITCH)
    switch_z = np.expm1(sigma * (switch - sigma / 2)) / cv
    return np.where(z > switch_z, log_ndtr(-switch) - rate * (z - switch_z), 0.0)
