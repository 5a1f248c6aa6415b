"""Each design option against a plain version of it, and what each refuses."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse, stats

from tests.study.helpers import count_study, scan, warnings_of
from xiscan.errors import XiscanError
from xiscan.io.workspace import Workspace
from xiscan.kernels.thinning import thin_counts
from xiscan.study.covariates import matched_strata
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

COUNTS, ABOUT = count_study(deeper=1.5)
ABOUT["donor"] = [f"D{number % 20:02}" for number in range(120)]
CPM = COUNTS.div(COUNTS.sum(axis=1), axis=0) * 1e6


def opened(values=COUNTS, about=ABOUT, seed=0, memory=2**30, **options):
    return open_study(values, about, "group", StudyOptions(**options), seed, Workspace(memory))


def design_of(study):
    return study.alone("group")[1]


def values_in(study):
    with study:
        matrix, design = study.alone("group")
        block = matrix.read(0, len(matrix.gene_ids))
    block = block if isinstance(block, np.ndarray) else block.toarray()
    return pd.DataFrame(block.T, design.sample_ids, matrix.gene_ids)


def test_normalise_total_uses_the_genes_that_are_left_out():
    chosen = values_in(opened(normalise="total", drop_gene="G1*"))
    pd.testing.assert_frame_equal(chosen, CPM[chosen.columns], check_names=False)
    given = values_in(opened(normalise="total", depth_column="reads"))
    np.testing.assert_allclose(given, COUNTS.div(ABOUT["reads"], axis=0) * 1e6)


@pytest.mark.parametrize("memory", [2**30, 4000])
def test_size_factors_are_pydeseq2s(memory):
    deseq2_norm = pytest.importorskip("pydeseq2.preprocessing").deseq2_norm
    north = (ABOUT["site"] == "north").to_numpy()
    normalised, factors = deseq2_norm(COUNTS[north].to_numpy())
    study = opened(normalise="median-ratio", keep="site=north", memory=memory)
    recorded = study.facts["design"]["labels"]["group"]["size_factors"]
    np.testing.assert_allclose(list(recorded.values()), factors, rtol=1e-8)
    np.testing.assert_allclose(values_in(study)[north], normalised, rtol=1e-8)


@pytest.mark.parametrize(("n", "share"), [(1, 0.3), (1, 0.8), (2, 0.5), (9, 0.97), (4000, 0.2)])
def test_thinning_is_binomial(n, share):
    draws = np.full(100_000, float(n))
    keys = np.random.default_rng(0).integers(2**64, size=len(draws), dtype=np.uint64)
    thin_counts(draws, np.full(len(draws), share), keys)
    below = np.bincount(draws.astype(int), minlength=n + 1).cumsum() / len(draws)
    assert np.abs(below - stats.binom.cdf(np.arange(n + 1), n, share)).max() < 0.006


def test_thinned_samples_share_a_depth_and_follow_the_seed():
    counts = COUNTS.copy()
    counts.iloc[4] //= 20
    study = opened(counts, depth="thin")
    assert list(study.dropped.values()) == [["S0004"]]
    thinned, counts = values_in(study).drop("S0004"), counts.drop("S0004")
    common = counts.sum(axis=1).min()
    assert (thinned <= counts).all(axis=None)
    assert (thinned.sum(axis=1) - common).abs().max() < 4 * np.sqrt(common)
    assert thinned.equals(
        values_in(opened(counts[counts.columns[::-1]], depth="thin"))[counts.columns]
    )
    assert not thinned.equals(values_in(opened(counts, depth="thin", seed=1)))


@pytest.mark.parametrize("memory", [2**30, 4000])
def test_pooling_is_summing_and_scaling(memory):
    sums = COUNTS.groupby(ABOUT["donor"] + "/" + ABOUT["group"]).sum()
    cells = sparse.csr_array(COUNTS.to_numpy())
    study = opened(cells, ABOUT.reset_index(drop=True), pool="donor", memory=memory)
    assert not design_of(study).paired
    assert len(study.units.classes) == 20
    pooled = values_in(study)
    assert list(pooled.index) == list(sums.index)
    np.testing.assert_allclose(pooled, sums.div(sums.sum(axis=1), axis=0) * 1e6)


def test_pooled_totals_are_corrected_for_a_large_marker_unless_asked_not_to():
    counts, about = count_study(n_genes=400)
    counts["G0"] = np.where(about["group"] == "b", counts.sum(axis=1) // 4, 0)
    hits = [
        (scan(counts, about, pool="cage", test="shift", normalise=way)["q_value"] <= 0.05).sum()
        for way in (None, "total")
    ]
    assert hits[0] <= 2 < 100 < hits[1]


def test_other_cells_stand_in_for_a_missing_value():
    counts = COUNTS.astype(float).assign(G1=10.0, G2=5.0)
    counts.iloc[0, 1] = counts.iloc[1::20, 2] = np.nan
    pooled = values_in(opened(counts, pool="donor"))
    assert pooled["G1"].iloc[0] == 2 * pooled["G2"].iloc[0]
    assert list(pooled.index[pooled.isna().any(axis=1)]) == ["D01/b"]


def test_donors_with_several_classes_are_paired():
    about = ABOUT.assign(cage=ABOUT["cage"].where(np.arange(120) < 96, ABOUT["donor"]))
    with opened(about=about, pool="cage") as study:
        assert design_of(study).paired
        assert sorted(design_of(study).strata.class_sizes) == [2] * 16 + [20]
        assert len(study.units.classes) == 36


def test_too_few_donors_are_refused():
    with pytest.raises(XiscanError, match=r"2 samples from 2 donors.*needs more donors"):
        scan(COUNTS, ABOUT.assign(donor=np.arange(120) % 2), pool="donor")


def test_samples_without_a_partner_are_dropped_and_reported():
    about = ABOUT.copy()
    about.loc["S0000", "pair"] = None
    table = scan(COUNTS, about, paired="pair")
    assert table.attrs["run"]["dropped"] == {
        "no value in pair (--paired)": ["S0000"],
        "no sample of another class has its pair": ["S0001"],
    }
    pd.testing.assert_frame_equal(table, scan(COUNTS[2:], ABOUT[2:], paired="pair"))


def test_tcga_pairs_answer_the_warning_about_patients():
    ids = [f"TCGA-AA-{n // 2:04}-{'01' if n % 2 else '11'}A" for n in range(120)]
    counts, about = COUNTS.set_axis(ids), ABOUT.set_axis(ids)
    assert "independent samples" not in warnings_of(scan(counts, about, paired="pair"))
    assert "independent samples" in warnings_of(scan(counts, about, paired="site"))
    tissue = about.assign(group=["normal", "tumour"] * 60)
    advice = warnings_of(scan(counts, tissue))
    assert "--paired" in advice
    assert "--one-per-patient" not in advice  # which would leave only tumours


def test_categorical_covariates_are_strata():
    about = ABOUT.assign(batch=np.arange(120) // 6 + 1)
    for name in ("site", "batch"):
        by_covariate = scan(COUNTS, about, covariate=name)
        pd.testing.assert_frame_equal(by_covariate, scan(COUNTS, about, strata=name))


def test_numeric_covariates_split_each_stratum_into_runs():
    about = ABOUT.assign(purity=ABOUT["purity"].astype(str).str.replace(".", ","))
    about.loc["S0003", "purity"] = "NA"
    with opened(about=about, covariate="purity", strata="site") as study:
        assert study.dropped == {"no value in purity (--covariate)": ["S0003"]}
        known = ABOUT.assign(stratum=design_of(study).strata.codes).drop("S0003")
        alone = (known.groupby("stratum")["group"].transform("nunique") == 1).sum()
        assert f"{alone} samples of 119 had nothing to be compared with" in study.notes[-1]
    assert known.groupby("stratum").size().between(8, 14).all()
    assert known.sort_values(["site", "purity"])["stratum"].is_monotonic_increasing


def test_strata_shrink_until_the_covariate_is_balanced():
    values, groups = np.arange(3000.0), np.zeros(3000, int)
    sizes = []
    for classes in (np.random.default_rng(0).integers(2, size=3000), (values > 1513).astype(int)):
        strata, unbalanced = matched_strata(classes, groups, {"x": values})
        assert not unbalanced
        sizes.append(np.bincount(strata).max())
    assert sizes[0] == 55
    assert sizes[1] <= 7


def test_depths_that_barely_overlap_are_sent_to_thinning():
    counts, about = count_study(deeper=4.5)
    assert "barely overlap, so give --depth thin" in warnings_of(scan(counts, about))
    with pytest.raises(XiscanError, match='give depth="thin"'):
        scan(counts, about, depth="match")
    counts, about = count_study(deeper=3)
    assert "add nothing to the test. For classes" in warnings_of(scan(counts, about, depth="match"))


def test_scaled_values_give_the_strata_of_their_counts():
    with opened(depth="match") as counts, opened(np.log1p(CPM / 100), depth="match") as logged:
        np.testing.assert_array_equal(
            design_of(counts).strata.codes, design_of(logged).strata.codes
        )
        assert not logged.facts["design"]["labels"]["group"].get("rescaled")


def test_scaled_values_are_scaled_anew_by_a_depth_that_is_given():
    rescaled = np.expm1(values_in(opened(np.log1p(CPM), depth="match", depth_column="reads")))
    expected = COUNTS.div(ABOUT["reads"], axis=0)
    np.testing.assert_allclose(
        rescaled / rescaled.max(axis=None), expected / expected.max(axis=None)
    )


@pytest.mark.parametrize("option", ["match", "thin"])
def test_a_large_marker_does_not_count_as_depth(option):
    counts, about = count_study(300, 400)
    with opened(counts, about, depth=option) as study:
        assert "depth_inflation" not in study.facts["design"]["labels"]["group"]
    counts["G0"] = np.where(about["group"] == "b", counts.drop(columns="G0").sum(axis=1) // 4, 0)
    about["total"] = counts.sum(axis=1)
    table = scan(counts, about, depth=option, test="shift")
    factors = table.attrs["run"]["design"]["labels"]["group"]["depth_inflation"]
    assert factors["b"] / factors["a"] == pytest.approx(1.25, abs=0.01)
    assert (table["q_value"] <= 0.05).sum() <= 2
    given = scan(counts, about, depth=option, depth_column="total", test="shift")
    pd.testing.assert_frame_equal(table, given)


ODD = ABOUT.assign(
    same="x",
    copy=ABOUT["group"].str.upper(),
    age=[">89", *map(str, range(119))],
    grouped=[f"{1000 + n:,}" for n in range(120)],
)
NOISE = pd.DataFrame(np.random.default_rng(0).normal(7, 1, COUNTS.shape), COUNTS.index)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (COUNTS, {"covariate": "purty"}, "no column 'purty'. Did you mean 'purity'"),
        (COUNTS, {"covariate": "same"}, "is 'x' for every sample"),
        (COUNTS, {"covariate": "group"}, "both a label and --covariate"),
        (COUNTS, {"covariate": "copy"}, "No two samples with the same copy"),
        (COUNTS, {"covariate": "age"}, "must hold numbers throughout, and has '>89'"),
        (COUNTS, {"covariate": "grouped"}, "thousands or decimals"),
        (COUNTS, {"covariate": np.arange(120)}, "must be the name of a column"),
        (COUNTS, {"depth": "match", "depth_column": "site"}, "must hold numbers"),
        (COUNTS, {"depth": "thin", "normalise": "total"}, "leave out --normalise"),
        (COUNTS, {"normalise": "median-ratio", "depth_column": "reads"}, "Leave one out"),
        (COUNTS, {"paired": "pair", "depth": "match"}, "--depth thin instead"),
        (COUNTS, {"paired": "pair", "covariate": "purity"}, "blocks already allow"),
        (COUNTS, {"paired": "donor"}, "no pairs.*--pool"),
        (COUNTS, {"paired": "same"}, "every sample has the same"),
        (COUNTS, {"pool": "donor", "strata": "site"}, "--keep site=VALUE"),
        (COUNTS, {"pool": "cage", "depth": "match"}, "compares within donors"),
        (COUNTS * (1 - np.eye(120, 60)), {"normalise": "median-ratio"}, "--normalise total"),
        (CPM, {"normalise": "total"}, "--normalise needs counts.*scaled counts"),
        (np.log1p(CPM), {"pool": "donor"}, "--pool needs counts.*logged"),
        (np.log1p(COUNTS), {"depth": "thin"}, "--depth thin needs counts.*logarithms"),
        (COUNTS + 0.3 * (COUNTS > 50), {"depth": "thin"}, "Round them"),
        (NOISE, {"depth": "match"}, "cannot tell the depths.*--depth-column"),
    ],
)
def test_refusals(values, options, message):
    with pytest.raises(XiscanError, match=message):
        opened(values, ODD, **options)
