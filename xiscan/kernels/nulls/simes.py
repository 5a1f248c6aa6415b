"""Combine tests by the weighted Simes rule (Benjamini and Hochberg 1997).

It holds its level for tests that are independent or positively dependent.
"""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.elementary import log
from xiscan.kernels.compiler.jit import plain_kernel
from xiscan.kernels.compiler.lanes import filled, lesser, where
from xiscan.kernels.compiler.memory import load_within, store_within
from xiscan.kernels.compiler.vectors import LANES


@plain_kernel
def weighted_simes(log_p: np.ndarray, weights: np.ndarray, out: np.ndarray) -> None:
    """`log_p` is tests × cases, and the tests' `weights` sum to 1."""
    for case in range(0, len(out), LANES):
        least = filled(0.0, LANES)
        for test in range(len(weights)):
            own, spent = load_within(log_p[test], case, LANES), filled(0.0, LANES)
            for other in range(len(weights)):
                is_better = load_within(log_p[other], case, LANES) <= own
                spent += where(is_better, filled(weights[other], LANES), 0.0)
            # So written that a NaN is passed on.
            least = where(least == least, lesser(own - log(spent), least), least)
        store_within(out, case, least)
