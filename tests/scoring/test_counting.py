"""Small counts, which are counted in a table, against the oracle and against sorting them."""

import numpy as np
import pytest

from tests.scoring.helpers import as_sparse, assert_identical, label, score
from tests.scoring.test_against_oracle import ALSO, assert_matches_oracle
from xiscan.design import Design
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.scorer import Scorer
from xiscan.scoring.tiles import Buffers, dense_tile
from xiscan.settings import Settings

N = 500


def counts_and_near_misses(rng):
    counts = [rng.poisson(mean, N) for mean in (0.02, 0.3, 2, 9, 30)]
    # Groups on both sides of the size at which a class gets a single entry, and a missing count.
    sized = rng.permutation(np.repeat([0, 1, 2, 4, 5], [N - 202, 64, 65, 72, 1]))
    odd_ones = [np.where(np.arange(N) == N - 1, odd, sized) for odd in (0.5, -1, -0.0, 1e9, np.nan)]
    return np.array([*counts, sized, sized + 1, *odd_ones], float)


def test_only_small_whole_numbers_are_counted():
    rng = np.random.default_rng(0)
    genes, codes = counts_and_near_misses(rng), rng.integers(0, 3, N).astype(np.uint32)
    tile = dense_tile(genes)
    out = Buffers().sorted("", tile.offsets, genes.size)
    sort_genes(tile, np.ones(N, np.uint8), codes, 3, out)
    assert (out.n_sorted[1:7] < 0).all()
    assert (out.n_sorted[[7, 8, 10]] > 0).all()
    table = out.samples[2 * N :][: -out.n_sorted[2]]
    assert (
        table.tolist()
        == np.bincount(genes[2].astype(int) * 3 + codes, minlength=len(table)).tolist()
    )


@pytest.mark.parametrize("lowest_code", [-1, 0])
@pytest.mark.parametrize("n_classes", [2, 7, 12, 40])
def test_they_get_the_numbers_of_sorted_genes(n_classes, lowest_code):
    rng = np.random.default_rng(n_classes)
    genes, codes = counts_and_near_misses(rng), rng.integers(lowest_code, n_classes, N)
    assert_matches_oracle(genes, codes, score(genes, codes, also=ALSO))
    for test in ("auto", "multiscale"):
        # With a second label, samples keep their names, and every gene is sorted.
        two_labels = Scorer(Design((label(codes), label(codes, "z"))), Settings(test=test))
        by_sorting = two_labels.score(genes, ["gene"] * len(genes))[0]
        assert_identical(score(genes, codes, test=test), by_sorting)
        assert_identical(score(as_sparse(genes), codes, test=test), by_sorting)
