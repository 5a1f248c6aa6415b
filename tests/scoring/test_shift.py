"""The shift test, exact p-values, and evidence pooled over strata and pairs."""

from itertools import combinations

import numpy as np
import pytest
from scipy import stats

import xiscan
from tests.scoring import literal_nulls as literal
from tests.scoring.helpers import as_sparse, assert_identical, label, score, varied_genes
from xiscan.columns import PMethod, Status
from xiscan.design import Design
from xiscan.errors import OptionError, XiscanError
from xiscan.scoring.scorer import Scorer
from xiscan.settings import Settings


def paired(genes, y, blocks, **settings):
    design = Design((label(y),), strata=label(blocks), paired=True)
    scorer = Scorer(design, Settings(**{"test": "shift", **settings}))
    return scorer.score(genes, [str(gene) for gene in range(len(genes))])[0]


def small_study(seed):
    rng = np.random.default_rng(seed)
    sizes = [[9], [8], [5, 4], [4, 3, 3]][seed % 4]
    strata = np.repeat(np.arange(len(sizes)), sizes)
    y = rng.choice(3, len(strata), p=[[0.5, 0.5, 0], [0.6, 0.2, 0.2]][seed // 4 % 2])
    y[:2] = 0, 1
    means = np.repeat([0.3, 1, 3, 100], 4)[:, None]
    return rng.poisson(means, (len(means), len(y))).astype(float), y, strata


@pytest.mark.parametrize("seed", range(16))
def test_small_studies_are_exact(seed):
    genes, y, strata = small_study(seed)
    every = literal.labellings_within(y, strata)
    statistics = {
        "auto": lambda x: literal.matches(x, every, strata),
        "shift": lambda x: literal.pooled_statistic(
            literal.stratum_scores(x, strata), every, strata
        ),
    }
    for test, statistic in statistics.items():
        scores = score(genes, y, strata=strata, test=test, ci=None)
        tested = scores["status"] == Status.ok
        expected = [literal.p_value(statistic(x), every, y) for x in genes[tested]]
        assert tested.sum() > 8
        assert (scores["p_method"][tested] == PMethod.exact).all()
        assert np.exp(scores["log_p"][tested]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("sizes", [(7, 7), (9, 5), (4, 13), (2, 40)])
def test_two_classes_with_many_tables_are_exact(sizes):
    rng, y = np.random.default_rng(0), np.repeat([0, 1], sizes)
    genes = rng.poisson(np.repeat([2, 5, 20, 1000], 6)[:, None] * (1 + 0.3 * y)).astype(float)
    one, scores = np.zeros(len(y), int), score(genes, y, test="shift", ci=None)
    every = np.array([np.isin(range(len(y)), own) for own in combinations(range(len(y)), sizes[1])])
    null = (literal.pooled_statistic(literal.stratum_scores(x, one), every, one) for x in genes)
    expected = [literal.p_value(statistic, every, y) for statistic in null]
    assert np.exp(scores["log_p"]) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("seed", [2, 3, 6, 7])
def test_small_matched_studies_are_exact(seed):
    genes, y, blocks = small_study(seed)
    mixed = np.array([np.ptp(y[blocks == block]) > 0 for block in blocks])
    scores = paired(genes, y, blocks)
    genes, y, blocks = genes[:, mixed], y[mixed], blocks[mixed]
    every = literal.labellings_within(y, blocks)
    for gene in range(8, len(genes)):
        ranks = literal.aligned_scores(genes[gene], blocks)
        expected = literal.p_value(literal.pooled_statistic(ranks, every, blocks), every, y)
        assert np.exp(scores["log_p"][gene]) == pytest.approx(expected, rel=1e-9)


def test_three_samples_among_seventeen():
    x = np.array([[13, 16, 17, 17, 18, 18, 19, 19, 21, 21, 22, 22, 23, 23, 23, 25, 26]])
    scores = score(x, np.isin(np.arange(17), [0, 1, 4]).astype(int))
    assert np.exp(scores["log_p"][0]) == pytest.approx(58 / 680)


@pytest.mark.parametrize("sizes", [(12, 12), (30, 10), (60, 6), (40, 40)])
def test_two_classes_agree_with_wilcoxons_exact_test(sizes):
    y = np.repeat([0, 1], sizes)
    genes = (
        np.random.default_rng(0).normal(size=(60, len(y))) + np.linspace(0, 1.3, 60)[:, None] * y
    )
    exact = stats.mannwhitneyu(genes[:, y == 0], genes[:, y == 1], axis=1, method="exact").pvalue
    ratio = np.exp(score(genes, y, test="shift")["log_p"]) / exact
    assert exact.min() < 1e-3
    assert ratio[exact > 1e-3] == pytest.approx(1, abs=0.05)
    assert ratio.min() > 0.95


@pytest.mark.parametrize("n_pairs", [12, 25, 45])
def test_pairs_agree_with_the_signed_rank_test(n_pairs):
    rng = np.random.default_rng(1)
    y, blocks = np.tile([0, 1], n_pairs), np.repeat(np.arange(n_pairs), 2)
    genes = rng.normal(size=(60, len(y))) + np.linspace(0, 1.2, 60)[:, None] * y + 9 * blocks
    exact = stats.wilcoxon(genes[:, y == 1], genes[:, y == 0], axis=1, method="exact").pvalue
    ratio = np.exp(paired(genes, y, blocks)["log_p"]) / exact
    assert ratio[exact > 1e-4] == pytest.approx(1, abs=1e-9 if n_pairs == 12 else 0.05)


def test_many_samples_agree_with_kruskal_and_wallis():
    rng = np.random.default_rng(2)
    y = rng.choice(4, 3000, p=[0.4, 0.3, 0.2, 0.1])
    genes = rng.poisson(3 + np.linspace(0, 0.5, 40)[:, None] * (y == 1))
    expected = stats.kruskal(*(genes[:, y == j] for j in range(4)), axis=1).pvalue
    assert score(genes, y, test="shift")["log_p"] == pytest.approx(np.log(expected), 0.02, 0.03)


@pytest.mark.parametrize("test", ["shift", "multiscale"])
@pytest.mark.parametrize("n_classes", [2, 5])
def test_fine_strata_keep_their_power_and_their_level(test, n_classes):
    rng = np.random.default_rng(3)
    strata, y = np.arange(600) // 10, rng.integers(n_classes, size=600)
    genes = rng.poisson(1 + strata / 20, (4000, 600)).astype(float)
    genes[:100] += 2 * (y == 0)
    p = np.exp(score(genes, y, strata=strata, test=test, ci=None)["log_p"])
    assert (p[:100] < 1e-4).mean() > 0.7
    assert 0.02 < (p[100:] < 0.05).mean() < 0.06


@pytest.mark.parametrize("test", ["auto", "shift", "multiscale"])
def test_a_rare_gene_in_a_small_class_is_no_rarer_than_its_count(test):
    """The normal tail of Wilcoxon's test gives these genes p-values of 1e-7 and less."""
    n, size, n_seen = 4000, 30, 40
    y, inside = (np.arange(n) < size).astype(int), np.arange(2, 9)
    genes = np.zeros((len(inside), n))
    for gene, count in zip(genes, inside, strict=True):
        places = np.r_[:count, size : size + n_seen - count]
        gene[places] = np.random.default_rng(count).integers(1, 6, n_seen)
    ratio = score(genes, y, test=test)["log_p"] - stats.hypergeom.logsf(inside, n, n_seen, size)
    assert ratio.min() > 0


def test_xi_of_pairs_is_that_of_the_aligned_values():
    rng = np.random.default_rng(4)
    y, blocks = np.tile([0, 1], 30), np.repeat(np.arange(30), 2)
    differences = rng.normal(1, 1, (5, 30))
    aligned = np.repeat(differences, 2, axis=1) * (y - 0.5)
    scores = paired(aligned + 10 * blocks, y, blocks, test="auto")
    assert scores["xi"] == pytest.approx(score(aligned, y)["xi"])
    assert np.isnan([scores[name] for name in ("se", "z", "p_wald", "ci_low")]).all()


def test_pairs_do_not_depend_on_the_order_of_samples_or_the_block():
    rng = np.random.default_rng(5)
    blocks, y = rng.integers(0, 70, 200), rng.integers(0, 3, 200)
    genes, order = varied_genes(rng, 200, copies=60), rng.permutation(200)
    whole = paired(genes, y, blocks)
    assert_identical(whole, paired(as_sparse(genes[:, order]), y[order], blocks[order]))
    last = paired(genes[-25:], y, blocks)
    assert_identical({name: values[-25:] for name, values in whole.items()}, last)


def test_what_pairs_cannot_do():
    y, genes = np.arange(8) % 2, np.ones((1, 8))
    with pytest.raises(OptionError, match="cannot be used with --paired"):
        paired(genes, y, np.arange(8) // 2, test="wald")
    with pytest.raises(XiscanError, match="nothing to compare"):
        paired(genes, y, y)


@pytest.mark.parametrize("test", ["auto", "shift", "multiscale"])
def test_a_label_in_one_stratum_is_not_changed_by_another_label(test):
    rng = np.random.default_rng(6)
    strata, everywhere = np.arange(240) // 80, rng.integers(0, 3, 240)
    local = np.where(strata == 1, rng.integers(0, 2, 240), -1)
    genes = varied_genes(rng, 240)
    design = Design((label(local), label(everywhere, "other")), strata=label(strata))
    together = Scorer(design, Settings(test=test)).score(genes, [""] * len(genes))
    assert np.isfinite(together[0]["se"][0])
    for codes, scores in zip((local, everywhere), together, strict=True):
        assert_identical(scores, score(genes, codes, strata=strata, test=test))


@pytest.mark.parametrize("test", ["shift", "multiscale"])
def test_rare_genes_in_many_small_classes_keep_their_level_with_strata(test):
    rng = np.random.default_rng(7)
    y, strata = np.arange(120) % 30, rng.integers(0, 3, 120)
    genes = rng.poisson(np.geomspace(0.01, 1, 20_000)[:, None], (20_000, 120))
    p = np.exp(score(genes, y, strata=strata, test=test, ci=None)["log_p"])
    assert (p <= 0.01).sum() < 250
    assert (p <= 1e-4).sum() < 8


def exact_wilcoxon(genes, y):
    """From whole numbers, by adding one rank at a time."""
    m, n = int(y.sum()), len(y)
    ways = np.zeros((m + 1, m * (n - m) + 1), object)
    ways[0, 0] = 1
    for seen in range(n):
        for chosen in range(min(m, seen + 1), max(m - (n - seen), 0), -1):
            beaten = seen - chosen + 1
            ways[chosen, beaten:] += ways[chosen - 1, : ways.shape[1] - beaten]
    below = np.cumsum(ways[m])
    u = (stats.rankdata(genes, axis=1) @ y - m * (m + 1) / 2).astype(int)
    return np.array([min(2 * below[min(x, m * (n - m) - x)] / below[-1], 1) for x in u])


def shifted_genes(m, n, shifts):
    y = (np.arange(n) < m).astype(int)
    return np.random.default_rng(m).normal(size=(len(shifts), n)) + shifts[:, None] * y, y


@pytest.mark.parametrize(("m", "n"), [(1, 500), (2, 300), (4, 150), (7, 400), (20, 151), (20, 40)])
def test_a_rare_class_without_ties_is_exact(m, n):
    genes, y = shifted_genes(m, n, np.linspace(-7, 7, 300))
    exact = exact_wilcoxon(genes, y)
    for codes in (y, 1 - y):
        scores = score(genes, codes, test="shift")
        assert np.exp(scores["log_p"]) == pytest.approx(exact, rel=1e-11, abs=0)
        assert (scores["p_method"] == PMethod.exact).all()


@pytest.mark.parametrize(("m", "n"), [(21, 42), (21, 200), (50, 100), (50, 130)])
def test_a_small_class_is_exact_in_the_tail(m, n):
    genes, y = shifted_genes(m, n, np.linspace(0, 2.7, 300) ** 2)
    exact = exact_wilcoxon(genes, y)
    ratio = np.exp(score(genes, y, test="shift")["log_p"]) / exact
    assert ratio[exact < 9e-4] == pytest.approx(1, rel=1e-9)
    assert ratio == pytest.approx(1, rel=1e-3)


def test_a_rare_class_is_exact_among_the_samples_that_a_gene_has():
    genes, y = shifted_genes(6, 90, np.linspace(0, 5, 40))
    genes[np.random.default_rng(0).random(genes.shape) < 0.1] = np.nan
    exact = [exact_wilcoxon(x[None, x == x], y[x == x])[0] for x in genes]
    assert np.exp(score(genes, y, test="shift")["log_p"]) == pytest.approx(exact, rel=1e-11, abs=0)


@pytest.mark.parametrize("reference", [None, "c"])
def test_markers_of_a_rare_class_are_exact(reference):
    genes, y = shifted_genes(4, 150, np.linspace(0, 6, 50))
    classes = np.where(y, "a", np.where(np.arange(150) % 2, "b", "c"))
    table = xiscan.markers(genes.T, classes, test="shift", reference=reference)
    found = table[table["class"] == "a"].sort_values("gene", key=lambda ids: ids.astype(int))
    used = (classes != "b") | (reference is None)
    exact = exact_wilcoxon(genes[:, used], y[used])
    assert found["p_value"].to_numpy() == pytest.approx(exact, rel=1e-9, abs=0)


@pytest.mark.parametrize(
    ("sizes", "n_non_zeros"),
    [
        ((997, 500, 1), 8),
        ((4000, 3000, 1), 8),
        ((300, 200, 100, 1), 6),
        ((6000, 1, 1), 100),
        ((900, 600, 1, 1, 1, 1), 60),
    ],
)
def test_a_class_of_one_does_not_make_every_sparse_gene_rare(sizes, n_non_zeros):
    rng, y = np.random.default_rng(0), np.repeat(range(len(sizes)), sizes)
    genes = np.zeros((600, len(y)), np.float32)
    for gene in genes:
        gene[rng.choice(len(y), n_non_zeros, replace=False)] = rng.lognormal(size=n_non_zeros)
    p = np.exp(score(genes, y, test="shift", ci=None)["log_p"])
    for level in (0.5, 0.2, 0.05, 0.01):
        assert (p <= level).sum() <= stats.binom.isf(1e-4, len(p), 1.2 * level)
