"""The descriptive kernel against its literal twin, and the words of `pattern`."""

import numpy as np
import pytest

from tests.markers import literal
from tests.scoring.helpers import as_sparse, assert_identical, label, varied_genes
from xiscan.columns import Pattern, Status
from xiscan.design import UNUSED, Design
from xiscan.scoring import tiles
from xiscan.scoring.class_scores import pattern_of
from xiscan.scoring.kernel_calls import Fusing
from xiscan.scoring.scorer import Scorer
from xiscan.settings import MarkerSettings


def marker_scores(genes, codes, strata=None, **settings):
    design = Design((label(codes),), strata=None if strata is None else label(strata))
    scorer = Scorer(
        design.each_class(settings.get("reference")), MarkerSettings(**{"test": "wald", **settings})
    )
    return scorer.score(genes, [str(gene) for gene in range(len(genes))])[0]


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize(("n", "n_strata"), [(14, 1), (330, 1), (330, 3), (40, 12)])
def test_against_the_literal_definitions(n, n_strata, reference, monkeypatch):
    monkeypatch.setattr(tiles, "TILE_VALUES", 5 * n)
    rng = np.random.default_rng(n + n_strata)
    codes = rng.choice([UNUSED, 0, 1, 2, 3], n, p=[0.05, 0.4, 0.3, 0.15, 0.1])
    codes[:4] = range(4)
    strata = rng.integers(0, n_strata, n) if n_strata > 1 else None
    one_zero = rng.permutation(n) - 3
    genes = np.vstack([varied_genes(rng, n), rng.poisson(0.2 + 3 * (codes == 2)), one_zero])
    name = None if reference is None else f"c{reference:03}"
    found = marker_scores(genes, codes, strata, reference=name)
    assert_identical(found, marker_scores(as_sparse(genes), codes, strata, reference=name))

    compared = 0
    for j in set(range(4)) - {reference}:
        others = (codes != j) & (codes != UNUSED) if reference is None else codes == reference
        for gene, values in enumerate(genes):
            expected = literal.describe(values, codes == j, others, strata)
            if found["status"][gene, j] == Status.ok:
                compared += 1
                numbers = expected["auc"], expected.pop("spread"), found["xi"][gene, j]
                assert found["pattern"][gene, j] == pattern_of(*np.array(numbers)[:, None])
            else:
                expected.pop("spread", None)
                expected |= {"auc": np.nan, "score": np.nan}
            for column, value in expected.items():
                close = pytest.approx(value, rel=1e-6, abs=1e-11, nan_ok=True)
                assert found[column][gene, j] == close, (column, gene, j)
    assert compared > 20


@pytest.mark.parametrize("n_classes", [2, 6, 12])
@pytest.mark.parametrize("test", ["auto", "shift"])
def test_fused_kernels_give_the_numbers_of_separate_ones(test, n_classes, monkeypatch):
    monkeypatch.setattr(tiles, "_FUSED_VALUES", 30_000)
    rng = np.random.default_rng(n_classes)
    genes, codes = varied_genes(rng, 400, 8), rng.integers(-1, n_classes, 400)
    fused = marker_scores(genes, codes, test=test)
    monkeypatch.setattr(Fusing, "is_possible", False)
    assert_identical(fused, marker_scores(genes, codes, test=test))


@pytest.mark.parametrize("test", ["shift", "multiscale"])
def test_untied_genes_in_a_row_share_only_what_is_alike(test):
    rng = np.random.default_rng(0)
    genes, codes = rng.normal(size=(9, 300)), rng.integers(0, 3, 300)
    genes[2:4, :40], genes[5, :2], genes[7] = np.nan, 1, 7
    together = marker_scores(genes, codes, test=test)
    for gene in range(len(genes)):
        own = {name: values[gene : gene + 1] for name, values in together.items()}
        assert_identical(own, marker_scores(genes[gene : gene + 1], codes, test=test))


def test_a_lone_count_in_a_small_class_scores_as_its_chance_does():
    codes = (np.arange(3000) >= 30).astype(int)
    found = marker_scores(np.eye(1, 3000), codes)
    # Its chance is 1 in 100, which is z = 2.3. Wilcoxon's z is 9.9.
    assert 2.3 < found["score"][0, 0] < 2.8
    assert found["score"][0, 1] == pytest.approx(-found["score"][0, 0])


def bumps(rng, shape, *centres):
    return rng.choice(centres, shape) + rng.normal(0, 0.1, shape)


# How the class is drawn, how the others are, and the word for it.
KINDS = {
    "shift up": (lambda r, s: r.normal(1, 1, s), None, "up"),
    "shift down": (lambda r, s: r.normal(-1, 1, s), None, "down"),
    "far above": (lambda r, s: r.normal(20, 1, s), None, "up"),
    "narrowing": (lambda r, s: r.normal(0, 0.3, s), None, "middle"),
    "widening": (lambda r, s: r.normal(0, 4, s), None, "ends"),
    "two ends": (lambda r, s: bumps(r, s, -3, 3), None, "ends"),
    "half are high": (lambda r, s: r.normal(0, 1, s) + 5 * (r.random(s) < 0.5), None, "up"),
    "interleaved": (
        lambda r, s: bumps(r, s, *range(-5, 6, 2)),
        lambda r, s: bumps(r, s, *range(-6, 7, 2)),
        "mixed",
    ),
    "rare counts up": (lambda r, s: r.poisson(0.5, s), lambda r, s: r.poisson(0.02, s), "up"),
    "counts down": (lambda r, s: r.poisson(0.02, s), lambda r, s: r.poisson(0.5, s), "down"),
}


@pytest.mark.parametrize("sizes", [(300, 300), (100, 1900)])
@pytest.mark.parametrize("kind", KINDS)
def test_pattern_names_what_was_simulated(kind, sizes):
    own, others, word = KINDS[kind]
    rng = np.random.default_rng(0)
    others = others or (lambda r, s: r.normal(size=s))
    genes = np.hstack([own(rng, (100, sizes[0])), others(rng, (100, sizes[1]))]).astype(float)
    found = marker_scores(genes, np.repeat([0, 1], sizes))
    assert np.mean(found["pattern"][:, 0] == Pattern[word]) >= 0.9


def test_strata_turn_a_confounded_direction_round():
    rng = np.random.default_rng(1)
    batch = np.repeat([0, 1], 200)
    codes = (rng.random(400) < np.where(batch, 0.1, 0.9)).astype(int)
    gene = (10.0 * batch - 2 * (codes == 0) + rng.normal(size=400))[None]
    assert marker_scores(gene, codes)["auc"][0, 0] > 0.7
    within = marker_scores(gene, codes, batch)
    assert within["pattern"][0, 0] == Pattern.down
    assert within["auc"][0, 0] < 0.2
    assert within["score"][0, 0] < -5
