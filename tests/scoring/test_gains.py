"""The grid of crowding's gains, against plain convolutions."""

import numba
import numpy as np
import pytest

from xiscan.kernels.compiler.memory import load
from xiscan.kernels.nulls.crowding import GAINS, bin_gains, clear_gains, convolve, note_gains


@numba.njit
def add_events(records, gains, rates, copies):
    own = records[0]
    clear_gains(16.0, 0.0, own)  # a bin is then 1 wide
    for event in range(len(copies)):
        pooled = event % 2 == 1
        note_gains(own, load(gains[event], 0, 8), load(rates[event], 0, 8), np.int64(6), pooled)
        bin_gains(own)
        convolve(own, pooled, copies[event])


@pytest.mark.parametrize("largest_rate", [1e-20, 0.05, 3])
@pytest.mark.parametrize("copies", [[1], [8], [2, 8, 1, 5, 6]])
def test_the_chance_of_each_total(copies, largest_rate):
    rng = np.random.default_rng(len(copies))
    gains = rng.uniform(3, [5, 7, 12, 18, 21, 25, 9, 9], (len(copies), 8))
    rates = rng.uniform(0, largest_rate, gains.shape)
    records = np.zeros(1, GAINS)
    add_events(records, gains, rates, np.array(copies))

    chances, counted = np.ones(1), (rates * (gains - 4).clip(0, 1))[:, :6]
    for own, expected, n in zip(gains[:, :6], counted, copies, strict=True):
        shares = (1 - abs(np.arange(21)[:, None] - own.clip(max=20))).clip(0)
        one = shares @ expected / max(n, expected.sum())
        one[0] = max(1 - one.sum(), 0)
        for _ in range(n):
            chances = np.convolve(chances, one)
    floor = 1e-14 * (largest_rate > 1)  # where an event is certain, 1 − 1 is left to rounding
    np.testing.assert_allclose(records["chances"][0, :20], chances[:20], 1e-12, floor)
    np.testing.assert_allclose(records["beyond"], chances[20:].sum(), 1e-12)
    np.testing.assert_allclose(records["mean"], (counted * gains[:, :6]).sum(), 1e-12)
