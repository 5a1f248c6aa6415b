"""Each class's contrast, from the one sort, equals a two-class scan of its own."""

import numpy as np
import pytest

from tests.scoring.helpers import as_sparse, label, score, varied_genes
from xiscan.columns import Status
from xiscan.design import UNUSED, Design
from xiscan.kernels.sorting.tabulate import tabulate
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.class_scores import Contrasts
from xiscan.scoring.formulas.runs_tail import RunsNull
from xiscan.scoring.significance.base import Context
from xiscan.scoring.sorter import Sorter, random_keys
from xiscan.scoring.tiles import cut_into_tiles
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
    contrasts = Contrasts(context, reference)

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
        for name in ("status", "p_method"):
            np.testing.assert_array_equal(found[name][:, j], alone[name], err_msg=name)
        for name in ("xi", "log_p"):
            np.testing.assert_allclose(found[name][:, j], alone[name], 1e-9, 1e-11, err_msg=name)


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
