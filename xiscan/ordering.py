"""Stable orders, by way of NumPy's radix sort of 16 bits, which is several times quicker."""

from __future__ import annotations

import numpy as np


def order_by_leading_bits(keys: np.ndarray) -> np.ndarray:
    """The stable order of int64, by their first 32 bits alone."""
    leading = (keys >> 32) + 2**31
    order = np.argsort(leading.astype(np.uint16), kind="stable")
    return order.take(np.argsort((leading >> 16).astype(np.uint16).take(order), kind="stable"))


def stable_order(values: np.ndarray) -> np.ndarray:
    """As `np.argsort(values, kind="stable")`, for float64 without NaN."""
    bits = (values + 0.0).view(np.int64)  # −0 becomes 0
    order = order_by_leading_bits(bits ^ (bits >> 63 & np.int64(2**63 - 1)))
    nearly = values.take(order)
    if (nearly[1:] >= nearly[:-1]).all():
        return order
    return order.take(np.argsort(nearly, kind="stable"))  # quick, on what is nearly in order
