"""What the linear model does with counts, intensities and logarithms, and what it refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import xiscan
from tests.moderated.helpers import counts_study, quietly, remarks

EFFECTS = ["effect", "effect_low", "effect_high"]


def moderated(values, classes, **options):
    """The second class's markers, in the order of the genes."""
    options = {"test": "moderated", "reference": 0} | options
    table = quietly(xiscan.markers, values, classes, **options)
    return table.iloc[np.argsort(table["gene"].astype(int))]


def assert_same_model(table, logarithms, classes):
    expected = moderated(logarithms, classes, value_scale="log2")
    columns = ["neg_log10_p", *EFFECTS]
    np.testing.assert_allclose(table[columns], expected[columns], rtol=1e-6, atol=1e-7)


def log_cpm(counts, sizes):
    prior = 2 * sizes / sizes.mean()
    return np.log2(1e6 * (counts + prior[:, None]) / (sizes + 2 * prior)[:, None])


def median_ratios(counts):
    full = np.log(counts[:, (counts > 0).all(axis=0)])
    return np.exp(np.median(full - full.mean(axis=0), axis=1))


@pytest.mark.parametrize("normalise", [None, "median-ratio", "total"])
@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_counts_are_scaled_filtered_and_logged(normalise, store):
    counts, classes = counts_study()
    sizes = counts.sum(axis=1) if normalise == "total" else median_ratios(counts)
    at_median = counts * np.median(sizes) / sizes[:, None]
    is_kept = ((at_median >= 10).sum(axis=0) >= 4) & (counts.sum(axis=0) >= 15)
    table = moderated(store(counts), classes, normalise=normalise)
    assert 100 < is_kept.sum() < 300
    assert list(table["status"]) == list(np.where(is_kept, "ok", "filtered"))
    assert table.loc[~is_kept, ["xi", "p_value", "pattern", *EFFECTS]].isna().all(axis=None)
    assert_same_model(table[is_kept], log_cpm(counts, sizes)[:, is_kept], classes)
    assert "log2 of the counts" in remarks(table, "notes")


def test_the_planted_fourfold_change_is_found_whatever_the_depth():
    table = moderated(*counts_study())
    planted = table[:40]
    assert (planted["q_value"] <= 0.05).all()
    assert (table["q_value"][40:] <= 0.05).sum() < 20  # unscaled, nearly all would be
    assert planted["effect"].mean() == pytest.approx(2, abs=0.15)
    assert ((table["effect"] > 0) == (table["pattern"] == "up")).all()
    assert (np.sign(table["score"].dropna()) == np.sign(table["effect"].dropna())).all()


def test_the_highest_class_is_the_model_s_and_not_the_deeper_one():
    counts, classes = counts_study()
    table = quietly(xiscan.scan, counts, classes, test="moderated", also="direction")
    effects = moderated(counts, classes)["effect"].dropna()
    assert 0.3 < (effects < 0).mean() < 0.7
    assert list(table["highest_class"][effects.index]) == list(np.where(effects > 0, "1", "0"))
    assert list(table["lowest_class"][effects.index]) == list(np.where(effects > 0, "0", "1"))


def test_xi_is_that_of_the_values_as_scanned():
    counts, classes = counts_study()
    table = quietly(xiscan.scan, counts, classes, test="moderated").query("status == 'ok'")
    assert table["xi"].equals(quietly(xiscan.scan, counts, classes)["xi"][table.index])


def test_pooled_cells_are_modelled_as_their_sums():
    counts, classes = counts_study()
    some = np.random.default_rng(0).binomial(counts, 0.3)
    about = pd.DataFrame({"group": np.tile(classes, 2), "donor": [*"abcdefgh"] * 2})
    pooled = moderated(np.vstack([some, counts - some]), about, label="group", pool="donor")
    columns = ["p_value", *EFFECTS]
    np.testing.assert_allclose(pooled[columns], moderated(counts, classes)[columns], rtol=1e-8)


def intensities():
    rng, classes = np.random.default_rng(1), np.arange(8) % 2
    logarithms = rng.uniform(20, 34, 300) + rng.normal(0, 0.4, (8, 300))
    logarithms[classes == 1, :30] += 2
    return np.rint(2**logarithms), classes


def test_intensities_are_logged_and_their_logarithms_are_not():
    values, classes = intensities()
    assert_same_model(moderated(values, classes), np.log2(values), classes)
    assert_same_model(moderated(np.log2(values), classes), np.log2(values), classes)


def test_zeros_among_intensities_are_warned_of_until_they_are_missing():
    values, classes = intensities()
    values[np.random.default_rng(0).random(values.shape) < 0.1] = 0
    assert remarks(moderated(values, classes)).count("--missing-value 0") == 1
    table = moderated(values, classes, missing_value=0)
    assert "--missing-value" not in remarks(table)
    assert_same_model(table, np.log2(np.where(values > 0, values, np.nan)), classes)


def test_one_is_added_to_tpm_with_zeros():
    counts, classes = counts_study()
    tpm = counts / np.random.default_rng(0).uniform(0.5, 8, counts.shape)
    assert_same_model(moderated(tpm, classes), np.log2(1 + tpm), classes)


@pytest.mark.parametrize(("scale", "unit"), [("log1p", np.log(2)), ("log10", np.log10(2))])
def test_effects_are_in_log2_whatever_the_base(scale, unit):
    values, classes = intensities()
    table = moderated(np.log2(values) * unit, classes, value_scale=scale)
    assert_same_model(table, np.log2(values), classes)


def test_a_guess_at_the_base_changes_no_effect():
    values, classes = np.random.default_rng(0).normal(5, 0.5, (8, 100)), np.arange(8) % 2
    assert_same_model(moderated(values, classes), values, classes)


def test_value_scale_none_keeps_the_values_own_units():
    counts, classes = counts_study()
    table = moderated(counts, classes, value_scale="none")[:40]
    difference = counts[classes == 1].mean(axis=0) - counts[classes == 0].mean(axis=0)
    np.testing.assert_allclose(table["effect"], difference[:40])


def test_the_level_is_that_of_the_interval():
    usual, wider = (moderated(*counts_study(), level=level)[:40] for level in (0.95, 0.99))
    assert (wider["effect_low"] < usual["effect_low"]).all()
    for table, alpha in ((usual, 0.05), (wider, 0.01)):
        assert ((table["effect_low"] > 0) == (table["p_value"] < alpha)).all()


def test_a_gene_absent_from_a_class_has_a_finite_effect():
    counts, classes = counts_study()
    counts[classes == 0, 0] = 0
    row = moderated(counts, classes, test="shift", also="effect").iloc[0]
    assert row["log2_fold_change"] > 30
    assert 7 < row["effect_low"] < row["effect"] < row["effect_high"] < 11


def test_effect_is_adjusted_for_strata_where_the_fold_change_is_not():
    rng, batch = np.random.default_rng(0), np.repeat([0, 1], 50)
    group = ((np.arange(100) % 5 == 0) == (batch == 1)).astype(int)
    values = rng.normal(5, 0.3, (100, 40)) + (4 * batch + group)[:, None]
    about = pd.DataFrame({"group": group, "batch": batch})
    options = {"label": "group", "strata": "batch", "value_scale": "log2"}
    table = moderated(values, about, test="shift", also="effect", **options)
    assert (table["log2_fold_change"] < 0).all()
    assert table["effect"].between(0.7, 1.3).all()


def test_cells_get_a_smaller_prior_count():
    rng, classes = np.random.default_rng(0), np.arange(400) % 2
    counts = rng.poisson(np.outer(rng.lognormal(0, 0.3, 400), np.geomspace(0.05, 3, 300)))
    options = {"test": "shift", "also": "effect", "normalise": "total"}
    table = moderated(sparse.csr_array(counts), classes, **options)
    totals = counts.sum(axis=1, keepdims=True)
    logarithms = np.log2(counts * totals.mean() / totals + 0.1)
    difference = logarithms[classes == 1].mean(axis=0) - logarithms[classes == 0].mean(axis=0)
    np.testing.assert_allclose(table["effect"], difference, atol=1e-9)


def test_infinite_values_are_left_out_and_reported():
    values, classes = np.random.default_rng(0).normal(size=(8, 50)), np.arange(8) % 2
    values[0, :3] = -np.inf
    table = moderated(values, classes)
    assert "In 3 genes, some values are infinite" in remarks(table)
    assert_same_model(table, np.where(np.isinf(values), np.nan, values), classes)


def test_a_sample_without_counts_is_left_out_and_reported():
    counts, classes = counts_study()
    table = moderated(np.vstack([counts, 0 * counts[0]]), [*classes, 1])
    assert "no counts at all" in str(table.attrs["run"])
    assert table["p_value"].equals(moderated(counts, classes)["p_value"])


@pytest.mark.parametrize(
    ("covariate", "phrase"), [("abababab", "follows from other"), ("aabcdefg", "fits 8 samples")]
)
def test_designs_that_cannot_be_fitted_are_refused(covariate, phrase):
    counts, classes = counts_study()
    about = pd.DataFrame({"group": classes, "other": [*covariate]})
    with pytest.raises(xiscan.XiscanError, match=phrase):
        moderated(counts, about, label="group", covariate="other")


def test_counts_are_not_taken_for_logarithms():
    with pytest.raises(xiscan.XiscanError, match="too large for logarithms"):
        moderated(*counts_study(), value_scale="log2")


@pytest.mark.parametrize("n_genes", [1, 2, 3])
def test_very_few_genes(n_genes):
    values, classes = np.random.default_rng(0).normal(size=(8, 3)), np.arange(8) % 2
    values[:, 1] = 1
    table = moderated(values[:, :n_genes], classes)
    assert list(table["status"]) == ["ok", "constant", "ok"][:n_genes]
    if n_genes < 3:
        from scipy.stats import ttest_ind

        plain = ttest_ind(values[classes == 1, 0], values[classes == 0, 0]).pvalue
        assert table["p_value"].iloc[0] == pytest.approx(plain)


def test_counts_that_are_all_too_low_get_advice():
    counts = np.random.default_rng(0).poisson(np.geomspace(0.05, 2, 300), (300, 300))
    table = moderated(counts, np.arange(300) % 2)
    assert (table["status"] == "filtered").all()
    assert remarks(table).count("--pool") == 1
