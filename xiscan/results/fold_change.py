"""The fold change of two means."""

from __future__ import annotations

import math

import numpy as np

from xiscan.study.scale import ValueScale

_PSEUDOCOUNT = 1e-9  # scanpy's


def log2_fold_change(mean_in: np.ndarray, mean_out: np.ndarray, scale: str) -> np.ndarray:
    """Return log2 of the ratio of two levels, given their means on the `ValueScale` of this name.

    It is NaN where it has no meaning: for a negative amount, and for nothing over nothing.
    """
    base, keeps_zero = ValueScale(scale).base, ValueScale(scale).keeps_zero
    with np.errstate(all="ignore"):
        if scale == "none":
            return np.full(mean_in.shape, np.nan)
        if base and not keeps_zero:
            return (mean_in - mean_out) * math.log2(base)
        meaningless = (np.minimum(mean_in, mean_out) < 0) | ((mean_in == 0) & (mean_out == 0))
        if base:
            mean_in, mean_out = (np.expm1(mean * math.log(base)) for mean in (mean_in, mean_out))
        change = np.log2((mean_in + _PSEUDOCOUNT) / (mean_out + _PSEUDOCOUNT))
    change[meaningless] = np.nan
    return change
