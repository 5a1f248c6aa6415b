import json
import os
import subprocess
import sys
import tracemalloc
from itertools import permutations

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import xiscan
from tests.comparators import literal
from tests.comparators.helpers import KINDS, by_class, gene

every_kind = pytest.mark.parametrize("kind", KINDS)
every_function = pytest.mark.parametrize(
    "name", ["eta_squared", "kruskal_wallis", "chatterjee_xi", "distance_correlation", "hsic"]
)


@every_kind
def test_eta_squared_is_exact(kind):
    x, y = gene(kind)
    eta2, classes = literal.eta_squared(x, y), len(set(y))
    f = eta2 / (1 - eta2) * (len(x) - classes) / (classes - 1)
    expected = (eta2, stats.f.sf(f, classes - 1, len(x) - classes))
    assert xiscan.eta_squared(x, y) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("kind", ["continuous", "rounded", "counts"])
def test_f_test_matches_scipy(kind):
    x, y = gene(kind, seed=1)
    expected = stats.f_oneway(*by_class(x, y)).pvalue
    assert xiscan.eta_squared(x, y).pvalue == pytest.approx(expected, rel=1e-9)


def test_eta_squared_when_the_class_fixes_the_value():
    result = xiscan.eta_squared([0.1] * 3 + [0.7] * 4, list("aaabbbb"))
    assert result == pytest.approx((1, 0), abs=1e-12)


def test_f_test_needs_a_class_of_two():
    result = xiscan.eta_squared([1.0, 2.0, 4.0], list("abc"))
    assert result.statistic == pytest.approx(1)
    assert np.isnan(result.pvalue)


@every_kind
def test_kruskal_wallis_matches_scipy(kind):
    x, y = gene(kind)
    dense_ranks = np.unique(x, return_inverse=True)[1]
    expected = stats.kruskal(*by_class(dense_ranks, y))
    assert xiscan.kruskal_wallis(x, y) == pytest.approx(tuple(expected), rel=1e-9)


@pytest.mark.skipif(not hasattr(stats, "chatterjeexi"), reason="needs SciPy 1.15")
@pytest.mark.parametrize("seed", range(4))
def test_chatterjee_matches_scipy(seed):
    x, y = gene("continuous", seed)
    expected = stats.chatterjeexi(x, np.unique(y, return_inverse=True)[1]).statistic
    assert xiscan.chatterjee_xi(x, y) == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(8))
def test_chatterjee_averages_over_the_orders_of_ties(seed):
    rng = np.random.default_rng(seed)
    x = rng.permutation(np.repeat(np.arange(-2.0, 3.0), rng.permutation([1, 1, 2, 3, 4])))
    codes = rng.integers(4, size=len(x))
    assert xiscan.chatterjee_xi(x, codes) == pytest.approx(literal.chatterjee(x, codes), abs=1e-12)


def test_chatterjee_follows_the_given_order():
    x, y = gene("continuous", n=40)
    results = set()
    for order in permutations("abcd"):
        result = xiscan.chatterjee_xi(x, y, order=order)
        assert result == pytest.approx(literal.chatterjee(x, [order.index(name) for name in y]))
        results.add(round(result, 9))
    assert len(results) > 6


def test_chatterjee_codes_numbers_by_their_size():
    x, codes = gene("continuous", n=150, classes=range(12))
    expected = literal.chatterjee(x, codes)
    assert xiscan.chatterjee_xi(x, codes) == pytest.approx(expected)
    assert xiscan.chatterjee_xi(x, codes, order=range(12)) == pytest.approx(expected)


def test_an_order_may_name_absent_classes_and_meets_missing_labels():
    x, codes = gene("continuous", classes=range(3))
    y = np.where(np.arange(len(x)) < 5, np.nan, codes)
    expected = literal.chatterjee(x[5:], np.array([1, 2, 0])[codes[5:]])
    assert xiscan.chatterjee_xi(x, y, order=[2, 7, 0, 1]) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("order", "message"), [(["a", "b", "c"], "lacks.*'d'"), (list("abcda"), "'a'.*twice")]
)
def test_an_order_must_place_each_class_once(order, message):
    with pytest.raises(xiscan.XiscanError, match=message):
        xiscan.chatterjee_xi(*gene("continuous"), order=order)


@every_kind
def test_distance_correlation_is_the_double_centred_sum(kind):
    x, y = gene(kind)
    expected = literal.distance_correlation(x, y)
    assert xiscan.distance_correlation(x, y) == pytest.approx(expected, rel=1e-8)


def test_distance_correlation_matches_the_dcor_package():
    genes = [gene(kind, 2) for kind in ("continuous", "rounded", "counts", "zeros between signs")]
    pairs = [(x.tolist(), pd.get_dummies(y).to_numpy(float).tolist()) for x, y in genes]
    script = """
import json, sys, numba, numpy as np
numba.vectorize = numba.guvectorize = lambda *_, **__: lambda function: function
import dcor
pairs = [[np.array(each, float) for each in pair] for pair in json.load(sys.stdin)]
print([float(dcor.distance_correlation(x, y)) for x, y in pairs])
"""
    # In its own process, without the compiling that dcor does on import: this call is plain NumPy.
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    expected = subprocess.check_output(
        [sys.executable, "-c", script], input=json.dumps(pairs), env=environment, text=True
    )
    ours = [xiscan.distance_correlation(x, y) for x, y in genes]
    assert ours == pytest.approx(json.loads(expected), rel=1e-9)


@every_kind
@pytest.mark.parametrize("n", [90, 92])  # an odd and an even number of distances
def test_hsic_is_the_papers_sum(kind, n):
    x, y = gene(kind, n=n)
    assert xiscan.hsic(x, y) == pytest.approx(literal.hsic(x, y), rel=1e-10)


def test_hsic_over_several_chunks():
    x, y = gene("zeros between signs", n=600)
    assert xiscan.hsic(x, y) == pytest.approx(literal.hsic(x, y), rel=1e-10)


def test_hsic_holds_no_n_by_n_matrix():
    x, y = gene("continuous", n=4000)
    tracemalloc.start()
    try:
        xiscan.hsic(x, y)
        assert tracemalloc.get_traced_memory()[1] < 4000**2 * 8 / 10
    finally:
        tracemalloc.stop()


def test_hsic_limit_counts_usable_samples():
    x, y = gene("continuous", n=10_001)
    with pytest.raises(xiscan.XiscanError, match=r"10,000.*10,001.*distance_correlation"):
        xiscan.hsic(x, y)
    x[50:] = np.nan
    assert xiscan.hsic(x, y) == pytest.approx(literal.hsic(x[:50], y[:50]))


@every_function
@pytest.mark.parametrize("factor", [-3, 1e-200, 1e200, 4e307])
def test_units_do_not_matter(name, factor):
    x, y = gene("continuous")
    function = getattr(xiscan, name)
    assert function(x * factor, y) == pytest.approx(function(x, y), rel=1e-9)


@every_function
def test_sample_order_does_not_matter_and_inputs_stay_as_they_were(name):
    x, y = gene("rounded")
    x.flags.writeable = y.flags.writeable = False
    order = np.random.default_rng(0).permutation(len(x))
    function = getattr(xiscan, name)
    assert function(x[order], y[order]) == function(x, y)


@every_function
def test_samples_without_a_value_or_a_label_are_dropped(name):
    x, y = gene("rounded")
    function = getattr(xiscan, name)
    padded = function([np.nan, 5.0, *x, np.nan], ["a", None, *y, "only here"])
    assert padded == pytest.approx(function(x, y), rel=1e-12)


@every_function
def test_series_are_joined_by_index(name):
    x, y = gene("continuous")
    ids = [f"s{number}" for number in range(len(x))]
    function = getattr(xiscan, name)
    assert function(pd.Series(x, ids), pd.Series(y, ids)[::-1]) == function(x, y)


@every_function
def test_infinite_values_have_ranks_but_no_distances(name):
    x, y = gene("continuous")
    infinite = np.where(x == x.max(), np.inf, x)
    function = getattr(xiscan, name)
    if name in ("kruskal_wallis", "chatterjee_xi"):
        assert function(infinite, y) == function(x, y)
    else:
        assert np.isnan(function(infinite, y)).all()


@every_function
@pytest.mark.parametrize(
    ("x", "y"),
    [([2, 2, 2, 2], "aabb"), ([1, 2, 3, np.nan], "aaab"), ([1, np.nan, 2, np.nan], "aabb")],
)
def test_an_untestable_gene_gives_nan(name, x, y):
    assert np.isnan(getattr(xiscan, name)(x, list(y))).all()


@every_function
@pytest.mark.parametrize("x", [[1, 2, 3], ["1", "x", "3", "4"], np.ones((4, 2))])
def test_bad_values_are_refused(name, x):
    with pytest.raises(xiscan.XiscanError):
        getattr(xiscan, name)(x, list("aabb"))
