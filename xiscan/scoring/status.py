"""Whether a gene can be tested."""

from __future__ import annotations

import numpy as np

from xiscan.columns import Status

_FEWEST_SAMPLES = 3


def status_of(totals: np.ndarray) -> np.ndarray:
    """The Status of each record of TOTALS: the first reason that applies."""
    status = np.full(len(totals), Status.ok, np.int8)
    status[totals["n_varying_strata"] == 0] = Status.constant
    status[totals["expected_mismatches"] == 0] = Status.single_class
    status[totals["n"] < _FEWEST_SAMPLES] = Status.too_few
    return status
