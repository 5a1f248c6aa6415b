"""Arithmetic in vectors, against NumPy and SciPy."""

import numba
import numpy as np
import pytest
from scipy import special

from xiscan.kernels.compiler import elementary
from xiscan.kernels.compiler.lanes import running_product, running_sum
from xiscan.kernels.compiler.memory import load_field, load_within, look_up, store_within

RNG = np.random.default_rng(0)


def applied(function, values):
    """The guard after the output must be left alone by the last, partial vector."""

    @numba.njit
    def apply(given, out):
        for i in range(0, len(given), 8):
            store_within(out, i, function(load_within(given, i, 8)))

    out = np.full(len(values) + 8, 7.0)
    apply(np.array(values, float), out[:-8])
    assert (out[-8:] == 7).all()
    return out[:-8]


def test_exp():
    x = np.r_[RNG.uniform(-708, 709, 5001), RNG.normal(size=5000), 0]
    np.testing.assert_allclose(applied(elementary.exp, x), np.exp(x), rtol=1e-15)
    assert applied(elementary.exp, [0, -709, -1e300, -np.inf]).tolist() == [1, 0, 0, 0]


def test_logarithms():
    x = np.r_[np.exp(RNG.uniform(-700, 700, 5001)), 1 + RNG.normal(0, 1e-9, 100), 1, 2]
    np.testing.assert_allclose(applied(elementary.log, x), np.log(x), rtol=1e-15)
    x = np.r_[np.expm1(RNG.normal(0, 5, 5001)), RNG.normal(0, 1e-9, 100), 1e-30, 0]
    np.testing.assert_allclose(applied(elementary.log1p, x), np.log1p(x), rtol=1e-15)


def test_the_normal_tail():
    z = np.r_[RNG.uniform(-30, 30, 5001), RNG.normal(size=5000), 0, -1e9, -np.inf]
    np.testing.assert_allclose(applied(elementary.normal_tail, z), special.ndtr(-z), rtol=1e-12)
    found = applied(elementary.log_normal_tail, z)
    np.testing.assert_allclose(found, special.log_ndtr(-z), rtol=1e-14, atol=1e-14)
    far = np.array([30, 31, -2, 100, 1e6])
    assert applied(elementary.log_normal_tail, far) == pytest.approx(special.log_ndtr(-far), 1e-8)
    assert np.isnan(applied(elementary.log_normal_tail, [np.nan, -1, 40])[0])


def test_running_sums_and_products():
    x = RNG.normal(size=(3, 8))
    assert applied(running_sum, x.ravel()) == pytest.approx(x.cumsum(axis=1).ravel())
    assert applied(running_product, x.ravel()) == pytest.approx(x.cumprod(axis=1).ravel())


def test_a_field_of_records_as_places_in_a_table():
    @numba.njit
    def read(records, table, out):
        for i in range(0, len(records), 8):
            store_within(out, i, look_up(table, load_field(records, i, "place", 8)))

    records, table = np.zeros(11, [("other", np.int8), ("place", float)]), RNG.normal(size=20)
    records["place"], out = RNG.permutation(20)[:11], np.empty(16)
    read(records, table, out)
    assert out.tolist() == table[records["place"][np.arange(16).clip(max=10)].astype(int)].tolist()
