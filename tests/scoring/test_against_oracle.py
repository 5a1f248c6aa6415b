"""The coefficient, Wald test, interval and contributions, against their literal versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.scoring import oracle
from tests.scoring.helpers import as_sparse, assert_identical, score, varied_genes
from xiscan.columns import Status
from xiscan.scoring.tiles import TILE_VALUES

ALSO = ("contributions", "weighted")


def assert_matches_oracle(genes, codes, scores, k=None):
    for gene, values in enumerate(genes):
        expected = oracle.gene_row(values, codes, k)
        assert (scores["status"][gene] == Status.ok) == (expected is not None)
        if expected is None:
            assert np.isnan([scores[name][gene] for name in ("xi", "log_p", "se")]).all()
            continue
        parts = expected.pop("contributions")
        for name, value in expected.items():
            assert scores[name][gene] == pytest.approx(value, 1e-8, 1e-11), (gene, name)
        assert scores["contributions"][gene, list(parts)] == pytest.approx(list(parts.values()))
        assert parts[scores["top_class"][gene]] == pytest.approx(max(parts.values()))


@pytest.mark.parametrize(
    ("n", "n_classes", "copies"),
    [(7, 2, 9), (30, 3, 3), (60, 4, 3), (60, 12, 2), (400, 8, 1), (400, 40, 1)],
)
@pytest.mark.parametrize("k", [None, 1, 5, 1000])
def test_every_kind_of_gene(n, n_classes, copies, k):
    rng = np.random.default_rng(n)
    genes, codes = varied_genes(rng, n, copies), rng.integers(-1, n_classes, n)
    assert_matches_oracle(genes, codes, score(genes, codes, knn=k, also=ALSO), k)


@pytest.mark.parametrize("n_classes", [3, 7, 8, 9, 17, 30])
@pytest.mark.parametrize("k", [None, 255, 256])
def test_long_genes_with_a_few_ties_or_many(n_classes, k):
    """Tied neighbourhoods come in several batches, overlapping or far apart."""
    rng = np.random.default_rng(n_classes)
    values, codes = rng.normal(size=1100), rng.integers(0, n_classes, 1100)
    rounded = [values.round(digits) for digits in (2, 3, 5, 15)]
    with_zeros = [
        np.where(values < values[m], 0, values + 9) for m in np.argsort(values)[[40, 588]]
    ]
    genes = np.array([*rounded, *with_zeros, rng.permutation(1100)])
    assert_matches_oracle(genes, codes, score(genes, codes, knn=k, also=ALSO), k)


def test_a_block_of_several_tiles():
    rng = np.random.default_rng(1)
    genes, codes = varied_genes(rng, 700, 60), rng.choice(4, 700, p=[0.7, 0.2, 0.09, 0.01])
    assert genes.size > 2 * TILE_VALUES
    scores = score(np.asfortranarray(genes), codes, also=ALSO)
    assert_matches_oracle(genes[::27], codes, {name: value[::27] for name, value in scores.items()})
    fused = score(np.asfortranarray(genes), codes)  # which has larger tiles
    assert_identical(fused, {name: scores[name] for name in fused})


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.integers(-2, 3), st.integers(0, 2)), min_size=3, max_size=7))
def test_averaging_is_the_mean_over_every_order_of_the_ties(pairs):
    x, y = np.array(pairs).T
    assert sum(oracle.class_matches(x, y).values()) == oracle.matches_over_all_orders(x, y)
    assert_matches_oracle(x[None], y, score(as_sparse(x[None]), y, also=ALSO))


@settings(max_examples=150, derandomize=True, deadline=None)
@given(st.lists(st.floats(width=64), min_size=30, max_size=90), st.integers(0, 99))
def test_any_floats_sort_correctly_and_get_an_interval(values, seed):
    x = np.array(values)
    y = np.random.default_rng(seed).integers(0, 3, len(x))
    ranks = np.where(np.isnan(x), np.nan, np.searchsorted(np.sort(x), x) + 1.0)
    scores = score(np.array([x, ranks]), y)
    for name in ("xi", "log_p", "tie_fraction", "status"):
        np.testing.assert_array_equal(scores[name][0], scores[name][1])
    assert np.isfinite(scores["se"][0]) == (scores["status"][0] == Status.ok)


@pytest.mark.parametrize("dtype", ["f2", "f4", ">f8", "i1", "u2", "i4", "i8", "u8", "?"])
@pytest.mark.parametrize("order", ["C", "F"])
def test_every_dtype_and_memory_order(dtype, order):
    rng = np.random.default_rng(2)
    genes, codes = rng.poisson(2, (13, 83)).astype(dtype, order=order), rng.integers(0, 3, 83)
    assert_matches_oracle(genes.astype(float), codes, score(genes, codes, also=ALSO))


@pytest.mark.parametrize("offset", [2**53, 2**62, -(2**62)])
@pytest.mark.parametrize("layout", [np.asarray, as_sparse])
def test_integers_beyond_float_precision_stay_apart(offset, layout):
    rng = np.random.default_rng(3)
    small, codes = rng.integers(1, 50, (1, 90)), rng.integers(0, 3, 90)
    assert_matches_oracle(small, codes, score(layout(small + offset), codes, also=ALSO))
    with_zeros = np.where(small < 10, 0, small + offset)
    expected = oracle.gene_row(with_zeros[0], codes)
    assert score(layout(with_zeros), codes)["xi"][0] == pytest.approx(expected["xi"])


def test_millions_of_samples_do_not_overflow():
    n = 3_000_000
    codes = (np.arange(n) >= n // 3).astype(np.int32)
    scores = score(np.array([np.arange(n), codes], np.int32), codes)
    assert scores["xi"][0] == pytest.approx(1 - 1 / ((n - 1) * 4 / 9), abs=1e-12)
    assert scores["xi"][1] == pytest.approx(scores["xi"][0], abs=1e-12)
    assert (scores["se"] < 1e-4).all()
    assert (scores["log_p"] < -1e5).all()


def test_one_rare_sample_among_a_million_keeps_its_digits():
    n = 1_000_000
    scores = score(np.arange(n)[None], np.arange(n) == 0, ci=None)
    p = 1 / n
    kappa = 2 * p * (1 - p) / (2 * p * (1 - p))
    assert scores["z"][0] == pytest.approx(np.sqrt(n) * (scores["xi"][0] + 1 / (n - 1)) / kappa)
    assert np.exp(scores["log_p"][0]) == pytest.approx(2 / n, rel=1e-9)


def test_statuses():
    nan = np.nan
    genes = np.array([[1, 2, 3, 4, 5], [2, 2, 2, 2, 2], [1, 2, 3, nan, nan], [1, nan, nan, nan, 2]])
    for ties in ("average", "random"):
        scores = score(genes, [0, 0, 0, 1, 1], ties=ties)
        assert [Status(code).name for code in scores["status"]] == [s.name for s in Status][:4]
        assert scores["n"].tolist() == [5, 5, 3, 2]
