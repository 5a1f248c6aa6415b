"""xi_prime, xi_classif and class_probabilities."""

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.feature_selection import SelectFdr, SelectKBest

import xiscan
from tests.engine.helpers import SMALL_STUDY
from tests.scoring import oracle
from xiscan import XiscanError

pytestmark = SMALL_STUDY

X = [0.1, 0.5, 1.2, 2.2, 3.7, 4.1, 6.4, 7.0, 9.9]
Y = list("aaabbabcc")


def test_reference_values_without_ties():
    result = xiscan.xi_prime(X, Y)
    found = [result.statistic, result.z, result.p_wald, result.se, result.pvalue]
    expected = [0.221153846, 1.439104835, 0.075060411, 0.272147640, 0.144444444]
    assert found == pytest.approx(expected, abs=1e-9)
    assert (result.p_method, result.top_class, result.status) == ("exact", "c", "ok")
    assert tuple(result) == (result.statistic, result.pvalue)


def test_reference_values_with_ties():
    x, y = [0, 0, 0, 1, 2, 2, 3, 5], list("aabbbccc")
    result, papers_se = xiscan.xi_prime(x, y), xiscan.xi_prime(x, y, ties="random").se
    expected = [0.129251701, 1.077496048, 0.293258174]
    assert [result.statistic, result.z, papers_se] == pytest.approx(expected, abs=1e-9)


def test_the_interval_follows_the_level_and_is_clipped():
    result = xiscan.xi_prime(X, Y, level=0.5)
    assert result.confidence_interval() == pytest.approx((0.037593, 0.404715), abs=1e-6)
    assert result.confidence_interval(0.95) == pytest.approx((0, 0.754553), abs=1e-6)
    assert np.isnan(xiscan.xi_prime(X, Y, ci=None).confidence_interval()).all()


@pytest.mark.parametrize(
    ("x", "y"),
    [
        ([*X, np.nan, 3.0], [*Y, "a", None]),
        (pd.array([*X, None], "Float64"), pd.Categorical([*Y, "z"])),
        (np.ma.masked_equal([*X, -1], -1), [*Y, "a"]),
        (pd.Series(X), pd.Series(Y).iloc[::-1]),
        (sparse.csc_matrix(np.array(X)[:, None]), np.array(Y)),
    ],
)
def test_other_forms_of_the_same_gene(x, y):
    result = xiscan.xi_prime(x, y)
    assert (result.n, result.statistic) == (9, xiscan.xi_prime(X, Y).statistic)


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((Y, X), {}, "real numbers"),
        ((X, Y[1:]), {}, "each of the 9 values"),
        ((np.ones((9, 2)), Y), {}, "use xiscan.scan"),
        ((X, [None] * 9), {}, "no class"),
        ((pd.Series(X), pd.Series(Y, list("rstuvwxyz"))), {}, "cannot be paired"),
        ((X, Y), {"test": "wlad"}, "Did you mean 'wald'"),
        ((X, Y), {"level": 95}, "between 0 and 1"),
        ((X, Y), {"knn": 0}, "1 or more"),
        ((np.arange(99.0), np.linspace(0, 1, 99)), {}, "continuous|measurement"),
    ],
)
def test_bad_input(arguments, options, message):
    with pytest.raises(XiscanError, match=message):
        xiscan.xi_prime(*arguments, **options)


def test_an_untestable_gene_says_why():
    result = xiscan.xi_prime(np.ones(9), Y)
    assert (result.status, result.p_method, result.top_class) == ("constant", None, None)
    assert np.isnan([result.statistic, result.pvalue]).all()


@pytest.mark.parametrize("knn", [None, 1, 7])
def test_class_probabilities(knn):
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=80).round(1), rng.integers(0, 3, 80)
    x[0] = np.nan
    found = xiscan.class_probabilities(pd.Series(x, np.arange(80) + 5), y, knn=knn)
    assert found.columns.tolist() == ["0", "1", "2"]
    assert found.loc[5].isna().all()
    np.testing.assert_allclose(
        found.iloc[1:], oracle.knn_shares(x[1:], y[1:], knn or 8), atol=1e-12
    )


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix, pd.DataFrame])
def test_feature_selection(form):
    rng = np.random.default_rng(0)
    y, matrix = rng.integers(0, 3, 200), rng.normal(size=(200, 30))
    matrix[:, [4, 17]] += 3 * y[:, None]
    matrix[:, 2] = 1
    for selector in (SelectKBest(xiscan.xi_classif, k=2), SelectFdr(xiscan.xi_classif, alpha=1e-3)):
        assert selector.fit(form(matrix), y).get_support(indices=True).tolist() == [4, 17]
    scores, pvalues = xiscan.xi_classif(form(matrix), y)
    assert (scores[11], pvalues[11]) == pytest.approx(tuple(xiscan.xi_prime(matrix[:, 11], y)))
    assert np.isnan(scores[2])
    assert pvalues[2] == 1


@pytest.mark.parametrize("form", [list, np.array, pd.Series, pd.DataFrame, lambda y: np.c_[y]])
def test_xi_classif_takes_the_text_na_for_a_class(form):
    codes = np.arange(90) % 3
    matrix = np.random.default_rng(0).normal(size=(90, 4)) + 3 * (codes == 2)[:, None]
    regions = [("AS", "EU", "NA")[code] for code in codes]
    expected = xiscan.xi_classif(matrix, codes)
    np.testing.assert_array_equal(xiscan.xi_classif(matrix, form(regions)), expected)
