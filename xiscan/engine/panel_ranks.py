"""Read the matrix once for a panel, and keep its ranks in memory or, if need be, in a file."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from math import ceil
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from xiscan.blocks import Block, SparseBlock
from xiscan.design import UNUSED
from xiscan.engine.execution import Execution
from xiscan.engine.memory import ALLOCATOR_SLACK, ID_BYTES, Demand
from xiscan.engine.plan import genes_per_block, split
from xiscan.engine.resources import MIB
from xiscan.engine.threads import Workers
from xiscan.io.workspace import TemporaryFolder, writing_to
from xiscan.results.panel import GeneStatus
from xiscan.scoring.label_scores import detected_enough
from xiscan.scoring.panel.joint import TILE_GENES, Map, RankedGenes, centred_ranks
from xiscan.scoring.panel.settings import MOST_MISSING, PanelSettings
from xiscan.study.prepared import Study

_RANKED_AT_ONCE = 250_000  # values
_RANKING_BYTES = 40 * _RANKED_AT_ONCE
_TILE_COPIES = 6  # that a thread holds while it screens or searches one
_SCREENING_BYTES = 16 * MIB


@dataclass(frozen=True)
class RankedMatrix:
    genes: RankedGenes
    status: np.ndarray  # a GeneStatus for each gene
    n_missing: np.ndarray


@contextmanager
def rank_matrix(
    study: Study, used: np.ndarray, settings: PanelSettings, how: Execution
) -> Iterator[RankedMatrix]:
    """The ranks over the samples at the places `used`, for as long as this block lasts."""
    matrix, n_genes = study.matrix, len(study.matrix.gene_ids)
    _fit(study, len(used), settings, how)  # refuses, before the long work, too small a budget
    with how.progress.stage("Reading"):
        matrix.prepare(0, n_genes, how.progress.update)
    threads, block_genes, in_memory = _fit(study, len(used), settings, how)
    ranker = _Ranker(study, used, block_genes)
    with ExitStack() as stack:
        tiles: dict[int, np.ndarray] | _TileFile = {}
        if not in_memory:
            folder = TemporaryFolder(study.workspace.scratch)
            stack.callback(folder.close)
            with writing_to(folder.path):
                file = stack.enter_context((folder.path / "ranks").open("w+b", buffering=0))
            tiles = _TileFile(file, folder.path, len(used), n_genes)

        def keep(number: int) -> None:
            tiles[number] = ranker.tile(number)

        numbers = range(ceil(n_genes / TILE_GENES))
        with how.progress.stage("Ranking"), Workers(keep, numbers, threads) as workers:
            for done, _ in enumerate(workers.results(), 1):
                how.progress.update(done / len(numbers))
        eligible = ranker.status == GeneStatus.ok
        genes = RankedGenes(
            matrix.gene_ids, len(used), eligible, tiles.__getitem__, threaded_map(threads)
        )
        yield RankedMatrix(genes, ranker.status, ranker.n_missing)


def threaded_map(threads: int) -> Map:
    def mapped(work: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        if min(threads, len(items)) <= 1:
            return list(map(work, items))
        with Workers(lambda place: work(items[place]), range(len(items)), threads) as workers:
            outcomes = dict(workers.results())
        return [outcomes[place] for place in range(len(items))]

    return mapped


def _fit(study: Study, n: int, settings: PanelSettings, how: Execution) -> tuple[int, int, bool]:
    """The threads, the genes read at a time, and whether the ranks may stay in memory."""
    matrix, n_classes = study.matrix, len(study.design.labels[0].classes)
    n_genes = len(matrix.gene_ids)
    steps = min(settings.size, n_genes)
    searched = min(n_genes, settings.shortlist * (10 + steps) // 8)
    fixed = (
        n_genes * (2 * ID_BYTES + 64 * n_classes)
        + matrix.n_samples * 2 * ID_BYTES
        + n * (8 * n_classes * (steps + 6) + 4 * searched)
    )
    tile_bytes = 2 * n * TILE_GENES
    fullest = ceil(matrix.n_samples / max(matrix.stored_per_gene, 1))

    def per_thread(genes: int) -> int:
        reading = int(ALLOCATOR_SLACK * matrix.read_bytes(max(genes, fullest))) + _RANKING_BYTES
        return max(reading + tile_bytes, _SCREENING_BYTES + _TILE_COPIES * tile_bytes)

    usual = min(genes_per_block(matrix.stored_per_gene, 1), TILE_GENES)
    threads, block_genes = how.budget.fit(Demand(fixed, per_thread), how.threads, usual)
    spare = how.budget.for_reader - fixed - threads * per_thread(block_genes)
    return threads, block_genes, 2 * n * n_genes <= spare


class _Ranker:
    """Makes tiles, from any thread, and notes what keeps a gene out of a panel."""

    def __init__(self, study: Study, used: np.ndarray, block_genes: int) -> None:
        self._matrix, self._used, self._block_genes = study.matrix, used, block_genes
        self._min_detected = study.design.min_detected
        self._labelled = study.design.labels[0].codes != UNUSED
        self._place_of = np.full(self._matrix.n_samples, -1, np.int32)
        self._place_of[used] = np.arange(len(used))
        self.status = np.full(len(self._matrix.gene_ids), GeneStatus.ok, np.int8)
        self.n_missing = np.zeros(len(self.status), np.int64)

    def tile(self, number: int) -> np.ndarray:
        n, first = len(self._used), number * TILE_GENES
        genes = range(first, min(first + TILE_GENES, len(self.status)))
        tile = np.empty((n, len(genes)), np.int16)
        for part in split(genes, self._block_genes):
            block = self._matrix.read(part.start, part.stop)
            for piece in split(range(len(part)), max(_RANKED_AT_ONCE // n, 1)):
                here = slice(part.start + piece.start, part.start + piece.stop)
                ranks, self.n_missing[here] = centred_ranks(
                    self._values(block[piece.start : piece.stop])
                )
                tile[:, here.start - first : here.stop - first] = ranks.T
                self.status[here][~ranks.any(axis=1)] = GeneStatus.constant
                self.status[here][self.n_missing[here] > MOST_MISSING * n] = GeneStatus.missing
            if self._min_detected:
                enough = detected_enough(block, self._labelled, self._min_detected)
                self.status[part.start : part.stop][~enough] = GeneStatus.filtered
        return tile

    def _values(self, block: Block) -> np.ndarray:
        if not isinstance(block, SparseBlock):
            return block if len(self._used) == block.shape[1] else block[:, self._used]
        places = self._place_of[block.samples]
        kept = np.flatnonzero(places >= 0)
        offsets = np.searchsorted(kept, block.offsets)
        return SparseBlock(offsets, places[kept], block.values[kept], len(self._used)).toarray()


class _TileFile:
    """Tiles by number. They are read back, not mapped, since mapped pages count as memory."""

    def __init__(self, file: BinaryIO, folder: Path, n_samples: int, n_genes: int) -> None:
        self._file, self._folder = file, folder
        self._n_samples, self._n_genes = n_samples, n_genes
        self._lock = threading.Lock()

    def __setitem__(self, number: int, tile: np.ndarray) -> None:
        with self._lock, writing_to(self._folder):
            self._seek(number)
            unwritten = tile.data.cast("B")
            while unwritten:  # an unbuffered file may take only a part
                unwritten = unwritten[self._file.write(unwritten) :]

    def __getitem__(self, number: int) -> np.ndarray:
        width = min(TILE_GENES, self._n_genes - number * TILE_GENES)
        with self._lock:
            self._seek(number)
            ranks = np.fromfile(self._file, np.int16, self._n_samples * width)
        return ranks.reshape(self._n_samples, width)

    def _seek(self, number: int) -> None:
        self._file.seek(2 * self._n_samples * TILE_GENES * number)
