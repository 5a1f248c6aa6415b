"""How the genes are split: into shards, each shard into parts, and each part into blocks.

A part is what one task scores and what a work directory stores. The split depends on the
matrix and the settings, never on the machine, so every node of a job array makes the same one.
"""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from xiscan.errors import OptionError

if TYPE_CHECKING:
    from xiscan.io.matrices.base import Matrix
    from xiscan.scoring.scorer import Scorer, Scores

# Stored values in a part: enough to hide a task's overhead, few enough to stop promptly.
PART_VALUES = 4_000_000
MAX_PART_GENES = 50_000
_PART_BYTES = 48 * 2**20  # of its results
_LAST_PIECE_VALUES = 1_600_000
# Cluster file systems dislike many small files.
MAX_PARTS = 5_000


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    @classmethod
    def parse(cls, text: str) -> Shard:
        match = re.fullmatch(r"(\d{1,6})/(\d{1,6})", str(text).strip())
        if match is None or not 1 <= int(match[1]) <= int(match[2]):
            raise OptionError(f"shard must be I/N with I from 1 to N, such as 3/10; got {text!r}.")
        return cls(int(match[1]), int(match[2]))

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


@dataclass(frozen=True)
class Plan:
    n_genes: int
    part_genes: int  # at most
    shards: int = 1

    def parts(self, shard: int | None = None) -> list[range]:
        """The gene positions of each part of one shard, or of all shards."""
        if shard is None:
            return [part for number in range(self.shards) for part in self.parts(number + 1)]
        start, stop = (self.n_genes * number // self.shards for number in (shard - 1, shard))
        return split(range(start, stop), self.part_genes)


def split(genes: range, at_most: int, multiple_of: int = 1) -> list[range]:
    """The fewest even pieces within a size; `multiple_of` rounds their number up."""
    count = -(-len(genes) // at_most)
    count = min(len(genes), -(-count // multiple_of) * multiple_of)
    bounds = [genes.start + len(genes) * piece // count for piece in range(count)]
    return [range(start, stop) for start, stop in pairwise([*bounds, genes.stop])]


def taper(genes: range, at_most: int, threads: int, work_per_gene: float) -> list[range]:
    """Pieces that shrink towards the end, so that no thread is left to finish a long one alone.

    The work counts in values that could be sorted meanwhile.
    """
    last_size = max(min(at_most // 5, int(_LAST_PIECE_VALUES / work_per_gene)), 1)
    parts: list[range] = []
    while threads > 1 and len(genes) > threads * last_size:
        taken = min(2 * len(genes) // 3, threads * at_most)
        parts += split(genes[:taken], at_most, multiple_of=threads)
        genes = genes[taken:]
    return parts + split(genes, at_most, multiple_of=threads)


def genes_per_block(stored_per_gene: float, cost: float, result_bytes: int = 1) -> int:
    """Return how many genes take one batch of comparisons a fraction of a second.

    `cost` says how often each value is visited, and `result_bytes` are those of one gene.
    """
    values = max(stored_per_gene, 1) * cost
    return max(1, min(int(PART_VALUES / values), _PART_BYTES // result_bytes, MAX_PART_GENES))


def make_plan(n_genes: int, block_genes: int, shards: int) -> Plan:
    return Plan(n_genes, max(block_genes, -(-n_genes // MAX_PARTS)), shards)


@dataclass(frozen=True)
class Job:
    """What a thread, a shard and a Dask worker all run: read a part's genes and score them."""

    matrix: Matrix
    scorer: Scorer
    block_genes: int  # at most this many are in memory at once

    def blocks(self, genes: range) -> Iterator[range]:
        """Pieces that fit in memory, even where a sparse matrix is far denser than on average."""
        limit = self.block_genes * self.matrix.stored_per_gene + 1
        if len(genes) > self.block_genes:
            pieces = split(genes, self.block_genes)
        elif len(genes) > 1 and self.matrix.stored_in(genes.start, genes.stop) > limit:
            pieces = split(genes, len(genes) - 1)  # in two
        else:
            yield genes
            return
        for piece in pieces:
            yield from self.blocks(piece)

    def score(
        self,
        part: range,
        turn_to_score: Callable[[], AbstractContextManager[object]] = nullcontext,
    ) -> list[Scores]:
        pieces = []
        for genes in self.blocks(part):
            block = self.matrix.read(genes.start, genes.stop)
            with turn_to_score():
                pieces.append(
                    self.scorer.score(block, self.matrix.gene_ids[genes.start : genes.stop])
                )
            del block  # before the next one is read
        return pieces[0] if len(pieces) == 1 else self.scorer.join(pieces)
