"""Tables for each byte of lanes that are set, which spare the CPU guessing at them."""

from __future__ import annotations

import numpy as np

from xiscan.kernels.compiler.bits import bit_count
from xiscan.kernels.compiler.jit import helper
from xiscan.kernels.compiler.lanes import Vector, as_bits, filled
from xiscan.kernels.compiler.memory import load, store
from xiscan.kernels.compiler.vectors import LANES

# For each byte in turn, a row of eight: how many bits are set below each bit, and where the set
# bits are, followed by zeros.
_BITS = np.arange(256)[:, None] >> np.arange(LANES) & 1
_SET_FIRST = np.argsort(1 - _BITS, axis=1, kind="stable")
SET_BELOW = (_BITS.cumsum(axis=1) - _BITS).astype(np.uint8).ravel()
SET_PLACES = (_SET_FIRST * np.take_along_axis(_BITS, _SET_FIRST, 1)).astype(np.uint8).ravel()


@helper
def list_lanes(wanted: Vector, first: int, out: np.ndarray, count: int) -> int:
    """Append the wanted lanes' numbers, counted from `first`. Return the new `count` of `out`."""
    byte = as_bits(wanted)
    store(out, count, filled(np.int32(first), LANES) + load(SET_PLACES, byte * LANES, LANES))
    return count + bit_count(byte)
