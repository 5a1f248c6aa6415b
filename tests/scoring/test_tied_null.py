"""Null distributions under ties, against every labelling of small genes."""

import math
from itertools import product

import numpy as np
import pytest
from scipy import stats

from tests.scoring import literal_nulls as literal
from tests.scoring import oracle
from tests.scoring.helpers import label, score
from xiscan.columns import PMethod
from xiscan.design import Design
from xiscan.kernels.measures.bins import Bins, count_in_bins
from xiscan.kernels.measures.matches import TOTALS, count_matches
from xiscan.kernels.measures.rank_scores import RankStatistic, rank_score_shape
from xiscan.kernels.nulls.fitted import SHAPE, fit_tails, matches_shape
from xiscan.kernels.nulls.margins import Margins
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.tiles import NO_CODES, Buffers, Sorter, dense_tile

SMALL_GENES = [
    ([0, 0, 0, 1, 2, 2, 3, 5], [0, 0, 1, 1, 1, 2, 2, 2]),
    ([-1, 0, 0, 0, 0, 0, 2, 2, 2], [1, 0, 0, 0, 0, 0, 0, 1, 1]),
    ([1, 1, 1, 1, 2, 2, 2], [0, 0, 0, 1, 1, 2, 3]),
    ([1, 2, 3, 4, 5, 6, 7], [0, 0, 0, 1, 1, 2, 2]),
    ([1, 1, 2, 3, 4], [0, 0, 1, 1, 1]),
    ([1, 2, 2, 3], [0, 0, 1, 1]),
    ([1, 2, 2], [0, 1, 1]),
    ([0, 0, 0, 5, 6, 7], [0, 0, 0, 1, 1, 1]),
    ([0, 0, 0, 1, 1, 1], [0, 1, 1, 2, 0, 2]),
]


def groups_of(x, y):
    buffers, classes = Buffers(), label(y)
    gene, _ = Sorter(Design((classes,))).sort(dense_tile(np.array([x], float)), None, buffers)
    groups = buffers.groups("groups", 1, len(classes.classes), len(x))
    tabulate(gene, NO_CODES, classes.class_sizes[None], groups)
    return groups


def margins_of(groups):
    sizes = groups.class_sizes
    return Margins(groups.first_group, groups.size, sizes[None, None], sizes.sum(keepdims=True))


def shape_of(groups):
    totals, shape = np.zeros(1, TOTALS), np.zeros(1, SHAPE)
    count_matches(groups, totals, np.zeros(groups.class_sizes.shape))
    matches_shape(margins_of(groups), np.ones(1, bool), shape, np.zeros(1))
    shape["excess"] = totals["matches"] - totals["null_mean"]
    return shape


def rank_shape_of(x, y, statistic):
    groups, shape = groups_of(x, y), np.zeros(1, SHAPE)
    rank_score_shape(groups, margins_of(groups), statistic, shape, shape[:0])
    return shape


def assert_moments(shape, observed, null):
    centred = np.array(null, float) - np.mean(np.array(null, float))
    expected = [observed - np.mean(null), (centred**2).mean(), (centred**3).mean()]
    assert [shape[name][0] for name in ("excess", "variance", "third")] == pytest.approx(
        [float(value) for value in expected], abs=1e-9, rel=1e-9
    )


@pytest.mark.parametrize(("x", "y"), [(np.array(x), np.array(y)) for x, y in SMALL_GENES])
class TestSmallGenes:
    def test_moments_of_matches(self, x, y):
        observed = sum(oracle.class_matches(x, y).values())
        assert_moments(shape_of(groups_of(x, y)), observed, oracle.null_matches(x, y))

    @pytest.mark.parametrize("emphasis", [[1.0], [1.0, 0.9, 0.7, 0.5]])
    def test_moments_of_rank_scores(self, x, y, emphasis):
        shape = rank_shape_of(x, y, RankStatistic(np.array(emphasis), False))
        null = [oracle.rank_score_statistic(x, z, emphasis, 0.75) for z in oracle.all_labellings(y)]
        assert_moments(shape, oracle.rank_score_statistic(x, y, emphasis, 0.75), null)

    def test_moments_of_kruskal_wallis(self, x, y):
        shape, n = rank_shape_of(x, y, RankStatistic(np.ones(1), True)), len(x)
        scale = 3 * (2 / n) ** 2 * n * n * stats.rankdata(x).var() / (n - 1)
        null = [scale * literal.kruskal(x, z) for z in oracle.all_labellings(y)]
        assert_moments(shape, scale * literal.kruskal(x, y), null)

    def test_exact_and_permutation_p_values(self, x, y):
        observed = sum(oracle.class_matches(x, y).values())
        p = np.mean([matches >= observed for matches in oracle.null_matches(x, y)])
        exact = score(x[None], y)
        assert exact["p_method"][0] == PMethod.exact
        assert exact["log_p"][0] == pytest.approx(math.log(p), abs=1e-10)
        drawn = score(x[None], y, test="permutation", permutations=19_999)
        assert np.exp(drawn["log_p"][0]) == pytest.approx(
            p, abs=4 * (p * (1 - p) / 2e4) ** 0.5 + 1e-9
        )


@pytest.mark.parametrize("test", ["auto", "multiscale", "shift"])
def test_one_non_zero_in_a_rare_class_is_no_rarer_than_the_class(test):
    strata, y = np.arange(99) // 33, np.arange(99) % 33 < 2
    scores = score((np.arange(99) == 0)[None], y, strata=strata, test=test)
    assert np.exp(scores["log_p"][0]) >= 2 / 33 - 1e-12


@pytest.mark.parametrize("test", ["auto", "multiscale", "shift"])
@pytest.mark.parametrize(
    ("values", "n_classes", "n_strata"),
    [
        ([0, 0, 0, 5, 6, 7], 2, 1),
        ([0, 0, 0, 0, 5, 6, 7, 8], 2, 1),
        ([0, 0, 0, 1, 1, 1, 1, 1, 1], 3, 1),
        ([0, 0, 0, 1, 1, 1], 2, 2),
        ([0, 1, 1, 1, 1, 1, 1, 1], 2, 2),
        ([1, 1, 1, 2], 2, 4),
    ],
)
def test_a_few_replicates_in_equal_classes_keep_their_level(test, values, n_classes, n_strata):
    y = np.arange(len(values)) % n_classes
    one_stratum = [np.array(values)[np.argsort(z)] for z in oracle.all_labellings(y)]
    genes = np.array([np.concatenate(parts) for parts in product(one_stratum, repeat=n_strata)])
    strata = np.repeat(np.arange(n_strata), len(y))
    scores = score(genes, np.tile(np.sort(y), n_strata), strata=strata, test=test, ci=None)
    p = np.sort(np.exp(scores["log_p"]))
    true_p = np.searchsorted(p, p * (1 + 1e-9), "right") / len(p)
    assert (true_p <= np.maximum(1.2 * p, p > 0.2)).all()


@pytest.mark.parametrize("test", ["auto", "multiscale", "shift"])
@pytest.mark.parametrize(("size", "n_high"), [(10, 4), (10, 7), (13, 4), (50, 9), (200, 30)])
def test_a_gene_of_two_values_keeps_its_level(test, size, n_high):
    y, inside = np.repeat([0, 1], size), np.arange(n_high + 1)
    genes = np.array([np.r_[np.arange(size) < k, np.arange(size) < n_high - k] for k in inside])
    p = np.exp(score(genes, y, test=test, ci=None)["log_p"])
    true_p = (p <= p[:, None] * (1 + 1e-9)) @ stats.hypergeom.pmf(inside, 2 * size, size, n_high)
    assert (true_p <= 1.1 * p)[p <= 0.05].all()
    assert p.min() < 0.2


@pytest.mark.parametrize("size", [2, 9, 30, 57])
@pytest.mark.parametrize("group_sizes", [[50, 7, 3], [3, 1, 40, 2, 14], [9, 20, 20, 11]])
def test_every_table_of_two_classes(size, group_sizes):
    x = np.repeat(np.arange(len(group_sizes)), group_sizes)
    ranges = map(range, np.add(group_sizes, 1))
    tables = [table for table in product(*ranges) if sum(table) == size]
    chances = stats.multivariate_hypergeom.pmf(tables, group_sizes, size)
    labels = [
        np.concatenate([np.arange(t) < c for t, c in zip(group_sizes, table, strict=True)])
        for table in tables
    ]
    genes, y = np.array([x[np.argsort(~z, kind="stable")] for z in labels]), np.arange(60) >= size
    statistics = {
        "auto": np.array([literal.matches_of_table(gene, y) for gene in genes]),
        "shift": np.abs((stats.rankdata(genes, axis=1) - 30.5) @ ~y),
    }
    for test, values in statistics.items():
        scores = score(genes, y.astype(int), test=test, ci=None)
        listed = scores["p_method"] == PMethod.exact
        tails = (values >= values[listed, None] - 1e-9) @ chances
        assert np.exp(scores["log_p"][listed]) == pytest.approx(tails, rel=1e-9)
        assert listed.any() or test == "shift"


@pytest.mark.parametrize("decimals", [1, 2, 4])
def test_variance_of_a_long_gene_by_mantels_formula(decimals):
    rng = np.random.default_rng(decimals)
    x, y = rng.normal(size=600).round(decimals), rng.integers(0, 4, 600)
    assert shape_of(groups_of(x, y))["variance"][0] == pytest.approx(oracle.null_variance(x, y))


@pytest.mark.parametrize("n_zeros", [0, 60])
@pytest.mark.parametrize("emphasis", [[1.0], [1.0, 0.9, 0.8, 0.7, 0.6, 0.4]])
def test_rank_scores_of_a_gene_with_many_values(emphasis, n_zeros):
    x = np.r_[np.zeros(n_zeros), 1 + np.arange(70), 3, 3, 40]
    y, pairs = np.zeros(len(x), int), np.triu_indices(len(x), 1)
    y[[n_zeros + 1, -4]] = 1
    # With a class of two, each labelling is a pair. The other class has all pairs but theirs.
    products = oracle.rank_score_products(x, emphasis)
    rows, inside = products.sum(axis=1), 2 * products
    outside = rows.sum() - 2 * (rows[:, None] + rows) + inside
    null = inside * (len(x) / 2) ** 0.75 + outside * (len(x) / (len(x) - 2)) ** 0.75
    shape = rank_shape_of(x, y, RankStatistic(np.array(emphasis), False))
    assert_moments(shape, oracle.rank_score_statistic(x, y, emphasis, 0.75), null[pairs])


@pytest.mark.parametrize("n_values", [3, 400])
def test_the_level_comes_with_the_broad_scores(n_values):
    rng = np.random.default_rng(n_values)
    x, y = rng.integers(0, n_values, 300), rng.integers(0, 4, 300)
    groups, (broad, level) = groups_of(x, y), np.zeros((2, 1), SHAPE)
    rank_score_shape(groups, margins_of(groups), RankStatistic(np.ones(6), False), broad, level)
    alone = rank_shape_of(x, y, RankStatistic(np.ones(1), False))
    assert level[0].tolist() == pytest.approx(alone[0].tolist())


def binned(x, y, widths, n_cases):
    shape = (len(widths), len(x) + 16)
    first, matches = np.empty((len(widths), 2), np.int64), np.zeros((len(widths), n_cases))
    bins = Bins(first, np.empty(shape, np.uint32), matches)
    count_in_bins(groups_of(x, y), np.array(widths), 1, bins)
    return [
        sizes[:stop].tolist() for sizes, stop in zip(bins.size, first[:, 1], strict=True)
    ], matches


def test_bins_keep_tie_groups_whole():
    x = np.array([0] * 9 + list(range(1, 12)) + [12] * 4)
    assert binned(x, np.arange(24) % 3, [6], 1)[0] == [[9, 3, 6, 6]]


@pytest.mark.parametrize(("n", "n_classes"), [(70, 3), (300, 11), (1143, 5), (9000, 150)])
@pytest.mark.parametrize("decimals", [1, 2, 9])
def test_matches_in_ever_wider_bins(n, n_classes, decimals):
    rng = np.random.default_rng(n)
    x, y = rng.normal(size=n).round(decimals), rng.permutation(n) % n_classes
    sizes, matches = binned(x, y, [8, 32], 1)
    _, against_rest = binned(x, y, [8, 32], n_classes)
    for scale, width in enumerate([8, 32]):
        x = literal.bins_of(x, width)
        assert sizes[scale] == np.unique(x, return_counts=True)[1].tolist()
        assert matches[scale, 0] == pytest.approx(literal.matches_of_table(x, y))
        for j in (0, n_classes - 1):
            assert against_rest[scale, j] == pytest.approx(literal.matches_of_table(x, y == j))


def test_an_exact_p_value_below_the_range_of_floats():
    n, size = 200_000, 150
    marker = (np.arange(n) < size).astype(int)
    scores = score(marker[None], marker)
    assert scores["p_method"][0] == PMethod.exact
    assert scores["log_p"][0] == pytest.approx(-math.log(math.comb(n, size)), abs=1e-9)


@pytest.mark.parametrize(
    ("draw", "shares", "method", "most"),
    [
        (lambda rng, shape: rng.poisson(2, shape), [0.4, 0.3, 0.2, 0.1], PMethod.moments, 1.7),
        (
            lambda rng, shape: rng.poisson(0.06, shape) * rng.random(shape),
            [0.1] * 10,
            PMethod.moments,
            3,  # M moves in whole matches, each of which divides p by about that
        ),
        (lambda rng, shape: rng.integers(0, 20_000, shape), [0.5, 0.5], PMethod.scaled_runs, 1.7),
    ],
)
def test_each_approximation_is_close_to_many_shuffles(draw, shares, method, most):
    rng = np.random.default_rng(0)
    codes, genes = rng.choice(len(shares), 300, p=shares), draw(rng, (600, 300))
    scores = score(genes, codes, ci=None)
    p = np.exp(scores["log_p"])
    chosen = np.flatnonzero((scores["p_method"] == method) & (p > 0.005) & (p < 0.08))[:8]
    assert len(chosen) == 8
    shuffled = score(genes[chosen], codes, ci=None, test="permutation", permutations=20_000)
    ratio = p[chosen] / np.exp(shuffled["log_p"])
    assert ratio.min() > 0.75
    assert ratio.max() < most


def fitted(excess, variance, third, **more):
    shapes, log_p = np.zeros(len(excess), SHAPE), np.empty(len(excess))
    given = {"excess": excess, "variance": variance, "third": third, "room": np.inf, **more}
    for name, values in given.items():
        shapes[name] = values
    fit_tails(shapes, log_p)
    return log_p


@pytest.mark.parametrize("df", [1, 3, 20, 500])
def test_the_fitted_tail_of_a_chi_squared_variable_is_its_own(df):
    log_p = np.log(10.0) * -np.array([1, 2, 4, 6, 10, 30, 100, 300])
    found = fitted(stats.chi2.isf(np.exp(log_p), df) - df, 2 * df, 8 * df)
    assert found == pytest.approx(log_p, abs=0.12, rel=0.002)


def test_the_fitted_tail_of_a_binomial_count_is_its_own():
    n, p, counts = 200, 0.1, np.arange(25, 70)
    variance, third = n * p * (1 - p), n * p * (1 - p) * (1 - 2 * p)
    more = {"room": n * (1 - p), "step_by_variance": variance, "extra_fourth": -1e9}
    found = fitted(counts - n * p, variance, third, **more)
    assert found == pytest.approx(stats.binom.logsf(counts - 1, n, p), abs=0.05, rel=0.003)


@pytest.mark.parametrize("room", [np.inf, 300])
def test_the_fitted_tail_never_rises(room):
    log_p = fitted(np.linspace(-3, 299, 20_000), 6, 24, step_by_variance=6, room=room)
    assert (np.diff(log_p) <= 0).all()
