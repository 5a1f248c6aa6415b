"""The sort and the transposition, against NumPy's."""

import numpy as np
import pytest

from tests.scoring.helpers import varied_genes
from xiscan.kernels.compiler.network import BLOCK
from xiscan.kernels.sorting.sort import sort_genes
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.tiles import cut_into_tiles, dense_tile


def assert_sorts(genes):
    tile = dense_tile(genes)
    out = Buffers().sorted("sorted", tile.offsets, genes.size)
    sort_genes(tile, np.ones(genes.shape[1], np.uint8), np.empty(0, np.uint32), out)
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
    tiles = [tile.values.copy() for _, tile in cut_into_tiles(genes, 0, Buffers())]
    assert np.array_equal(np.concatenate(tiles), genes.ravel())
