"""The sort and the transposition, against NumPy's."""

import numpy as np
import pytest

from tests.scoring.helpers import as_sparse, assert_identical, score, varied_genes
from xiscan.kernels.compiler.network import BLOCK
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring import tiles
from xiscan.scoring.tiles import Buffers, cut_into_tiles, dense_tile


def assert_sorts(genes):
    tile = dense_tile(genes)
    out = Buffers().sorted("sorted", tile.offsets, genes.size)
    sort_genes(tile, np.ones(genes.shape[1], np.uint8), np.empty(0, np.uint32), 0, out)
    slots = zip(out.values.reshape(genes.shape), out.samples.reshape(genes.shape), strict=True)
    for gene, n, (values, samples) in zip(genes, out.n_sorted, slots, strict=True):
        non_zeros = np.flatnonzero(abs(gene) > 0)
        assert np.array_equal(values[:n], np.sort(gene[non_zeros]))
        assert np.array_equal(gene[samples[:n]], values[:n])
        assert np.array_equal(np.sort(samples[:n]), non_zeros)


def test_every_short_length():
    rng = np.random.default_rng(0)
    for n in range(1, 2 * BLOCK + 2):
        assert_sorts(varied_genes(rng, n))


@pytest.mark.parametrize("short_of", [0, 1, BLOCK - 1])
def test_every_number_of_blocks(short_of):
    """The network leaves out the blocks that would make their number a power of two."""
    rng = np.random.default_rng(short_of)
    for n_blocks in range(3, 35):
        assert_sorts(varied_genes(rng, n_blocks * BLOCK - short_of))


def test_genes_so_long_that_few_bits_are_left_for_a_key():
    assert_sorts(varied_genes(np.random.default_rng(1), 300_001))


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8"])
@pytest.mark.parametrize("shape", [(7, 9), (8, 8), (9, 15), (23, 17), (1003, 901), (60_000, 21)])
def test_tiles_of_a_sample_major_matrix(dtype, shape):
    wider = np.random.default_rng(2).integers(-(10**6), 10**6, (shape[0], shape[1] + 3))
    genes = wider.astype(dtype)[:, 2:-1].T
    found = [tile.values.copy() for _, tile in cut_into_tiles(genes, 0, Buffers())]
    assert np.array_equal(np.concatenate(found), genes.ravel())


@pytest.mark.parametrize("dtype", ["f4", "f8", "i4", "i8"])
def test_any_view_of_a_matrix_is_scored_as_its_copy(monkeypatch, dtype):
    monkeypatch.setattr(tiles, "_CACHED_VALUES", 100)
    monkeypatch.setattr(tiles, "_FUSED_VALUES", 9000)
    rng = np.random.default_rng(3)
    matrix, codes = rng.integers(-9, 99, (300, 300)).astype(dtype), rng.integers(0, 3, 70)
    views = [matrix[:, :70], matrix.T[3:, :70], matrix[::2, 1:211:3], matrix[::-1, :70]]
    for view in [*views, np.broadcast_to(matrix[0, :70], (9, 70))]:
        assert_identical(score(view, codes), score(as_sparse(view), codes))


@pytest.mark.parametrize("n_zeros", [0, 5, 150])
@pytest.mark.parametrize("bits", [1, 22, 23, 24, 25])
def test_values_that_just_fit_in_an_item_or_just_do_not(bits, n_zeros):
    rng = np.random.default_rng(bits)
    steps = np.r_[0, 2**bits - 1, rng.integers(0, 2**bits, 253 - n_zeros)]
    gene = np.r_[np.zeros(n_zeros), 2.0**bits + steps]
    assert_sorts(np.array([gene, -gene, gene * rng.choice([-1, 1], len(gene))]))
