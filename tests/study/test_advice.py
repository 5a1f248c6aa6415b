"""Each warning and refusal about depth or donors: when it comes, and that its remedy works."""

import numpy as np
import pandas as pd
import pytest

from tests.study.helpers import count_study, scan, warnings_of
from xiscan.errors import XiscanError
from xiscan.io.workspace import Workspace
from xiscan.settings import Settings
from xiscan.study.opening import open_study
from xiscan.study.options import StudyOptions

N_GENES = 400


def hits(table, among=""):
    return int(((table["q_value"] <= 0.05) & table["gene"].str.startswith(among)).sum())


def shift(*inputs, **options):
    return scan(*inputs, **{"test": "shift", **options})


def two_classes(values):
    names = [f"G{gene}" for gene in range(values.shape[1])]
    about = pd.DataFrame({"group": np.resize(["a", "b"], len(values))})
    return pd.DataFrame(values, columns=names), about


def without_depth():
    """Class b has more of nearly everything, as a deeper class would."""
    rng, shape = np.random.default_rng(0), (120, N_GENES)
    more = np.resize([0, 1], (120, 1))
    logged = rng.normal(rng.normal(22, 2, N_GENES) + 1.5 * more, 1, shape)
    intensities = np.where(logged > 22, 2**logged, 0)
    response = rng.normal(rng.normal(0, 0.3, N_GENES) + 0.3 * more, 0.3, shape).clip(0)
    return {
        "mutated or not": rng.binomial(1, 0.05 + 0.1 * more, shape),
        "mutations": rng.poisson(0.03 + 0.1 * more, shape),
        "genotypes": rng.binomial(2, 0.1 + 0.2 * more, shape),
        "copy numbers": rng.normal(2 + more / 2, 0.7, shape).round().clip(0),
        "scores": rng.binomial(5, 0.3 + 0.3 * more, shape),
        "whole intensities": intensities.round(),
        "intensities": intensities,
        "intensities with gaps": np.where(intensities > 0, intensities.round(), np.nan),
        "logged intensities": np.log2(1 + intensities),
        "relative intensities": intensities / np.median(intensities[intensities > 0]),
        "drug responses": response,
        "percent inhibition": (100 * response).clip(0, 100).round(),
        "viability in percent": rng.normal(70 + 20 * more, 20, shape).clip(0).round(),
        "H-scores": rng.normal(130 + 40 * more, 60, shape).clip(0, 300).round(),
        "Ct": rng.normal(rng.normal(26, 3, N_GENES) + 3 * more, 1, shape).round(),
    }


WITHOUT_DEPTH = without_depth()


@pytest.mark.parametrize("name", WITHOUT_DEPTH)
def test_values_without_a_depth_get_no_advice_about_it(name):
    table = shift(*two_classes(WITHOUT_DEPTH[name]))
    assert hits(table) > 20
    assert not any(word in warnings_of(table) for word in ("depth", "normalise"))


@pytest.mark.parametrize("option", ["thin", "match"])
def test_levelling_values_without_a_depth_is_refused_unless_one_is_given(option):
    for name in ("whole intensities", "mutated or not"):
        values, about = two_classes(WITHOUT_DEPTH[name])
        with pytest.raises(XiscanError, match="no sequencing depth"):
            shift(values, about, depth=option)
        given = shift(values, about.assign(reads=1000), depth=option, depth_column="reads")
        assert hits(given) == hits(shift(values, about))
    values, about = two_classes(WITHOUT_DEPTH["mutations"])
    assert "no sequencing depth" in warnings_of(shift(values, about, depth=option))


def most_genes_differ(share, factors, n_genes=N_GENES):
    """In class b, that share of the genes is multiplied by the factors. Six cells a donor."""
    rng, n_changed = np.random.default_rng(0), int(share * n_genes)
    means = np.outer(rng.lognormal(0, 0.2, 120), rng.lognormal(3, 1, n_genes))
    means[1::2, :n_changed] *= np.resize(factors, n_changed)
    counts, about = two_classes(rng.poisson(means))
    counts.columns = [*counts.columns[:n_changed], *("null" + counts.columns[n_changed:])]
    about["donor"] = [f"D{number % 20}" for number in range(120)]
    about["steady"] = counts.iloc[:, -40:].sum(axis=1)
    return counts, about


LEVELLED = [{"depth": "thin"}, {"pool": "donor"}, {"depth": "match", "normalise": "total"}]


@pytest.mark.parametrize("options", LEVELLED)
@pytest.mark.parametrize("share", [0.3, 0.55, 0.7])
def test_genes_that_are_absent_from_a_class_do_not_set_its_depth(share, options):
    table = shift(*most_genes_differ(share, 0), **options)
    assert hits(table, "null") <= 0.05 * hits(table)
    assert hits(table, "G") == int(share * N_GENES)


@pytest.mark.parametrize("options", [*LEVELLED[:2], {"normalise": "median-ratio"}])
@pytest.mark.parametrize(
    ("share", "factors"), [(0.55, 0.25), (0.6, 2), (0.7, 4), (0.7, np.geomspace(2, 8, 50))]
)
def test_most_genes_differ_and_a_steady_depth_mends_it(share, factors, options):
    counts, about = most_genes_differ(share, factors)
    misled = shift(counts, about, **options)
    assert hits(misled, "null") > 50
    assert warnings_of(misled).count("assumes that most genes do not differ") == 1
    if "normalise" in options:
        assert "--depth-column" in warnings_of(misled)
        assert "with --normalise total" in warnings_of(misled)
        options = {"normalise": "total"}
    mended = shift(counts, about, **options, depth_column="steady")
    assert hits(mended, "null") <= 0.05 * hits(mended)
    assert hits(mended, "G") > 0.9 * share * N_GENES
    assert "most genes" not in warnings_of(mended)


@pytest.mark.parametrize("options", LEVELLED[:2])
def test_an_absurd_factor_is_refused(options):
    counts, about = most_genes_differ(0.02, 3000)
    with pytest.raises(XiscanError, match=r"no measure of depth.*depth_column"):
        shift(counts, about, **options)
    assert hits(shift(counts, about, **options, depth_column="steady"), "null") <= 2


@pytest.mark.parametrize(("share", "factor"), [(0.55, 0), (0.1, 8)])
def test_a_small_panel_is_not_corrected_and_says_so(share, factor):
    counts, about = most_genes_differ(share, factor, n_genes=100)
    misled = shift(counts, about, depth="thin")
    assert hits(misled, "null") > 30
    assert "--depth-column" in warnings_of(misled)
    assert hits(shift(counts, about, depth="thin", depth_column="steady"), "null") <= 4


@pytest.mark.parametrize("options", [*LEVELLED, {"normalise": "median-ratio"}])
def test_a_clean_study_gets_no_warning(options):
    counts, about = most_genes_differ(0.15, [4, 4, 0.25])
    about = about if "pool" in options else about.drop(columns="donor")
    assert not warnings_of(shift(counts, about, **options))


def bulk(deeper, n_samples=60, lowest=0.5):
    """No gene differs. The rare ones vary much, as genes of another tissue do."""
    rng, levels = np.random.default_rng(1), np.geomspace(lowest, 5000, N_GENES)
    depth = rng.lognormal(0, 0.15, n_samples) * np.resize([1, deeper], n_samples)
    shape = np.where(levels < 10, 0.3, 10)
    noise = rng.gamma(shape, 1 / shape, (n_samples, N_GENES))
    return (*two_classes(rng.poisson(np.outer(depth, levels) * noise)), depth)


def test_where_normalising_is_enough_that_is_the_advice():
    counts, about, depth = bulk(1.3)
    plain = shift(counts, about)
    assert hits(plain) > 50
    assert f"about {depth[1::2].mean() / depth[::2].mean():.1f} times" in warnings_of(plain)
    assert "Normalising is enough here: give --normalise median-ratio" in warnings_of(plain)
    assert "thin" not in warnings_of(plain)
    mended = shift(counts, about, normalise="median-ratio")
    assert (hits(mended), warnings_of(mended)) == (0, "")


def test_totals_that_a_few_genes_inflate_are_sent_to_the_median_of_ratios():
    counts, about, _ = bulk(1)
    assert not warnings_of(shift(counts, about, normalise="total"))
    counts.iloc[1::2, -5:] *= 8
    tilted = shift(counts, about, normalise="total")
    assert hits(tilted) > 100
    assert "lower in 'b' than in 'a'" in warnings_of(tilted)
    assert warnings_of(tilted).endswith("Give --normalise median-ratio.")
    mended = shift(counts, about, normalise="median-ratio")
    assert (hits(mended), warnings_of(mended)) == (5, "")


def test_fewer_covariates_are_matched_more_closely():
    rng = np.random.default_rng(0)
    about = pd.DataFrame(rng.normal(size=(400, 6)), columns=["purity", *"abcde"])
    about["group"] = np.where(about["purity"] + rng.normal(size=400) > 0, "x", "y")
    values = about[["purity"]].to_numpy() + rng.normal(0, 0.3, (400, 50))
    loosely = shift(values, about, covariate=["purity", *"abcde"])
    assert hits(loosely) > 25
    assert "Fewer covariates are matched more closely" in warnings_of(loosely)
    mended = shift(values, about, covariate="purity")
    assert hits(mended) == 0
    assert "Fewer covariates" not in warnings_of(mended)


def test_the_linear_model_scales_counts_but_not_their_logarithms():
    counts, about, _ = bulk(2, n_samples=12)
    logged = scan(np.log2(counts + 1), about, test="moderated")
    assert hits(logged) > 100
    assert "give the raw counts with --normalise median-ratio" in warnings_of(logged)
    as_given = scan(counts, about, test="moderated", value_scale="none")
    assert "give --normalise median-ratio" in warnings_of(as_given)
    for options in ({}, {"normalise": "median-ratio"}):
        mended = scan(counts, about, test="moderated", **options)
        assert hits(mended) <= 3
        assert not warnings_of(mended)


def test_where_normalising_is_not_enough_thinning_is():
    counts, about = count_study(400, N_GENES, deeper=2)
    normalised = scan(counts, about, normalise="total")
    assert hits(normalised) > 20
    assert "Give --depth thin in place of --normalise" in warnings_of(normalised)
    mended = scan(counts, about, depth="thin")
    assert (hits(mended), warnings_of(mended)) == (1, "")


@pytest.mark.parametrize(("thinned", "remedy"), [(1, "median-ratio"), (0.01, "total")])
def test_raw_counts_of_unequal_totals_are_to_be_normalised(thinned, remedy):
    counts, about = count_study(n_genes=N_GENES)
    counts[:] = np.random.default_rng(0).binomial(counts, thinned)
    assert warnings_of(shift(counts, about)).endswith(f"Give --normalise {remedy}.")
    assert not warnings_of(shift(counts, about, normalise=remedy))
    assert not warnings_of(shift(counts, about, covariate="reads"))
    even = np.random.default_rng(0).poisson(counts.mean(), counts.shape)
    assert not warnings_of(shift(*two_classes(even)))


def test_scaled_values_are_sent_to_their_layer_of_counts():
    anndata = pytest.importorskip("anndata")
    counts, about = count_study(400, N_GENES, deeper=2)
    logged = np.log1p(counts.div(counts.sum(axis=1), axis=0) * 1e4)
    cells = anndata.AnnData(logged, about, layers={"counts": counts})
    assert "Give --layer counts --depth thin." in warnings_of(scan(cells))
    for options in ({"depth": "thin"}, {"pool": "cage"}, {"normalise": "total"}):
        with pytest.raises(XiscanError, match='Give layer="counts"'):
            scan(cells, **options)
    assert hits(scan(cells, layer="counts", depth="thin")) == 1


@pytest.mark.parametrize("options", [{"depth": "match"}, {"covariate": "total_counts"}])
def test_matching_warns_if_a_class_may_merely_be_sequenced_less(options):
    rng = np.random.default_rng(0)
    size = rng.lognormal(0, 0.4, (1000, 1))
    means = size * rng.lognormal(0, 1, N_GENES)
    means[:, :20] = 10 * size**2  # these go with a cell's size
    counts, about = two_classes(rng.poisson(means))
    assert not warnings_of(shift(counts, about.assign(total_counts=counts.sum(axis=1)), **options))
    counts.iloc[1::2] = rng.binomial(counts.iloc[1::2], 0.7)
    about["total_counts"] = counts.sum(axis=1)
    matched = shift(counts, about, **options)
    assert hits(matched) >= 20
    assert warnings_of(matched).count("Give --depth thin in its place") == 1
    mended = shift(counts, about, depth="thin")
    assert (hits(mended), warnings_of(mended)) == (0, "")


def mixed_cells():
    """Sixteen donors. No gene differs by group, but the share of T cells does."""
    rng, donor = np.random.default_rng(0), np.arange(1600) // 100
    is_t = rng.random(1600) < np.where(donor % 2, 0.7, 0.3)
    levels = rng.lognormal(0, 1, N_GENES) * rng.lognormal(0, 0.5, (2, N_GENES))
    means = levels[is_t.astype(int)] * rng.lognormal(0, 0.1, (16, N_GENES))[donor]
    about = {
        "group": np.where(donor % 2, "b", "a"),
        "donor": [f"D{number}" for number in donor],
        "cell_type": np.where(is_t, "T", "B"),
    }
    return two_classes(rng.poisson(means))[0], pd.DataFrame(about)


def test_cells_are_sent_to_pooling_and_pools_to_one_type_at_a_time():
    counts, about = mixed_cells()
    assert "Give --pool donor" in warnings_of(shift(counts, about))
    mixed = shift(counts, about, pool="donor")
    assert hits(mixed) > 100
    assert "give --by cell_type. For one kind, give --keep cell_type=VALUE" in warnings_of(mixed)
    for remedy in ({"by": "cell_type"}, {"keep": "cell_type=T"}):
        mended = shift(counts, about, pool="donor", **remedy)
        assert hits(mended) <= 1
        assert "--pool" not in warnings_of(mended)
    finer = about.assign(leiden=np.arange(1600) % 3)
    for options in ({"label": "cell_type"}, {"keep": "cell_type=T"}):
        assert "--pool" not in warnings_of(shift(counts, finer, pool="donor", **options))


def test_min_cells_leaves_out_small_sums_and_reports_them():
    counts, about = mixed_cells()
    about = about.drop(columns="cell_type")
    kept = (about["donor"] != "D3") | (about.index % 100 < 9)
    table = shift(counts[kept], about[kept], pool="donor", min_cells=10)
    others = about["donor"] != "D3"
    pd.testing.assert_frame_equal(table, shift(counts[others], about[others], pool="donor"))
    record = table.attrs["run"]
    assert [len(cells) for cells in record["dropped"].values()] == [9]
    assert record["design"]["labels"]["group"]["small_pools"] == {"D3/b": 9}
    assert "leaves out 1 sum of fewer than 10 cells: 'D3/b'" in " ".join(record["notes"])
    with pytest.raises(XiscanError, match="Give a smaller `min_cells`"):
        shift(counts, about, pool="donor", min_cells=101)
    assert shift(counts, about, pool="donor", min_cells=100)["n"].max() == 16


@pytest.mark.parametrize(
    ("name", "noted"),
    [("leiden", 1), ("louvain_0.5", 1), ("seurat_clusters", 1), ("cell_type", 0)],
)
def test_a_clustering_gets_one_note(name, noted):
    counts, about = count_study()
    table = shift(counts, about.assign(**{name: about["site"]}), label=[name, "group"])
    assert " ".join(table.attrs["run"]["notes"]).count("the clusters are real") == noted


def test_kangs_cells_split_at_random_and_one_half_thinned(reference_data):
    cells = pytest.importorskip("anndata").read_h5ad(
        reference_data / "single_cell/kang_8donors.h5ad"
    )
    counts = cells.X[(cells.obs["cell_type"] == "CD4 T cells").to_numpy()].toarray().astype(int)
    rng = np.random.default_rng(0)
    counts = rng.permutation(counts)
    counts[1::2] = rng.binomial(counts[1::2], 0.7)
    assert "Give --depth thin" in warnings_of(shift(*two_classes(counts), depth="match"))
    assert hits(shift(*two_classes(counts), depth="thin")) == 0


def test_colorectal_counts_are_to_be_normalised(reference_data):
    files = [reference_data / "colorectal" / name for name in ("counts.tsv.gz", "samples.tsv")]
    options = {"label": "MSI", "keep": {"MSI": ["MSIH", "MSS"]}}
    assert "Give --normalise median-ratio" in warnings_of(shift(*files, **options))
    assert not warnings_of(shift(*files, **options, normalise="median-ratio"))


def remedies():
    """For each message: the input that raises it, and that input once its advice is followed."""
    counts, about = count_study(deeper=1.5)
    about["age"], about["donor"] = [">89", *map(str, range(119))], np.arange(120) % 20
    about["cells"] = [f"{1000 + number:,}" for number in range(120)]
    about["same"], about["copy"] = "x", about["group"].str.upper()
    total, thin, match = {"normalise": "total"}, {"depth": "thin"}, {"depth": "match"}
    ratios, pool = {"normalise": "median-ratio"}, {"pool": "cage"}
    per_million = counts.div(counts.sum(axis=1), axis=0) * 1e6
    tpm, estimated = per_million / np.linspace(1, 9, 60), counts + 0.3 * (counts > 50)
    gaps, few_full = counts * (1 - np.eye(120, 60)), counts * (1 - np.eye(120, 60, 20))
    apart, apart_about = count_study(deeper=4.5)
    infinite = counts.astype(float).mask(np.eye(120, 60, 59, bool), np.inf)
    given = {**match, "depth_column": "reads"}

    def case(before, after, values=counts, mended=None, table=about, **columns):
        mended = values if mended is None else mended
        return (values, table, before), (mended, table.assign(**columns), after)

    coded = [-999, *range(119)]
    age, cells = ({**thin, "covariate": name} for name in ("age", "cells"))
    return {
        "with NA to leave": case(age, age, age=about["age"].replace(">89", "NA")),
        "replace it with NA": case(age, age, table=about.assign(age=coded), age=["NA", *coded[1:]]),
        "numbers without it": case(cells, cells, cells=about["cells"].str.replace(",", "")),
        "nothing to allow for. Leave it out": case({**thin, "covariate": "same"}, thin),
        "Leave out that covariate": case({**thin, "covariate": "copy"}, thin),
        "as a term of the model": case(
            {"paired": "pair", "covariate": "purity"},
            {"paired": "pair", "covariate": "purity", "test": "moderated"},
        ),
        "with --keep site=VALUE": case({**pool, "strata": "site"}, {**pool, "keep": "site=north"}),
        "--depth thin in place of --depth match": case({**pool, **match}, {**pool, **thin}),
        "With pairs, give --depth thin": case({"paired": "pair"}, {"paired": "pair", **thin}),
        "single cells. Give --normalise total": case(ratios, total, gaps),
        "--normalise total uses all genes": case(ratios, total, few_full),
        "Give the matrix of raw counts": case(thin, thin, per_million, counts),
        "Round them": case(thin, thin, estimated, estimated.round()),
        "leave it empty": case(thin, thin, infinite, infinite.replace(np.inf, np.nan)),
        "total count as --depth-column": case(match, given, tpm),
        "barely overlap, give --depth thin": case(match, thin, apart, table=apart_about),
        "Leave out --depth-column": case(given, match, np.log2(per_million + 1) - 1),
    }


REMEDIES = remedies()


def said(values, about, options):
    """The warnings or the refusal as the command line words them, and the table if there is one."""
    options = {"test": "shift", **options}
    settings = Settings(test=options.pop("test"))
    try:
        open_study(
            values, about, "group", StudyOptions(**options), 0, Workspace(), settings
        ).close()
    except XiscanError as error:
        return str(error), None
    table = scan(values, about, test=settings.test, **options)
    return warnings_of(table), table


@pytest.mark.parametrize("advice", REMEDIES)
def test_following_the_advice_finds_the_one_true_gene(advice):
    before, after = REMEDIES[advice]
    assert advice in said(*before)[0]
    message, table = said(*after)
    assert advice not in message
    assert table["gene"].iloc[0] == "G0"
    assert 1 <= hits(table) <= 3
