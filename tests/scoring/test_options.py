"""Random ties, resampling, strata and the multiscale test."""

import numpy as np
import pytest

from tests.scoring import oracle
from tests.scoring.helpers import label, score
from xiscan.columns import PMethod, Scale, Status
from xiscan.design import Design
from xiscan.errors import OptionError
from xiscan.kernels.nulls.fitted import weighted_simes
from xiscan.scoring.formulas.multiple_testing import adjust_log_p
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def test_random_ties_average_to_the_default(rng):
    x, y = rng.poisson(1, 40) - 1, rng.integers(0, 3, 40)
    also = ("contributions", "weighted", "chatterjee")
    drawn = score(np.tile(x, (4000, 1)), y, ties="random", also=also)
    averaged = score(x[None], y, also=also)
    assert (drawn["p_method"] == PMethod.exact).all()
    assert drawn["xi"].std() > 0.05
    for name in ("xi", "xi_weighted", "contributions", "chatterjee"):
        error = 4 * drawn[name].std(axis=0) / np.sqrt(4000)
        assert (np.abs(drawn[name].mean(axis=0) - averaged[name][0]) < error).all()
    assert (drawn["se"] == drawn["se"][0]).all() and drawn["se"][0] > averaged["se"][0]
    assert (drawn["tie_fraction"] == averaged["tie_fraction"]).all()


def test_the_tie_rule_changes_nothing_without_ties(rng):
    genes, y = rng.normal(size=(20, 50)), rng.integers(0, 3, 50)
    genes[:, 0] = 0
    np.testing.assert_array_equal(score(genes, y, ties="random")["xi"], score(genes, y)["xi"])


def test_a_file_sorted_by_label_makes_no_marker_of_a_flat_gene():
    y = np.repeat([0, 1, 2], 100)
    flat = (np.arange(300) == 5).astype(float)[None]
    for ties in ("average", "random"):
        assert abs(score(flat, y, ties=ties)["xi"][0]) < 0.15


@pytest.mark.parametrize(
    ("options", "column"),
    [({"ties": "random"}, "xi"), ({"test": "permutation"}, "log_p"), ({"ci": "subsample"}, "se")],
)
def test_the_seed_matters(rng, options, column):
    genes, y = rng.poisson(2, (10, 60)), rng.integers(0, 3, 60)
    assert (score(genes, y, seed=1, **options)[column] != score(genes, y, **options)[column]).any()


def test_the_permutation_p_value_counts_the_observed_one():
    y = np.repeat([0, 1], 30)
    scores = score(np.arange(60.0)[None], y, test="permutation", permutations=199)
    assert np.exp(scores["log_p"][0]) == pytest.approx(1 / 200)


@pytest.mark.parametrize("decimals", [9, 0])
def test_subsampling_agrees_with_a_literal_version(rng, decimals):
    n, m = 200, int(200**0.65)
    y = rng.integers(0, 3, n)
    x = (rng.normal(size=n) + y).round(decimals)
    draws = [rng.choice(n, m, replace=False) for _ in range(1500)]
    literal = np.sqrt(m * np.var([oracle.gene_row(x[i], y[i])["xi"] for i in draws]) / n)
    assert score(np.tile(x, (8, 1)), y, ci="subsample")["se"].mean() == pytest.approx(literal, 0.07)


def test_strata_pool_matches_and_baselines(rng):
    y, strata = rng.integers(0, 3, 90), rng.integers(0, 4, 90)
    y[strata == 3] = 1
    x = np.where(rng.random(90) < 0.1, np.nan, rng.poisson(3, 90) - 2.0)
    matches = baseline = pairs = 0
    for stratum in range(4):
        values, classes = oracle.present(x[strata == stratum], y[strata == stratum])
        matches += sum(oracle.class_matches(values, classes).values())
        baseline += (len(values) - 1) * ((np.bincount(classes) / len(values)) ** 2).sum()
        pairs += len(values) - 1
    scores = score(x[None], y, strata=strata, also="contributions")
    assert scores["xi"][0] == pytest.approx((matches - baseline) / (pairs - baseline))
    assert scores["contributions"][0].sum() == pytest.approx((matches - baseline) / pairs)
    assert np.isnan([scores[name][0] for name in ("se", "ci_low", "ci_high")]).all()


@pytest.mark.parametrize("test", ["auto", "wald", "permutation", "multiscale"])
@pytest.mark.parametrize("decimals", [9, 0])
def test_strata_remove_a_batch_effect_and_keep_a_real_one(rng, test, decimals):
    batch = np.repeat([0, 1, 2], 60)
    y = np.where(rng.random(180) < 0.6, batch, rng.integers(0, 3, 180))
    genes = rng.normal(size=(600, 180)) + 3 * batch
    genes[:20] += 2 * y
    options = {"test": test, "permutations": 99, "ci": None}
    plain = np.exp(score(genes.round(decimals), y, **options)["log_p"])
    within = np.exp(score(genes.round(decimals), y, strata=batch, **options)["log_p"])
    assert (plain[20:] <= 0.05).mean() > 0.9
    assert (within[20:] <= 0.05).mean() < 0.085
    assert (within[:20] <= 0.0101).all()


def test_a_label_or_a_gene_fixed_by_the_stratum_is_untestable(rng):
    strata, x = np.repeat([0, 1], 10), rng.normal(size=(1, 20))
    assert score(x, strata, strata=strata)["status"][0] == Status.single_class
    assert score(strata[None], np.arange(20) % 2, strata=strata)["status"][0] == Status.constant


def test_strata_say_what_they_cannot_do():
    pairs = Design((label(np.arange(20) % 2),), strata=label(np.arange(20) // 2))
    interval, small = Scorer(pairs, Settings(level=0.9)).warnings
    assert "interval" in interval
    assert "20 of 20 samples" in small
    with pytest.raises(OptionError, match="eta2 cannot be used with --strata"):
        Scorer(pairs, Settings(also=("eta2",)))


@pytest.mark.parametrize(
    ("effect", "scale"),
    [
        (lambda x, y, rng: x + 0.4 * y, Scale.shift),
        (lambda x, y, rng: x * (1 + 0.6 * y), Scale.broad),
        (lambda x, y, rng: 2 * rng.integers(0, 12, x.shape) + 0.5 * y + 0.4 * x, Scale.local),
        (lambda x, y, rng: 2 * rng.integers(0, 300, x.shape) + y + 0.1 * x, Scale.adjacent),
    ],
)
def test_multiscale_finds_each_kind_of_effect_and_names_its_scale(rng, effect, scale):
    y = rng.integers(0, 2, 1200)
    genes = effect(rng.normal(size=(30, 1200)), y, rng)
    scores, plain = score(genes, y, test="multiscale"), score(genes, y)
    assert np.median(scores["log_p"]) < np.log(1e-4)
    assert (scores["scale"] == scale).mean() > 0.7
    for name in ("xi", "ci_low", "ci_high"):
        np.testing.assert_array_equal(scores[name], plain[name])


def test_weighted_simes():
    parts, log_p = np.log([[0.04, 1, np.nan], [0.01, 1, 0.5], [0.9, 1, 0.5]]), np.empty(3)
    weighted_simes(parts, np.array([0.8, 0.1, 0.1]), log_p)
    assert np.exp(log_p) == pytest.approx([0.04 / 0.9, 1, np.nan], nan_ok=True)


@pytest.mark.parametrize("method", ["bh", "by", "holm", "bonferroni"])
def test_adjustments(rng, method):
    p = np.append(rng.random(60) ** 4, [0.01, 0.01, 1.0])
    log_q = adjust_log_p(np.log(np.append(np.nan, p)), method)
    assert np.isnan(log_q[0])
    assert np.exp(log_q[1:]) == pytest.approx(oracle.adjust(p.tolist(), method))
    assert -5000 < adjust_log_p(np.array([-5000.0, -1.0]), method)[0] < -4998
    assert np.isnan(adjust_log_p(np.array([np.nan]), method)).all()
