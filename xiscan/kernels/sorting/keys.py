"""Whole numbers in the order of a gene's values, in as few bits as the gene needs.

A key is a value's place in the range that the gene really spans. An item for the sorting network
is a key above a tag, which says whose value it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_length, bits_float, float_bits, int64, trailing_zeros
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.network import ITEM_BITS

_MAGNITUDE, _INFINITY = 2**63 - 1, 0x7FF << 52  # as bits; NaN is above infinity
_SIGN = -(2**63)
_LAST_ITEM = 2**ITEM_BITS - 1


class Survey(NamedTuple):
    """Of the bits of some values, zeros aside."""

    n_non_zeros: int
    has_nan: bool
    least: int  # magnitude
    span: int  # from there to the greatest
    has_negatives: bool
    constant_bits: int  # last bits that are never set: many, for whole numbers and float32


@helper
def survey(values: np.ndarray) -> Survey:
    count, below_least, most, any_set = 0, np.uint64(_INFINITY), 0, 0
    for i in range(len(values)):
        bits = float_bits(values[i])
        magnitude = bits & _MAGNITUDE
        count, any_set = count + (magnitude != 0), any_set | bits
        below_least, most = min(below_least, np.uint64(magnitude - 1)), max(most, magnitude)
    least, constant_bits = min(int64(below_least) + 1, most), trailing_zeros(any_set | 1 << 62)
    return Survey(count, most > _INFINITY, least, most - least, any_set < 0, constant_bits)


@helper
def exact_key_bits(found: Survey) -> int:
    """So many tell all the values apart."""
    return bit_length(found.span >> found.constant_bits) + found.has_negatives


@helper
def make_items(
    values: np.ndarray,
    found: Survey,
    key_bits: int,
    tags: np.ndarray,
    tag_bits: int,
    items: np.ndarray,
) -> None:
    """With fewer than the exact bits, keys lose their last ones. Zeros get the last item of all."""
    shift = found.constant_bits + max(exact_key_bits(found) - key_bits, 0)
    last_negative = found.span >> shift
    first_positive = last_negative + 1 if found.has_negatives else 0
    for i in range(len(values)):
        bits = float_bits(values[i])
        step = ((bits & _MAGNITUDE) - found.least) >> shift
        key = last_negative - step if bits < 0 else first_positive + step
        items[i] = key << tag_bits | tags[i] if bits & _MAGNITUDE else _LAST_ITEM


@helper
def read_items(
    items: np.ndarray, found: Survey, tag_bits: int, values: np.ndarray, tags: np.ndarray
) -> None:
    """The reverse of `make_items`, for exact keys."""
    first_positive = (found.span >> found.constant_bits) + 1 if found.has_negatives else 0
    for i in range(len(values)):
        step = (items[i] >> tag_bits) - first_positive
        magnitude = found.least + ((step ^ step >> 63) << found.constant_bits)
        values[i], tags[i] = bits_float(magnitude | step & _SIGN), items[i] & (1 << tag_bits) - 1
