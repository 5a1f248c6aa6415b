"""The screen's kernels give each pair the numbers of a scan, and their filters lose no pair."""

import pickle

import numpy as np
import pytest

from tests.scoring.helpers import as_sparse, label, varied_genes
from tests.screen import literal_screen as literal
from verify.screen_studies import awkward_study
from xiscan.design import Comparison
from xiscan.scoring import screen
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.screen import ScreenScorer
from xiscan.settings import Settings

TESTS = ["shift", "auto"]


def screened(genes, comparisons, test, max_q, **how):
    scorer = ScreenScorer(comparisons, Settings(test=test, max_q=max_q), **how)
    (scores,) = scorer.score(genes, [""] * len(genes))
    order = np.lexsort((scores["gene"], scores["label"]))
    return {name: scores[name][order] for name in screen.PAIR.names}, scores["tested"]


@pytest.fixture(autouse=True)
def filters_for_few_labels(monkeypatch):
    monkeypatch.setattr(screen, "_FEWEST_SHARING", 3)
    monkeypatch.setattr(screen, "_FEWEST_FOR_MATCHES", 3)


def study(seed, n, n_strata, min_detected=0):
    """Labels of two to five classes, rare and common; some lack samples of their own."""
    rng = np.random.default_rng(seed)
    strata = label(rng.permutation(n) % n_strata) if n_strata > 1 else None
    shares = [[0.5, 0.5], [0.05, 0.95], [0.9, 0.1], [0.2, 0.7, 0.1], [0.05, 0.1, 0.5, 0.3, 0.05]]
    comparisons = []
    for i in range(60):
        own = shares[i % 5]
        codes = rng.choice(len(own), n, p=own)
        codes[rng.random(n) < 0.2 * (i >= 45)] = -1
        codes[rng.permutation(n)[: len(own)]] = range(len(own))
        if i == 59 and strata is not None:
            codes[strata.codes == 0] = -1
        comparisons.append(Comparison(label(codes), strata=strata, min_detected=min_detected))
    genes = varied_genes(rng, n, 2)
    genes[20:] += 2.0 * (comparisons[1].label.codes == 0) * (genes[20:] != 0)
    return genes, comparisons


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize(
    ("n", "n_strata", "least"), [(14, 1, 0), (30, 2, 0), (150, 1, 0.3), (700, 1, 0), (400, 7, 30)]
)
def test_every_pair_has_the_numbers_of_its_scan(test, n, n_strata, least):
    genes, comparisons = study(n, n, n_strata, least)
    scans = Scorer(comparisons, Settings(test=test, ci=None)).score(genes, [""] * len(genes))
    expected = {name: np.array([scan[name] for scan in scans]) for name in ("log_p", "xi", "n")}
    for max_q in (1.0, 0.05):
        found, tested = screened(genes, comparisons, test, max_q)
        kept = expected["log_p"] <= np.log(max_q) + 1e-9
        np.testing.assert_array_equal([found["label"], found["gene"]], np.nonzero(kept))
        np.testing.assert_array_equal(tested, np.isfinite(expected["log_p"]).sum(axis=1))
        for name, values in expected.items():
            np.testing.assert_allclose(found[name], values[kept], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("n_strata", [1, 3])
def test_the_measures_are_those_of_their_definitions(n_strata):
    genes, comparisons = study(1, 60, n_strata)
    found, _ = screened(genes, comparisons, "shift", 1.0)
    strata = comparisons[0].strata.codes if n_strata > 1 else np.zeros(60, int)
    for i in range(0, len(found["gene"]), 11):
        codes = comparisons[found["label"][i]].label.codes
        n, xi, aucs = literal.pair(genes[found["gene"][i]], codes, strata)
        assert (found["n"][i], found["xi"][i]) == (n, pytest.approx(xi, abs=1e-12))
        assert found["auc"][i] == pytest.approx(aucs[found["highest_class"][i]])


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("seed", range(12))
def test_no_filter_loses_a_pair(test, seed):
    genes, comparisons = awkward_study(np.random.default_rng(seed), 40, 40)
    level = 0.1 if seed % 4 == 0 else 0.05
    found, tested = screened(genes, comparisons, test, level)
    every, all_tested = screened(genes, comparisons, test, level, filtered=False)
    np.testing.assert_equal((found, tested), (every, all_tested))


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("has_gaps", [False, True])
def test_the_filters_pass_over_most_pairs(monkeypatch, test, has_gaps):
    """With more labels than one walk serves, and tie groups that overflow a byte."""
    rng = np.random.default_rng(0)
    genes = rng.poisson(np.geomspace(0.5, 1e6, 40)[:, None], (40, 600))
    codes = (rng.random((520, 600)) < 0.3).astype(int)
    codes[rng.random(codes.shape) < 0.1 * has_gaps] = -1
    comparisons, measured = [Comparison(label(own)) for own in codes], []
    every = screened(genes, comparisons, test, 0.05, filtered=False)
    measure = screen.pairs.measure_pairs

    def counting(arranged, members, arrangements, rows, *out):
        measured.append(np.count_nonzero(rows >= 0))
        measure(arranged, members, arrangements, rows, *out)

    monkeypatch.setattr(screen.pairs, "measure_pairs", counting)
    np.testing.assert_equal(screened(genes, comparisons, test, 0.05), every)
    assert sum(measured) <= 520 * 40 * (1 if has_gaps and test == "auto" else 0.1)


@pytest.mark.parametrize("test", TESTS)
@pytest.mark.parametrize("n_strata", [1, 4])
def test_no_number_depends_on_the_order_of_samples_or_the_blocks(monkeypatch, test, n_strata):
    genes, comparisons = study(2, 120, n_strata)
    expected = screened(genes, comparisons, test, 0.05)
    order = np.random.default_rng(0).permutation(120)
    shuffled = [
        Comparison(label(c.label.codes[order]), strata=c.strata and label(c.strata.codes[order]))
        for c in comparisons
    ]
    np.testing.assert_equal(screened(genes[:, order], shuffled, test, 0.05), expected)
    np.testing.assert_equal(screened(as_sparse(genes), comparisons, test, 0.05), expected)

    monkeypatch.setattr(screen, "_TILE_PAIRS", 500)
    monkeypatch.setattr(screen, "_CELLS_AT_ONCE", 100)
    np.testing.assert_equal(screened(genes, comparisons, test, 0.05), expected)
    scorer = pickle.loads(pickle.dumps(ScreenScorer(comparisons, Settings(test=test, max_q=0.05))))
    (joined,) = scorer.join(
        scorer.score(part, [""] * len(part)) for part in np.split(genes, [7, 8])
    )
    order = np.lexsort((joined["gene"], joined["label"]))
    in_order = {name: joined[name][order] for name in screen.PAIR.names}
    np.testing.assert_equal((in_order, joined["tested"]), expected)
