"""Cut a block into tiles: float64, gene by gene, each the work of one call to a kernel."""

from __future__ import annotations

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike

from xiscan.blocks import EXACT_IN_FLOAT, Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.kernels.sorting.sort import Tile
from xiscan.kernels.sorting.transpose import load_genes
from xiscan.scoring.buffers import Buffers

TILE_VALUES = 400_000
# A strip is the genes that are transposed together.
# It spans whole cache lines of each sample, unless samples are very many.
_STRIP_GENES = 32
STRIP_VALUES = 1_000_000
_CACHED_VALUES = 50_000  # a strip of this many stays in a core's own cache
_FUSED_VALUES = 5_000_000  # of a tile that is loaded as it is scored, which keeps 4 bytes of each
LOADED_TYPES = (np.float32, np.float64, np.int32, np.int64)  # NumPy converts the others
_ALL_SAMPLES = np.empty(0, np.uint32)


class Source(NamedTuple):
    """A dense block where it lies, for `load_genes`."""

    memory: np.ndarray  # read-only
    strides: tuple[int, int]


def cut_into_tiles(
    block: Block, overhead: int, buffers: Buffers, is_lean: bool = False
) -> Iterator[tuple[slice, Tile]]:
    """Each tile with its genes. A gene counts as its stored values plus `overhead`.

    Lean work keeps no table of groups by classes, so its tiles can be larger and fewer.
    """
    most_values = TILE_VALUES * (2 if is_lean else 1)
    if isinstance(block, SparseBlock):
        return _sparse_tiles(block, overhead, most_values, buffers)
    return _dense_tiles(block, overhead, most_values, buffers)


def cut_for_fusing(
    block: Block, overhead: int, buffers: Buffers
) -> Iterator[tuple[slice, Tile, Source]]:
    """For `sort_and_count`. Where it can, that loads the values itself, a strip at a time."""
    if isinstance(block, SparseBlock) or not _can_load(block):
        for genes, tile in cut_into_tiles(block, overhead, buffers, is_lean=True):
            yield genes, tile, no_source(np.float64)
        return
    n_genes, n_samples = block.shape
    per_strip = max(_CACHED_VALUES // n_samples // 16 * 16, _least_strip(block))
    n_tiles = math.ceil(n_genes * (n_samples + 8 * overhead) / _FUSED_VALUES)
    per_tile = math.ceil(n_genes / n_tiles / per_strip) * per_strip
    strip = buffers.array("strip", min(per_strip, n_genes) * n_samples, np.float64)
    for start in range(0, n_genes, per_tile):
        part = block[start : start + per_tile]
        offsets = np.arange(len(part) + 1, dtype=np.int64) * n_samples
        yield slice(start, start + len(part)), Tile(offsets, strip, _ALL_SAMPLES), _source_of(part)


def no_source(dtype: DTypeLike) -> Source:
    return Source(as_strided(np.empty(0, dtype), writeable=False), (0, 0))


def dense_tile(values: np.ndarray) -> Tile:
    n_genes, n_samples = values.shape
    return Tile(np.arange(n_genes + 1, dtype=np.int64) * n_samples, values.ravel(), _ALL_SAMPLES)


def _dense_tiles(
    block: np.ndarray, overhead: int, most_values: int, buffers: Buffers
) -> Iterator[tuple[slice, Tile]]:
    n_genes, n_samples = block.shape
    per_tile = max(most_values // (n_samples + overhead), 1)
    per_strip = per_tile * max(_least_strip(block) // per_tile, 1)
    for start in range(0, n_genes, per_strip):
        strip = _load_strip(block[start : start + per_strip], buffers)
        for first in range(0, len(strip), per_tile):
            values = strip[first : first + per_tile]
            yield slice(start + first, start + first + len(values)), dense_tile(values)


def _least_strip(block: np.ndarray) -> int:
    """In genes."""
    is_sample_major = block.strides[0] == block.itemsize
    return max(min(_STRIP_GENES, STRIP_VALUES // block.shape[1]), 1) if is_sample_major else 1


def _can_load(block: np.ndarray) -> bool:
    """Whether `load_genes` can read it, and keeps every digit."""
    in_order = all(stride >= 0 and stride % block.itemsize == 0 for stride in block.strides)
    is_plain = block.dtype in LOADED_TYPES and block.flags.aligned and block.size > 0 and in_order
    return is_plain and not _may_lose_digits(block)


def _source_of(block: np.ndarray) -> Source:
    gene_stride, sample_stride = (stride // block.itemsize for stride in block.strides)
    extent = gene_stride * (len(block) - 1) + sample_stride * (block.shape[1] - 1) + 1
    memory = as_strided(block, (extent,), (block.itemsize,), writeable=False)
    return Source(memory, (gene_stride, sample_stride))


def _load_strip(genes: np.ndarray, buffers: Buffers) -> np.ndarray:
    strip = buffers.array("strip", genes.size, np.float64).reshape(genes.shape)
    if _can_load(genes):
        load_genes(*_source_of(genes), 0, genes.shape[1], strip.ravel())
    elif _may_lose_digits(genes):
        for gene, given in enumerate(genes):
            strip[gene] = _keep_apart(given)
    else:
        np.copyto(strip, genes)
    return strip


def _sparse_tiles(
    block: SparseBlock, overhead: int, most_values: int, buffers: Buffers
) -> Iterator[tuple[slice, Tile]]:
    offsets = block.offsets.astype(np.int64)
    cost = offsets + np.arange(len(offsets)) * overhead
    start = 0
    while start < len(block):
        stop = max(int(np.searchsorted(cost, cost[start] + most_values, "right")) - 1, start + 1)
        stored = slice(offsets[start], offsets[stop])
        given, bounds = block.values[stored], offsets[start : stop + 1] - offsets[start]
        values = buffers.array("strip", len(given), np.float64)
        samples = buffers.array("strip samples", len(given), np.uint32)
        np.copyto(values, given)
        np.copyto(samples, block.samples[stored], casting="unsafe")
        # The kernels do not check their indices.
        if samples.max(initial=0) >= block.n_samples or np.diff(bounds).max() > block.n_samples:
            raise XiscanError(
                "The sparse matrix is damaged: its indices do not fit its shape. Write it again."
            )
        if _may_lose_digits(given):
            for gene in range(stop - start):
                own = slice(bounds[gene], bounds[gene + 1])
                implied_zeros = np.zeros(int(len(given[own]) < block.n_samples), given.dtype)
                values[own] = _keep_apart(np.append(given[own], implied_zeros))[: len(given[own])]
        yield slice(start, stop), Tile(bounds, values, samples)
        start = stop


def _may_lose_digits(given: np.ndarray) -> bool:
    if given.dtype.kind == "f":
        return given.dtype.itemsize > 8
    if given.dtype.itemsize < 8 or given.size == 0:
        return False
    return max(int(given.max()), -int(given.min())) >= EXACT_IN_FLOAT


def _keep_apart(gene: np.ndarray) -> np.ndarray:
    """Floats in the same order, with the same ties and as nearly as can be the same distances."""
    if not _may_lose_digits(gene):
        return gene.astype(np.float64)
    distinct, position = np.unique(gene, return_inverse=True)
    if distinct[0] > 0:
        distinct = distinct - distinct[0]
    elif distinct[-1] < 0:
        distinct = distinct - distinct[-1]
    floats = distinct.astype(np.float64)
    zero = int(np.searchsorted(distinct, 0))
    # Outwards from zero, which must stay where it is.
    for side, outwards in ((floats[zero:], np.inf), (floats[:zero][::-1], -np.inf)):
        for i in range(1, len(side)):
            if abs(side[i]) <= abs(side[i - 1]):
                side[i] = np.nextafter(side[i - 1], outwards)
    return floats[position]
