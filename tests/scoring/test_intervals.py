"""What is promised of every interval. Their formulas are in test_against_oracle."""

import numpy as np
import pytest

import xiscan
from tests.scoring import oracle
from tests.scoring.helpers import score, varied_genes
from xiscan.columns import Status

WAYS = [{}, {"ties": "random"}, {"ci": "subsample"}, {"knn": 1}, {"level": 0.5}]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("n", [4, 9, 40, 200])
def test_no_interval_has_zero_width(n, way):
    rng = np.random.default_rng(n)
    codes = np.arange(n) % 2
    apart, alternating = 100 * codes + rng.random(n), np.arange(n)
    genes = np.vstack([varied_genes(rng, n, 5), apart, codes, alternating, alternating // 2])
    scores = score(genes, codes, test="wald", **way)
    given = (scores["status"] == Status.ok) & ~np.isnan(scores["se"])
    assert given[-4:].all()
    assert (scores["ci_high"] - scores["ci_low"])[given].min() > 0.02 / n


@pytest.mark.parametrize("way", WAYS[:3])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_a_perfect_markers_interval_reaches_one(n_classes, way):
    codes = np.arange(200) % n_classes
    x = 100 * codes + np.random.default_rng(0).random(200)
    for values in (x, codes):
        result = xiscan.xi_prime(values, codes, **way)
        low, high = result.confidence_interval()
        assert 0.7 < low < result.statistic - 0.005
        assert high == 1


def test_random_ties_keep_the_papers_standard_error():
    rng = np.random.default_rng(3)
    x, y = rng.poisson(1, 200), rng.integers(0, 3, 200)
    assert xiscan.xi_prime(x, y, ties="random").se == pytest.approx(oracle.standard_error(x, y))
    assert xiscan.xi_prime(x, y).se < oracle.standard_error(x, y) / 2


def test_genes_with_no_ties_or_very_few_keep_the_papers_interval():
    rng = np.random.default_rng(1)
    codes = rng.integers(0, 3, 500)
    genes = rng.normal(codes, size=(2, 500))
    genes[1] = genes[1].round(4)
    scores = score(genes, codes)
    assert scores["tie_fraction"][0] == 0 < scores["tie_fraction"][1]
    se = np.array([oracle.standard_error(gene, codes) for gene in genes])
    assert scores["se"] == pytest.approx(se)
    assert scores["ci_low"] == pytest.approx(scores["xi"] - 1.959963985 * se)
    assert scores["ci_high"] == pytest.approx(scores["xi"] + 1.959963985 * se)


def test_another_level_is_what_a_scan_gives_at_that_level():
    rng = np.random.default_rng(2)
    codes = rng.integers(0, 3, 300)
    counts = rng.poisson(1 + codes)
    result, scores = xiscan.xi_prime(counts, codes), score(counts[None], codes, level=0.8)
    counts[:] = 0  # the result has its own copy
    assert result.confidence_interval(0.8) == (scores["ci_low"][0], scores["ci_high"][0])
