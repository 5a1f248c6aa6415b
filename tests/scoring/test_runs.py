"""The null distribution without ties."""

import numpy as np
import pytest

from tests.scoring import oracle
from tests.scoring.helpers import score
from xiscan.columns import PMethod
from xiscan.scoring.formulas.runs_tail import RunsNull, saddlepoint_log_tail

LN_10 = np.log(10)


def log10_tail(sizes, matches, complete=None):
    sizes = np.atleast_2d(sizes)
    null = RunsNull(sizes if complete is None else np.atleast_2d(complete))
    log_p, is_exact = null.log_tail(np.tile(sizes, (len(matches), 1, 1)), np.array(matches, float))
    return log_p / LN_10, is_exact


@pytest.mark.parametrize(
    ("sizes", "matches", "expected"),
    [
        ([754, 238, 133, 18], 640, -8.960385),
        ([754, 238, 133, 18], 800, -69.250945),
        ([180, 10, 10], 171, -3.478870),
        ([95, 5], 94, -3.023317),
        ([34] * 6, 60, -5.795346),
    ],
)
def test_reference_values(sizes, matches, expected):
    assert log10_tail(sizes, [matches])[0] == pytest.approx([expected], abs=1e-6)


def test_the_oracle_counts_arrangements():
    y = np.repeat([0, 1, 2], [3, 2, 2])
    counted = np.bincount(np.array(oracle.null_matches(np.arange(7), y), int), minlength=8)
    assert oracle.arrangements_by_matches([3, 2, 2]) == counted.tolist()


SIZES = [[2, 1], [1, 1, 1], [95, 5], [9, 40, 8], [50, 50], [300, 120, 1, 1], [10] * 30, [200] * 3]


@pytest.mark.parametrize("sizes", SIZES)
def test_whole_tail_agrees_with_whole_numbers(sizes):
    expected = oracle.log10_tails(oracle.arrangements_by_matches(sizes))
    found, is_exact = log10_tail(sizes, range(len(expected)))
    assert is_exact.all()
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)

    # The same sizes as those of a gene with a missing value, which gets a smaller budget.
    found, is_exact = log10_tail(sizes, range(len(expected)), [sizes[0] + 1, *sizes[1:]])
    assert is_exact[-1]
    np.testing.assert_allclose(found[is_exact], expected[is_exact], rtol=0, atol=1e-9)
    np.testing.assert_allclose(found, expected, rtol=0, atol=np.log10(1.1))


def test_strata_convolve():
    strata = [[6, 3, 2], [0, 0, 0], [4, 0, 0], [1, 7, 7]]
    counts = [1]
    for sizes in (strata[0], strata[2], strata[3]):
        arrangements = oracle.arrangements_by_matches([size for size in sizes if size])
        counts = np.convolve(np.array(counts, object), np.array(arrangements, object)).tolist()
    expected = oracle.log10_tails(counts)
    for complete in (None, np.array(strata) + 1):
        found, is_exact = log10_tail(strata, range(len(expected)), complete)
        assert is_exact.all()
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-9)


def test_saddlepoint_is_within_a_percent_for_large_samples():
    sizes, matches = [3000, 2000, 900, 100], np.arange(2300, 5800, 50)
    approximate = saddlepoint_log_tail(np.tile(sizes, (len(matches), 1)), matches.astype(float))
    exact = log10_tail(sizes, matches)[0] * LN_10
    np.testing.assert_allclose(approximate, exact, rtol=0, atol=0.01)


def test_a_million_samples_in_200_classes():
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 200, 1_000_000)
    scores = score(np.array([rng.random(len(codes)), codes + rng.random(len(codes))]), codes)
    assert scores["p_method"].tolist() == [PMethod.saddlepoint, PMethod.exact]
    assert np.exp(scores["log_p"][0]) == pytest.approx(scores["p_wald"][0], abs=0.01)
    assert -1e7 < scores["log_p"][1] < -1e6


def test_each_gene_is_tested_on_its_own_class_sizes():
    rng = np.random.default_rng(1)
    codes = np.repeat([0, 1, 2], [14, 9, 4])
    genes = np.where(rng.random((40, 27)) < 0.2, np.nan, rng.normal(size=(40, 27)) + codes)
    scores = score(genes, codes)
    assert (scores["p_method"] == PMethod.exact).all()
    for values, log_p in zip(genes, scores["log_p"], strict=True):
        x, y = oracle.present(values, codes)
        sizes = np.unique(y, return_counts=True)[1].tolist()
        tails = oracle.log10_tails(oracle.arrangements_by_matches(sizes))
        matches = int(sum(oracle.class_matches(x, y).values()))
        assert log_p / LN_10 == pytest.approx(tails[matches], abs=1e-9)
