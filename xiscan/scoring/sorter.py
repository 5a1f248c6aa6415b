"""The one sort of each gene, which all labels share."""

from __future__ import annotations

from collections.abc import Iterable
from hashlib import blake2b

import numpy as np

from xiscan.design import UNUSED, Design
from xiscan.kernels.compiler.lanes import LANES
from xiscan.kernels.measures.in_strata import Strata
from xiscan.kernels.sorting.sort import Sorted, Tile, jitter_ranks, sort_genes, split_strata
from xiscan.scoring.buffers import Buffers
from xiscan.scoring.tiles import dense_tile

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
