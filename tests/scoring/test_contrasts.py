"""Each class's contrast, from the one sort, equals a two-class scan of its own."""

from itertools import product

import numpy as np
import pytest
from scipy.stats import rankdata

from tests.scoring.helpers import as_sparse, label, score, varied_genes
from xiscan.columns import Status
from xiscan.design import UNUSED, Design
from xiscan.kernels.measures.matches import TOTALS
from xiscan.kernels.measures.rank_sums import RANK_SUM
from xiscan.kernels.measures.reference import sum_against_reference
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring import class_scores
from xiscan.scoring.class_scores import contrasts_in
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.significance.base import Context
from xiscan.scoring.tiles import Buffers, Sorter, cut_into_tiles, dense_tile, random_keys
from xiscan.settings import TESTS, Settings


def contrasts_of(block, codes, strata, reference, **given):
    """Three tiles at least, whatever the block's size."""
    settings, buffers = Settings(**given), Buffers()
    design = Design((label(codes),), strata=None if strata is None else label(strata))
    sorter = Sorter(design, settings.seed if settings.ties == "random" else None)
    sizes, used = np.zeros((sorter.n_strata, codes.max() + 1), np.int64), codes != UNUSED
    np.add.at(sizes, (sorter.stratum_of[used], codes[used]), 1)
    keys = random_keys(range(len(block)), settings.seed, b"gene")
    context = Context(settings, len(block), sizes, RunsNull(sizes), keys, buffers)
    contrasts = contrasts_in(context, reference)

    def groups_of(name, segments):
        if segments is None:
            return None
        groups = buffers.groups(name, len(segments.n_sorted), sizes.shape[1], len(segments.values))
        tabulate(segments, sorter.codes_to_look_up(design.labels[0].codes), sizes, groups)
        return groups

    for genes, tile in cut_into_tiles(block, 50_000, buffers):
        as_given, ties_broken = sorter.sort(tile, keys[genes], buffers)
        contrasts.add(genes, groups_of("given", as_given), groups_of("broken", ties_broken))
    return contrasts.finish()


def assert_equals_separate_scans(n, stratified, reference, sparse=False, **settings):
    rng = np.random.default_rng(n)
    codes = rng.choice([UNUSED, 0, 1, 2, 3], n, p=[0.05, 0.4, 0.3, 0.15, 0.1])
    codes[:4] = range(4)
    strata = rng.integers(0, 3, n) if stratified else None
    if stratified:
        strata[(strata == 2) & (codes > 0)] = 1  # a stratum that some contrasts lack
    genes = varied_genes(rng, n)
    shifted, absent = rng.poisson(1 + 3 * (codes == 2)), np.where(codes == 3, np.nan, genes[0])
    genes = np.vstack([genes, shifted, absent, codes == 0])
    block = as_sparse(genes) if sparse else genes
    found = contrasts_of(block, codes, strata, reference, **settings)
    for j in range(4):
        if j == reference:
            assert (found["status"][:, j] != Status.ok).all()
            continue
        others = codes != UNUSED if reference is None else codes == reference
        sides = np.where(codes == j, 0, np.where(others, 1, UNUSED))
        alone = score(block, sides, strata=strata, ci=None, **settings)
        assert_same_tests({name: found[name][:, j] for name in found}, alone)


def assert_same_tests(found, alone):
    np.testing.assert_array_equal(found["status"], alone["status"])
    tested = alone["status"] == Status.ok
    np.testing.assert_array_equal(found["p_method"][tested], alone["p_method"][tested])
    for name in ("xi", "log_p"):
        np.testing.assert_allclose(
            found[name][tested], alone[name][tested], 1e-9, 1e-11, err_msg=name
        )


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize("test", TESTS)
def test_every_test(test, stratified, reference):
    assert_equals_separate_scans(300, stratified, reference, test=test, permutations=49)


@pytest.mark.parametrize("reference", [None, 1])
@pytest.mark.parametrize("stratified", [False, True])
@pytest.mark.parametrize(
    ("n", "settings"),
    [
        (24, {"test": "auto"}),
        (24, {"test": "multiscale"}),
        (300, {"test": "multiscale", "sparse": True}),
        (120, {"test": "multiscale", "ties": "random", "sparse": True}),
    ],
)
def test_small_studies_sparse_genes_and_random_ties(n, settings, stratified, reference):
    assert_equals_separate_scans(n, stratified, reference, **settings)


def screen(rng, n_strata):
    """A control, and 40 classes of 1 to 700 samples: on both sides of 1,024 with the control."""
    sizes = [500, 1, 2, 3, 700, 523, 524, *rng.integers(4, 60, 34)]
    codes = rng.permutation(np.repeat(np.arange(len(sizes)), sizes))
    strata = rng.integers(0, n_strata, len(codes))
    strata[(strata == 2) & (codes % 3 == 0)] = 0  # the control lacks a stratum, as do some classes
    depths, up = rng.integers(50, 200, len(codes)), 1 + 2 * (codes % 7 == 1)
    counts = rng.poisson(np.outer([0.003, 0.05, 0.5, 3, 40], depths / 100 * up))
    genes = np.vstack([counts, np.log1p(counts / depths), varied_genes(rng, len(codes))])
    return genes, codes, strata if n_strata > 1 else None


@pytest.mark.parametrize("reference", [None, 0])
@pytest.mark.parametrize("n_strata", [1, 3])
@pytest.mark.parametrize("test", ["shift", "multiscale"])
def test_many_classes_of_all_sizes(test, n_strata, reference, monkeypatch):
    monkeypatch.setattr(class_scores, "_TILE_GROUPS", 50_000)
    genes, codes, strata = screen(np.random.default_rng(n_strata), n_strata)
    found = contrasts_of(genes, codes, strata, reference, test=test)
    for j in range(1, 20):
        sides = np.where(codes == j, 0, np.where((codes == 0) | (reference is None), 1, UNUSED))
        alone = score(genes, sides, strata=strata, ci=None, test=test)
        assert_same_tests({name: found[name][:, j] for name in found}, alone)


@pytest.mark.parametrize("seed", range(4))
def test_sums_from_the_references_running_totals_are_the_literal_ones(seed):
    rng = np.random.default_rng(seed)
    codes = rng.choice(5, 60, p=[0.5, 0.3, 0.1, 0.07, 0.03])
    codes[:5] = range(5)
    genes = rng.integers(-2, rng.integers(1, 80, (200, 1)), (200, 60)) * (
        rng.random((200, 60)) < 0.8
    )
    sizes, buffers = np.bincount(codes)[None], Buffers()
    context = Context(Settings(), len(genes), sizes, RunsNull(sizes), np.empty(0), buffers)
    segments, _ = Sorter(Design((label(codes),))).sort(dense_tile(genes.astype(float)), [], buffers)
    groups = context.tabulate("", segments, np.empty(0, np.int32))
    located = class_scores.AgainstReference(context, seed)._locate("", groups)
    totals, sums = np.zeros((200, 5), TOTALS), np.zeros((200, 5), RANK_SUM)
    sum_against_reference(located, seed, np.ones((200, 5), bool), totals, sums)
    for g, j in product(range(200), set(range(5)) - {seed}):
        values = np.append(genes[g, codes == j], genes[g, codes == seed])
        n, m = len(values), sizes[0, j]
        scores = rankdata(values) / (n + 1) - 0.5
        top, bottom, positive = scores.max(), -scores.min(), scores[scores > 0].sum()
        expected = {
            "value": scores[:m].sum(),
            "variance": m * (n - m) / (n * (n - 1)) * (scores**2).sum(),
            "third": m * (n - m) * (n - 2 * m) / (n * (n - 1) * (n - 2)) * (scores**3).sum(),
            "most": min(m * top, positive, (n - m) * bottom),
        }
        for name, value in expected.items():
            assert sums[g, j][name] == pytest.approx(value, abs=1e-12), (g, j, name)
        assert totals[g, j]["n_groups"] == len(set(values))


def test_the_class_with_most_samples_need_not_have_the_largest_stratum():
    sizes = np.array([[5, 130, 1], [200, 10, 54], [130, 5, 1]])  # strata × classes
    strata, codes = np.divmod(np.repeat(np.arange(9), sizes.ravel()), 3)
    genes = np.random.default_rng(0).poisson(np.geomspace(0.002, 1, 40)[:, None], (40, len(codes)))
    found = contrasts_of(genes, codes, strata, 0, test="shift")
    alone = score(genes, np.array([1, UNUSED, 0])[codes], strata=strata, ci=None, test="shift")
    assert_same_tests({name: found[name][:, 2] for name in found}, alone)
