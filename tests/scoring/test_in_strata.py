"""Matches within strata, counted in one walk, against a literal count of each stratum."""

import numpy as np
import pytest
from scipy import stats

from tests.scoring import literal_nulls as literal
from tests.scoring.helpers import as_sparse, assert_identical, label, score, varied_genes
from xiscan.columns import Status
from xiscan.design import Design
from xiscan.scoring import label_scores, tiles
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.shared_sort import SharedSort
from xiscan.settings import Settings

ALSO = ("contributions", "weighted", "direction")
DESIGNS = [(60, 2, 2), (200, 3, 40), (300, 9, 7), (500, 20, 60)]  # samples, classes, strata


def study(n, n_classes, n_strata, copies=1):
    rng = np.random.default_rng(n)
    return (
        varied_genes(rng, n, copies),
        rng.integers(-1, n_classes, n),
        rng.integers(0, n_strata, n),
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_xi_and_direction_are_those_of_the_strata_added_up(design):
    genes, codes, strata = study(*design)
    scores = score(genes, codes, strata=strata, also=ALSO)
    tested = np.flatnonzero(scores["status"] == Status.ok)
    assert len(tested) >= len(genes) - 2
    for gene in tested:
        used = (codes >= 0) & ~np.isnan(genes[gene])
        mismatches, by_chance, ranks = 0, 0, np.zeros(len(codes))
        for stratum in np.unique(strata[used]):
            own = used & (strata == stratum)
            x, y = genes[gene, own], codes[own]
            mismatches += len(x) - 1 - literal.matches_of_table(x, y)
            by_chance += (len(x) - 1) * (1 - ((np.bincount(y) / len(x)) ** 2).sum())
            ranks[own] = stats.rankdata(x) / (len(x) + 1)
        assert scores["xi"][gene] == pytest.approx(1 - mismatches / by_chance, abs=1e-12)
        means = {j: ranks[used & (codes == j)].mean() for j in np.unique(codes[used])}
        assert means[scores["highest_class"][gene]] == pytest.approx(max(means.values()))
        assert means[scores["lowest_class"][gene]] == pytest.approx(min(means.values()))


@pytest.mark.parametrize("test", ["auto", "permutation"])
@pytest.mark.parametrize("design", DESIGNS)
def test_every_number_is_that_of_genes_split_into_strata(monkeypatch, design, test):
    genes, codes, strata = study(*design)
    given = {"strata": strata, "also": ALSO[:2], "test": test, "permutations": 99}
    walked = score(genes, codes, **given)
    monkeypatch.setattr(SharedSort, "_counts_in_strata", lambda _: False)
    split = score(genes, codes, **given)
    for name in split.keys() - {"top_class"}:  # of equal contributions, rounding picks that
        np.testing.assert_allclose(walked[name], split[name], 1e-9, 1e-11, err_msg=name)


def test_order_layout_tiles_and_other_labels_change_nothing(monkeypatch):
    genes, codes, strata = study(300, 9, 7, copies=3)
    whole, order = score(genes, codes, strata=strata, also=ALSO), np.arange(300)[::-1]
    monkeypatch.setattr(tiles, "TILE_VALUES", 1000)
    monkeypatch.setattr(label_scores, "CELLS_IN_TILE", 150)
    shuffled = as_sparse(genes[:, order])
    assert_identical(score(shuffled, codes[order], strata=strata[order], also=ALSO), whole)
    design = Design((label(codes), label(np.arange(300) % 2, "z")), strata=label(strata))
    assert_identical(Scorer(design, Settings(also=ALSO)).score(genes, [""] * len(genes))[0], whole)
