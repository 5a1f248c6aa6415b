"""Cut a block into tiles: float64, gene by gene, each the work of one call to a kernel."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from numpy.lib.stride_tricks import as_strided

from xiscan.blocks import EXACT_IN_FLOAT, Block, SparseBlock
from xiscan.errors import XiscanError
from xiscan.kernels.compiler.vectors import SQUARE
from xiscan.kernels.sorting.sort import Tile
from xiscan.kernels.sorting.transpose import transpose
from xiscan.scoring.buffers import Buffers

TILE_VALUES = 400_000
# A transposed panel spans whole cache lines of each sample, unless samples are very many.
_PANEL_GENES = 32
PANEL_VALUES = 1_000_000
TRANSPOSED_TYPES = (np.float32, np.float64, np.int32, np.int64)  # NumPy converts the others
_ALL_SAMPLES = np.empty(0, np.uint32)


def cut_into_tiles(
    block: Block, overhead: int, buffers: Buffers, is_fused: bool = False
) -> Iterator[tuple[slice, Tile]]:
    """Each tile with its genes. A gene counts as its stored values plus `overhead`.

    The fused kernel keeps much less for each value, so its tiles can be larger and fewer.
    """
    most_values = TILE_VALUES * (2 if is_fused else 1)
    if isinstance(block, SparseBlock):
        return _sparse_tiles(block, overhead, most_values, buffers)
    return _dense_tiles(block, overhead, most_values, buffers)


def dense_tile(values: np.ndarray) -> Tile:
    n_genes, n_samples = values.shape
    return Tile(np.arange(n_genes + 1, dtype=np.int64) * n_samples, values.ravel(), _ALL_SAMPLES)


def _dense_tiles(
    block: np.ndarray, overhead: int, most_values: int, buffers: Buffers
) -> Iterator[tuple[slice, Tile]]:
    n_genes, n_samples = block.shape
    per_tile = max(most_values // (n_samples + overhead), 1)
    per_panel = per_tile
    if _is_sample_major(block):
        per_panel *= max(
            min(-(-_PANEL_GENES // per_tile), PANEL_VALUES // n_samples // per_tile), 1
        )
    for start in range(0, n_genes, per_panel):
        panel = _load_panel(block[start : start + per_panel], buffers)
        for first in range(0, len(panel), per_tile):
            values = panel[first : first + per_tile]
            yield slice(start + first, start + first + len(values)), dense_tile(values)


def _is_sample_major(block: np.ndarray) -> bool:
    gene_stride, sample_stride = block.strides
    return (
        block.dtype in TRANSPOSED_TYPES
        and block.flags.aligned
        and min(block.shape) >= SQUARE
        and gene_stride == block.itemsize < sample_stride
    )


def _load_panel(source: np.ndarray, buffers: Buffers) -> np.ndarray:
    panel = buffers.array("panel", source.size, np.float64).reshape(source.shape)
    if _is_sample_major(source):
        row_stride = source.strides[1] // source.itemsize
        extent = row_stride * (source.shape[1] - 1) + len(source)
        memory = as_strided(source, (extent,), (source.itemsize,), writeable=False)
        transpose(memory, row_stride, panel)
    else:
        np.copyto(panel, source)
    if _may_lose_digits(source, panel):
        for gene, given in enumerate(source):
            panel[gene] = _keep_apart(given)
    return panel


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
        values = buffers.array("panel", len(given), np.float64)
        samples = buffers.array("panel samples", len(given), np.uint32)
        np.copyto(values, given)
        np.copyto(samples, block.samples[stored], casting="unsafe")
        # The kernels do not check their indices.
        if samples.max(initial=0) >= block.n_samples or np.diff(bounds).max() > block.n_samples:
            raise XiscanError(
                "The sparse matrix is damaged: its indices do not fit its shape. Write it again."
            )
        if _may_lose_digits(given, values):
            for gene in range(stop - start):
                own = slice(bounds[gene], bounds[gene + 1])
                implied_zeros = np.zeros(int(len(given[own]) < block.n_samples), given.dtype)
                values[own] = _keep_apart(np.append(given[own], implied_zeros))[: len(given[own])]
        yield slice(start, stop), Tile(bounds, values, samples)
        start = stop


def _may_lose_digits(given: np.ndarray, converted: np.ndarray) -> bool:
    if given.dtype.kind == "f":
        return given.dtype.itemsize > 8
    if given.dtype.itemsize < 8 or given.size == 0:
        return False
    return bool(max(converted.max(), -converted.min()) >= EXACT_IN_FLOAT)


def _keep_apart(gene: np.ndarray) -> np.ndarray:
    """Floats in the same order, with the same ties and as nearly as can be the same distances."""
    converted = gene.astype(np.float64)
    if not _may_lose_digits(gene, converted):
        return converted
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
