"""Cut a block into tiles, and sort their genes, in working arrays that are reused.

A tile is float64, gene by gene, and is the work of one call to a kernel. Each gene is sorted once,
for all labels. Fresh arrays would cost a page fault every 4 KB, so each thread keeps `Buffers`.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from hashlib import blake2b
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided
from numpy.typing import DTypeLike

from xiscan.blocks import EXACT_IN_FLOAT, Block, SparseBlock
from xiscan.design import UNUSED, Design
from xiscan.errors import XiscanError
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.groups import Groups
from xiscan.kernels.measures.in_strata import Strata
from xiscan.kernels.sorting.sort import Sorted, Tile, jitter_ranks, sort_genes, split_strata
from xiscan.kernels.sorting.transpose import load_genes


class Buffers:
    """Named arrays for one thread. Asking for a name again invalidates what it held."""

    def __init__(self) -> None:
        self._arrays: dict[str, np.ndarray] = {}

    def array(self, name: str, length: int, dtype: DTypeLike) -> np.ndarray:
        held = self._arrays.get(name)
        if held is None or len(held) < length:
            held = self._arrays[name] = np.empty(length + length // 8, dtype)
        return held[:length]

    def sorted(self, name: str, offsets: np.ndarray, n_values: int) -> Sorted:
        counts = np.empty((2, len(offsets) - 1), np.int64)
        values = self.array(f"{name} values", n_values, np.float64)
        samples = self.array(f"{name} samples", n_values, np.uint32)
        return Sorted(offsets, counts[0], counts[1], values, samples)

    def groups(self, name: str, n_segments: int, n_classes: int, n_values: int) -> Groups:
        # The zeros take an entry for each class, and kernels write whole vectors.
        n_cells = n_segments * n_classes
        capacity = n_values + n_cells + 2 * LANES
        return Groups(
            self.array(f"{name} class sizes", n_cells, np.int64).reshape(n_segments, n_classes),
            np.empty(n_segments, np.int64),
            np.empty(n_segments + 1, np.int64),
            self.array(f"{name} value", capacity, np.float64),
            *self.array(f"{name} indices", 5 * capacity, np.uint32).reshape(5, capacity),
        )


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


NO_CODES = np.empty(0, np.int32)
_NO_ALIASES = np.empty(0, np.uint32)


def random_keys(ids: Iterable[object], seed: int, kind: bytes) -> np.ndarray:
    """64 bits for each id, which depend on nothing but the id and the seed."""
    salt = seed.to_bytes(8, "little")
    texts = (str(name).encode("utf-8", "replace") for name in ids)
    digests = (blake2b(text, digest_size=8, salt=salt, person=kind).digest() for text in texts)
    return np.frombuffer(b"".join(digests), "<u8").astype(np.uint64)


class Sorter:
    def __init__(self, design: Design, tie_seed: int | None = None) -> None:
        """With a `tie_seed`, ties are also broken at random."""
        used = np.any([label.codes != UNUSED for label in design.labels], axis=0)
        self.used = used.astype(np.uint8)
        self.n_strata, self.stratum_of = 1, np.zeros(len(used), np.uint32)
        if design.strata is not None and used.any():
            present, self.stratum_of[used] = np.unique(
                design.strata.codes[used], return_inverse=True
            )
            self.n_strata = len(present)
        # With one label and nothing else to tell of a sample, its class can be its name.
        self._by_class = len(design.labels) == 1 and self.n_strata == 1 and tie_seed is None
        self.aliases = (
            np.array(design.labels[0].codes, np.int32).view(np.uint32)
            if self._by_class
            else _NO_ALIASES
        )
        self._n_classes = len(design.labels[0].classes) if self._by_class else 0
        self._sample_keys = None
        if tie_seed is not None:
            ids = range(len(used)) if design.sample_ids is None else design.sample_ids
            self._sample_keys = random_keys(ids, tie_seed, b"sample")

    def codes_to_look_up(self, codes: np.ndarray) -> np.ndarray:
        """What `tabulate` needs of a label's codes, for genes that were sorted here."""
        return NO_CODES if self._by_class else codes

    def sort(
        self, tile: Tile, gene_keys: np.ndarray, buffers: Buffers
    ) -> tuple[Sorted, Sorted | None]:
        """The tile's segments as given and, if asked for, with their ties broken."""
        as_given = self.sort_whole(tile, buffers)
        ties_broken = None
        if self._sample_keys is not None:
            shape = (len(gene_keys), len(self.used))
            ranks = buffers.array("ranks", shape[0] * shape[1], np.float64).reshape(shape)
            jitter_ranks(as_given, gene_keys, self._sample_keys, ranks)
            ties_broken = self._sort("ties broken", dense_tile(ranks), buffers)
            ties_broken = self._split("ties broken", ties_broken, buffers)
        return self._split("as given", as_given, buffers), ties_broken

    def sort_whole(self, tile: Tile, buffers: Buffers) -> Sorted:
        """The tile's genes as given, not split into strata."""
        return self._sort("as given", tile, buffers)

    def strata_of(self, codes: np.ndarray, stratum_sizes: np.ndarray) -> Strata:
        """For `count_in_strata`, from one label's codes."""
        spare = -stratum_sizes.shape[1] % LANES
        cell_sizes = np.pad(stratum_sizes, ((0, 0), (0, spare))).astype(np.int32)
        cell_of = np.where(codes == UNUSED, -1, self.stratum_of * cell_sizes.shape[1] + codes)
        return Strata(cell_of.astype(np.int32), self.stratum_of, cell_sizes)

    def _sort(self, name: str, tile: Tile, buffers: Buffers) -> Sorted:
        genes = buffers.sorted(name, tile.offsets, len(tile.values))
        sort_genes(tile, self.used, self.aliases, self._n_classes, genes)
        return genes

    def _split(self, name: str, genes: Sorted, buffers: Buffers) -> Sorted:
        if self.n_strata == 1:
            return genes
        offsets = np.empty(len(genes.n_sorted) * self.n_strata + 1, np.int64)
        segments = buffers.sorted(f"{name} by stratum", offsets, len(genes.values))
        split_strata(genes, self.stratum_of, self.n_strata, segments)
        return segments
