"""Whole numbers in the order of a gene's values, in as few bits as the gene needs.

A key is a value's place in the range that the gene really spans. An item for the sorting network
is a key above a tag, which says whose value it is.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from xiscan.kernels.compiler.bits import bit_length, bits_float, float_bits, trailing_zeros
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import (
    as_bits,
    filled,
    greater,
    highest,
    lesser,
    magnitude,
    reinterpret,
    total,
    union,
    where,
)
from xiscan.kernels.compiler.memory import load_within, store
from xiscan.kernels.compiler.vectors import LANES

_MAGNITUDE, _SIGN = 2**63 - 1, -(2**63)  # of a float's bits
_ALL = 2**LANES - 1


class Survey(NamedTuple):
    """Of the bits of some values, zeros aside. With a NaN, only the first two fields hold."""

    n_non_zeros: int
    has_nan: bool
    least: int  # magnitude
    span: int  # from there to the greatest
    has_negatives: bool
    constant_bits: int  # last bits that are never set: many, for whole numbers and float32


@helper
def survey(values: np.ndarray) -> Survey:
    # As floats, since AVX2 has no least or greatest of 64-bit integers.
    zero, skipped = filled(0.0, LANES), reinterpret(filled(-1, LANES))  # a NaN
    lows, highs, sums = zero + np.inf, zero, zero
    counts = any_set = reinterpret(zero)
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        size, is_zero = magnitude(own), own == 0.0
        lows, highs = lesser(lows, where(is_zero, skipped, size)), greater(highs, size)
        sums, counts, any_set = sums + size, counts + is_zero, any_set | reinterpret(own)
    most, bits = float_bits(highest(highs)), union(any_set)
    least = min(float_bits(-highest(zero - lows)) & _MAGNITUDE, most)
    count, has_nan = (
        (len(values) + LANES - 1 & -LANES) - total(counts),
        as_bits(sums >= 0.0) != _ALL,
    )
    return Survey(count, has_nan, least, most - least, bits < 0, trailing_zeros(bits | 1 << 62))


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
    first_positive = (found.span >> shift) + 1 if found.has_negatives else 0
    none, last = filled(0, LANES), filled(-1, LANES)
    for i in range(0, len(values), LANES):
        own = load_within(values, i, LANES)
        step = reinterpret(magnitude(own)) - found.least >> shift
        key = (step ^ where(own < 0.0, last, none)) + first_positive
        item = key << tag_bits | load_within(tags, i, LANES)
        store(items, i, where(own == 0.0, last, item))


@helper
def read_items(
    items: np.ndarray, found: Survey, tag_bits: int, values: np.ndarray, tags: np.ndarray
) -> None:
    """The reverse of `make_items`, for exact keys."""
    first_positive = (found.span >> found.constant_bits) + 1 if found.has_negatives else 0
    for i in range(len(values)):
        step = (items[i] >> tag_bits) - first_positive
        size = found.least + ((step ^ step >> 63) << found.constant_bits)
        values[i], tags[i] = bits_float(size | step & _SIGN), items[i] & (1 << tag_bits) - 1
